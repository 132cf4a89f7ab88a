"""Run the studies of `explain`, and print their tables. It can be interrupted and started again."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from benchmarks.explain import cases, studies
from benchmarks.markdown import table
from benchmarks.parts import run_parts
from benchmarks.peers.store import Store

#: Lower seeds served while the method was built.
FIRST_SEED = 100
_KINDS = {
    "effects": "Effects",
    "strong": "Effects with a share of 1% or more",
    "shares": "Their shares",
    "maps": "Maps",
    "sd": "Sds",
    "reduction": "Reductions",
}


def _attempts(store: Store, name: str, make: Callable[[int], cases.Case], count: int) -> list[dict[str, Any]]:
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    return [store.get((name, seed), lambda seed=seed: studies.scored(make(seed))) for seed in seeds]


def _share(attempts: Sequence[dict[str, Any]], key: str) -> str:
    """Each problem counts alike, however many figures it has."""
    shares = [np.mean(each[key]) for each in attempts if each[key]]
    return f"{np.mean(shares):.0%}" if shares else ""


def drivers(store: Store, count: int = 30) -> str:
    variants = {
        "linear": partial(cases.ten_drivers, curvature=0),
        "curved": cases.ten_drivers,
        "curved, with 990 faint effects": partial(cases.ten_drivers, faint=0.003),
    }
    rows = []
    for name, make in variants.items():
        found = _attempts(store, name, make, count)
        worst = max(max(each["off"]) for each in found)
        totals = (sum(sum(each[key]) for each in found) for key in ("missed", "false"))
        rows.append([name, f"{worst:.1%}", *totals])
    return table(["10 drivers among 1,000", "Worst error of an effect", "Missed", "Falsely named"], rows)


def errors(store: Store, count: int = 30) -> str:
    rows = []
    makers = {family: partial(cases.generated, family) for family in cases.FAMILIES}
    for family, make in (makers | {"any, with a noisy simulator": cases.noisy}).items():
        found = _attempts(store, family, make, count)
        false = sum(sum(each["false"]) for each in found)
        rows.append([family, *(_share(found, key) for key in _KINDS), false])
    return table(["Errors that hold the truth", *_KINDS.values(), "Falsely named"], rows)


def wells(store: Store, truths: int = 10) -> str:
    seeds = range(FIRST_SEED, FIRST_SEED + truths)
    found = [store.get(("wells", seed), partial(studies.wells, seed)) for seed in seeds]
    ranks, lost = (np.array([each[key] for each in found]) for key in ("rank", "lost"))
    headings = ["Best candidate is our first", "Is among our first three", "Most that our first falls short"]
    row = [f"{np.sum(ranks <= most)} of {ranks.size}" for most in (1, 3)] + [f"{lost.max():.1%}"]
    kinds = ("maps", "sd", "reduction")
    return table([*headings, *(_KINDS[key] for key in kinds)], [row + [_share(found, key) for key in kinds]])


if __name__ == "__main__":
    logging.getLogger("deki_dist").setLevel(logging.ERROR)
    run_parts("explain", __doc__, {"drivers": drivers, "errors": errors, "wells": wells})
