"""What a coarse model gains, and what a wrong one costs."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.ground.keeping import Record
from benchmarks.ground.report import NEAR
from benchmarks.markdown import table


@dataclass(frozen=True)
class Compared:
    """A fit with a coarse model of this cost, and the same fit without it."""

    paired: Record
    alone: Record
    least: float
    cost: float

    def cost_to_near(self, record: Record) -> float:
        """In real runs."""
        near = (
            real + self.cost * coarse
            for real, coarse, loss in record["progress"]
            if loss <= self.least + NEAR
        )
        return next(near, np.inf)

    def solves(self, record: Record) -> bool:
        return record["loss"] <= self.least + NEAR


def mean(ratios: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(ratios)))))


def _by_kind(cases: Sequence[Compared]) -> dict[str, list[Compared]]:
    groups = defaultdict(list)
    for case in cases:
        groups[case.paired["case"].split("/")[1]].append(case)
    return {**groups, "all": list(cases)}


def _solved(cases: Sequence[Compared]) -> str:
    return f"{sum(each.solves(each.paired) for each in cases)} / {sum(each.solves(each.alone) for each in cases)}"


def gains(cases: Sequence[Compared]) -> str:
    rows = []
    for kind, group in _by_kind(cases).items():
        both = [each for each in group if each.solves(each.paired) and each.solves(each.alone)]
        whole = (
            (each.paired["runs"] + each.cost * each.paired["coarse_runs"]) / each.alone["runs"]
            for each in both
        )
        factors = [
            max(filter(None, (getattr(each, side)["sd_factor"] for each in both)), default=1)
            for side in ("paired", "alone")
        ]
        rows.append(
            [
                kind,
                len(group),
                _solved(group),
                f"{mean(each.cost_to_near(each.paired) / each.cost_to_near(each.alone) for each in both):.2f}",
                f"{mean(whole):.2f}",
                "{:.2f} / {:.2f}".format(*factors),
                sum(bool(each.paired["warnings"]) for each in group),
            ]
        )
    headings = [
        "Cases",
        "Solved, with / without",
        "Cost to get there",
        "And until the stop",
        "Worst factor of an sd",
        "Warned",
    ]
    return table([f"At a cost of {cases[0].cost:g}", *headings], rows)


def harm(cases: Sequence[Compared]) -> str:
    rows = []
    for kind, group in _by_kind(cases).items():
        ratios = [each.paired["runs"] / each.alone["runs"] for each in group]
        worse = sum(each.paired["loss"] > each.alone["loss"] + NEAR for each in group)
        warned = sum(bool(each.paired["warnings"]) for each in group)
        rows.append(
            [kind, len(group), _solved(group), worse, f"{mean(ratios):.2f}", f"{max(ratios):.2f}", warned]
        )
    headings = [
        "Cases",
        "Solved, with / without",
        "Worse",
        "Real runs over those without",
        "At worst",
        "Warned",
    ]
    return table(["Wrong model", *headings], rows)


def details(cases: Sequence[Compared]) -> str:
    rows = [
        [
            each.paired["case"],
            each.paired["unknowns"],
            *(f"{each.cost_to_near(record):.0f}" for record in (each.paired, each.alone)),
            f"{each.paired['runs']} + {each.paired['coarse_runs']}",
            each.alone["runs"],
            *(
                f"{record['loss'] - each.least:.2f} {record['verdict']}"
                for record in (each.paired, each.alone)
            ),
            " ".join(each.paired["warnings"])[17:120],
        ]
        for each in cases
    ]
    return table(
        ["Case", "Unknowns", "Cost", "Without", "Runs", "Without", "Gap", "Without", "Warning"], rows
    )
