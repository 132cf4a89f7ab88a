"""Compare fits that have a coarse model with the same fits without it."""

import argparse
import os
from functools import partial
from pathlib import Path

from benchmarks.ground.keeping import CHECKOUT, kept
from benchmarks.ground.pairs import attempts, cases, report


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ground.pairs", description=__doc__)
    parser.add_argument("half", choices=cases.HALVES)
    parser.add_argument("--seeds", type=int, default=6, help="of each family (default: 6)")
    parser.add_argument("--costs", type=float, nargs="*", default=[0.01, 0.1], help="default: 0.01 0.1")
    parser.add_argument("--wrong", type=int, default=4, help="the seeds of wrong models (default: 4)")
    parser.add_argument("--workers", type=int, default=1, help="that the method plans for (default: 1)")
    parser.add_argument("--details", action="store_true", help="show every case")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes (default: all cores)")
    parser.add_argument("--out", type=Path, default=Path("runs/pairs"), help="default: runs/pairs")
    options = parser.parse_args()
    where = {"out": options.out, "jobs": options.jobs, "source": Path(__file__).parent}

    def compared(names: list[str], cost: float) -> list[report.Compared]:
        attempt, twins = (
            partial(attempts.attempt, cost=cost, workers=options.workers),
            sorted(set(map(cases.alone, names))),
        )
        alone = dict(
            zip(twins, kept(f"alone-{options.workers}", attempt, twins, CHECKOUT, **where), strict=True)
        )
        least = {
            each["case"]: each["least"] for each in kept("least", attempts.reference, twins, None, **where)
        }
        paired = kept(f"{cost:g}-{options.workers}", attempt, names, CHECKOUT, **where)
        return [
            report.Compared(each, alone[twin := cases.alone(each["case"])], least[twin], cost)
            for each in paired
        ]

    studies = [
        (report.gains, cases.helpful_names(options.half, range(options.seeds)), cost)
        for cost in options.costs
    ]
    for summary, names, cost in [
        *studies,
        (report.harm, cases.wrong_names(options.half, range(options.wrong)), 0.01),
    ]:
        if names:
            found = compared(names, cost)
            print(
                *[report.details(found)] * options.details, summary(found), sep="\n\n", end="\n\n", flush=True
            )


if __name__ == "__main__":
    main()
