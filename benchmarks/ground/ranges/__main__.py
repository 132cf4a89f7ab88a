"""Compare the ranges of this checkout, or of another, with the closed form or with a long chain.

Attempts are kept in the output folder under a digest of the code that made them, so none is made twice.
"""

import argparse
import os
from functools import partial
from pathlib import Path

from benchmarks.ground.keeping import CHECKOUT, kept
from benchmarks.ground.ranges import attempts, chain, report
from benchmarks.ground.ranges.curved import HALVES, curved_names


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ground.ranges", description=__doc__)
    parser.add_argument("part", choices=["linear", *HALVES], help="linear problems, or a half of the curved")
    parser.add_argument("--seeds", type=int, help="default: 500 linear ones, or 25 of each curved family")
    parser.add_argument("--only", nargs="+", help="these cases alone, such as linear/7 or growth/3")
    parser.add_argument("--budget", type=int, default=attempts.BUDGET, help="the runs for a curved problem")
    parser.add_argument("--workers", type=int, default=1, help="how many a curved problem plans for")
    parser.add_argument("--checkout", type=Path, default=CHECKOUT, help="default: this one")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes (default: all cores)")
    parser.add_argument("--out", type=Path, default=Path("runs/ranges"), help="default: runs/ranges")
    options = parser.parse_args()
    if not ((checkout := options.checkout.resolve()) / "deki_dist").is_dir():
        parser.error(f"{checkout} is no checkout: it has no folder deki_dist")
    where = {"out": options.out, "jobs": options.jobs, "source": Path(__file__).parent}
    if options.part == "linear":
        names = options.only or [f"linear/{seed}" for seed in range(options.seeds or 500)]
        print(report.linear(kept("linear", attempts.linear_attempt, names, checkout, **where)))
        return
    names = options.only or curved_names(options.part, options.seeds or 25)
    references = kept("chain", chain.reference, names, None, **where)
    attempt = partial(attempts.curved_attempt, budget=options.budget, workers=options.workers)
    label = f"curved-{options.budget}-{options.workers}"
    print(report.curved(kept(label, attempt, names, checkout, **where), references))


if __name__ == "__main__":
    main()
