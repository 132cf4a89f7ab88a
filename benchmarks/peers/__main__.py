"""Run the comparison with SciPy, DFO-LS, CMA-ES and ES-MDA, and write its tables and plot.

Each measurement is kept in the output folder and never made twice, so it can be interrupted and started again.
"""

import argparse
from pathlib import Path

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the thread limit covers it)
from threadpoolctl import threadpool_limits

from benchmarks.peers import report
from benchmarks.peers.problems import PROBLEMS
from benchmarks.peers.race import Race
from benchmarks.peers.store import Store

QUICK = ("transport", "meyer", "osborne")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"race only on these, of: {', '.join(PROBLEMS)}")
    parser.add_argument("--quick", action="store_true", help="one seed of three cheap problems")
    parser.add_argument("--seeds", type=int, default=3, help="how many seeds (default: 3)")
    parser.add_argument("--out", type=Path, default=Path("runs/peers"), help="default: runs/peers")
    options = parser.parse_args()
    if unknown := [name for name in options.problems if name not in PROBLEMS]:
        parser.error(f"there is no problem {unknown[0]!r}")
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    chosen = options.problems or (QUICK if options.quick else ())
    store = Store(options.out / "measurements")

    with threadpool_limits(1):
        race = Race.run(store, chosen or PROBLEMS, range(1 if options.quick else options.seeds))
        sections = {
            "Summary": report.summary(race),
            "Costs": report.costs(race),
            "Loss above the least, at the end": report.excesses(race),
        }
        if not chosen:
            sections["Solver error"] = report.error_checks(race.seeds, store)
            sections["Darcy"] = report.darcy_checks(race, store)
            sections["Closed form"] = report.linear_checks(race.seeds, store)
            sections["Scale"] = report.scale_checks(race.seeds, store)
    text = "\n".join(f"## {title}\n\n{body}\n" for title, body in sections.items())
    (options.out / "peers.md").write_text(text, encoding="utf-8")
    report.plot(race, options.out / "peers.png")
    print(f"{text}\nWritten to {options.out / 'peers.md'} and {options.out / 'peers.png'}.")


if __name__ == "__main__":
    main()
