"""Several stages in one step: whose queries go out, and whose each answer is. Tickets tell them apart."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from deki_dist.arrays import Indices, Mask
from deki_dist.runtime.coordination.stage import Query, Stage


def shared(leading: list[Query], needed: int, others: list[Query], width: int) -> list[Query]:
    """The leading stage's queries, and then the others as far as they fill its last round of `width`.

    Beyond the first `needed`, the leading ones yield up to half of a round.
    """
    leading = leading[: max(needed, width // 2, width - len(others))]
    return (leading + others)[: width * max(math.ceil(len(leading) / width), 1)]


def part_of(stage: Stage, told: Sequence[Query]) -> tuple[list[int], Indices]:
    """The places of a stage's own among these queries, and their rows in the stage."""
    row_of = {query.ticket: row for row, query in enumerate(stage.queries)}
    places = [place for place, query in enumerate(told) if query.ticket in row_of]
    return places, np.array([row_of[told[place].ticket] for place in places], dtype=np.int64)


def marked(stages: Sequence[Stage], out: Sequence[Query], marks: Callable[[Stage], Mask]) -> Mask:
    """What their own stages say of the queries that are out."""
    chosen = {stage.queries[row].ticket for stage in stages for row in np.flatnonzero(marks(stage))}
    return np.array([query.ticket in chosen for query in out], dtype=bool)


def tellable(stages: Sequence[Stage], out: Sequence[Query], answered: Mask) -> Mask:
    known = {query.ticket for query, has in zip(out, answered, strict=True) if has}

    def of(stage: Stage) -> Mask:
        return stage.tellable(np.array([query.ticket in known for query in stage.queries], dtype=bool))

    return marked(stages, out, of)
