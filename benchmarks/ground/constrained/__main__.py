"""Compare fits under constraints with SciPy's optimum, and their ranges with rejection sampling."""

import argparse
import os
from functools import partial
from pathlib import Path

from benchmarks.ground.constrained import attempts, cases, oracles
from benchmarks.ground.constrained.report import report, silently_off
from benchmarks.ground.keeping import CHECKOUT, Record, kept


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ground.constrained", description=__doc__)
    parser.add_argument("--seeds", type=int, default=40, help="of each family (default: 40)")
    parser.add_argument("--first", type=int, default=0, help="the first seed. Those below 100 are for tuning")
    parser.add_argument("--only", nargs="+", help="these cases alone, such as ordered/3")
    parser.add_argument("--draws", type=int, default=0, help="default: none, for the linearised ranges")
    parser.add_argument("--method", default="auto", help="default: auto")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes (default: all cores)")
    parser.add_argument(
        "--out", type=Path, default=Path("runs/constrained"), help="default: runs/constrained"
    )
    options = parser.parse_args()
    names = options.only or cases.names(range(options.first, options.first + options.seeds))
    where = {"out": options.out, "jobs": options.jobs, "source": Path(__file__).parent}
    attempt = partial(attempts.attempt, draws=options.draws, method=options.method)

    def measured(names: list[str]) -> list[tuple[Record, Record]]:
        made = kept(f"{options.method}-{options.draws}", attempt, names, CHECKOUT, **where)
        return list(zip(made, kept("reference", oracles.reference, names, None, **where), strict=True))

    pairs = measured(names)
    print(report(pairs, measured([f"{name}/free" for name in silently_off(pairs)])))


if __name__ == "__main__":
    main()
