"""Fit generated problems with this checkout, and compare it with the peers or with another checkout.

Attempts are kept in the output folder under a digest of the code that made them, so none is made twice.
"""

import argparse
import os
from functools import partial
from pathlib import Path

from benchmarks.ground import report
from benchmarks.ground.attempts import PEERS, Attempt, recorded
from benchmarks.ground.cases import HALVES, case_names
from benchmarks.ground.keeping import CHECKOUT, kept


def measured(
    solver: str, checkout: Path | None, names: list[str], out: Path, jobs: int
) -> dict[str, Attempt]:
    where = {"source": Path(__file__).parent, "out": out, "jobs": jobs}
    records = kept(solver, partial(recorded, solver), names, checkout, **where)
    return {record["case"]: Attempt(**record) for record in records}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ground", description=__doc__)
    parser.add_argument("half", choices=HALVES, help="which families")
    parser.add_argument("--smooth", type=int, default=58, help="seeds of each family (default: 58)")
    parser.add_argument("--rough", type=int, default=6, help="seeds of each flaw in each family (default: 6)")
    parser.add_argument("--only", default="", help="keep the cases whose family/flaw/seed holds this text")
    parser.add_argument("--workers", type=int, default=1, help="how many the method plans for (default: 1)")
    parser.add_argument("--peers", action="store_true", help="give the smooth cases to DFO-LS and SciPy too")
    parser.add_argument("--against", type=Path, action="append", default=[], help="another checkout")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes (default: all cores)")
    parser.add_argument("--out", type=Path, default=Path("runs/ground"), help="default: runs/ground")
    options = parser.parse_args()
    if not (
        names := [n for n in case_names(options.half, options.smooth, options.rough) if options.only in n]
    ):
        parser.error("no case is left")
    if wrong := [path for path in options.against if not (path / "deki_dist").is_dir()]:
        parser.error(f"{wrong[0]} is no checkout: it has no folder deki_dist")
    measure = partial(measured, out=options.out, jobs=options.jobs)

    checkouts = {"this checkout": CHECKOUT} | {path.name: path.resolve() for path in options.against}
    ours = {label: measure(str(options.workers), path, names) for label, path in checkouts.items()}
    smooth = [name for name in names if "/smooth/" in name]
    solvers = ours | {peer: measure(peer, None, smooth) for peer in PEERS if options.peers}
    print(report.profiles(solvers), report.comparisons(solvers), sep="\n\n")
    for label, attempts in ours.items():
        print(f"\n{label}: {report.invariants(attempts)}")


if __name__ == "__main__":
    main()
