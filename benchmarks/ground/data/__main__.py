"""Put seeded mixes of observations and model output through the product, and compare them with the true signal.

The exit status is 1 if a mix is wrong or has a false warning, or if more than 2% of the unambiguous ones are refused.
"""

import argparse
import sys
from pathlib import Path

from benchmarks.ground.data import report
from benchmarks.ground.data.attempts import attempt
from benchmarks.ground.data.cases import case_of
from benchmarks.ground.data.mixes import described


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ground.data", description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000, help="how many (default: 2000)")
    parser.add_argument("--first", type=int, default=0, help="the first seed, for fresh mixes (default: 0)")
    parser.add_argument("--only", type=int, metavar="SEED", help="show this mix, and keep its files")
    parser.add_argument("--out", type=Path, default=Path("runs/data"), help="where (default: runs/data)")
    options = parser.parse_args()
    if options.only is None:
        attempts = [attempt(seed) for seed in range(options.first, options.first + options.seeds)]
        print(report.summary(attempts))
    else:
        (folder := options.out / str(options.only)).mkdir(parents=True, exist_ok=True)
        attempts = [found := attempt(options.only, folder)]
        print(described(case_of(options.only).mix), f"Files: {folder}", sep="\n")
        print(f"Verdict: {found.verdict}", *found.messages, sep="\n")
    return int(bool(report.faults(attempts)))


if __name__ == "__main__":
    sys.exit(main())
