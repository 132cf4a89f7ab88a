"""Repeat the paper's experiments, and write their figures and a table.

Finished repetitions are kept, so an interrupted command goes on where it was. Delete the cache to measure anew.
"""

import argparse
from pathlib import Path

import matplotlib

from benchmarks.paper import complexity, darcy, transport, workers
from benchmarks.paper.study import CACHE, SIZES, Study
from deki_dist.report.page.figures import STYLE

EXPERIMENTS = {
    "transport": transport.comparison,
    "rate": transport.rate,
    "darcy": darcy.comparison,
    "queries": complexity.queries,
    "cost": complexity.cost,
    "workers": workers.scaling,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--mode", choices=SIZES, default="quick", help="full has the paper's repetitions")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--out", type=Path, default=CACHE / "figures", help="the folder for the figures")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    study = Study(SIZES[arguments.mode], arguments.out)
    with matplotlib.rc_context(STYLE | {"text.parse_math": True}):
        for name in arguments.only:
            EXPERIMENTS[name](study)
    table = "\n".join(["| Quantity | Measured |", "|---|---|", *study.rows])
    (CACHE / "table.md").write_text(table + "\n")
    print(f"{table}\n\nThe figures are in {arguments.out}, and this table in {CACHE / 'table.md'}.")
