"""Fit generated problems with this checkout, and compare it with the peers or with another checkout.

Attempts are kept in the output folder under a digest of the code that made them, so none is made twice.
"""

import argparse
import hashlib
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from functools import partial
from pathlib import Path

from benchmarks.ground import report
from benchmarks.ground.attempts import PEERS, Attempt, attempt, use_checkout
from benchmarks.ground.cases import HALVES, case_names

_HERE = Path(__file__).parent
_CHECKOUT = _HERE.parent.parent


def _digest(checkout: Path | None) -> str:
    files = [path for path in _HERE.glob("*.py") if path.name not in ("__main__.py", "report.py")]
    product = sorted((checkout / "deki_dist").rglob("*.py")) if checkout else []
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files) + product)).hexdigest()[:12]


def measured(
    solver: str, checkout: Path | None, names: list[str], out: Path, jobs: int
) -> dict[str, Attempt]:
    path = out / f"{solver}-{_digest(checkout)}.jsonl"
    with path.open("a+", encoding="utf-8") as file:
        file.seek(0)
        known = {(kept := Attempt(**json.loads(line))).case: kept for line in file}
        with ProcessPoolExecutor(
            jobs, multiprocessing.get_context("spawn"), use_checkout, (checkout,)
        ) as pool:
            for new in pool.map(partial(attempt, solver), [name for name in names if name not in known]):
                known[new.case] = new
                print(json.dumps(asdict(new)), file=file, flush=True)
    return {name: known[name] for name in names}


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
    os.environ["OMP_NUM_THREADS"] = "1"
    options.out.mkdir(parents=True, exist_ok=True)
    measure = partial(measured, out=options.out, jobs=options.jobs)

    checkouts = {"this checkout": _CHECKOUT} | {path.name: path.resolve() for path in options.against}
    ours = {label: measure(str(options.workers), path, names) for label, path in checkouts.items()}
    smooth = [name for name in names if "/smooth/" in name]
    solvers = ours | {peer: measure(peer, None, smooth) for peer in PEERS if options.peers}
    print(report.profiles(solvers), report.comparisons(solvers), sep="\n\n")
    for label, attempts in ours.items():
        print(f"\n{label}: {report.invariants(attempts)}")


if __name__ == "__main__":
    main()
