"""Which of several searches made a run. The journal does not say, so that is inferred from where the run lies."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.runtime.coordination.migration.later_runs import LaterRun
from deki_dist.store.origin import EarlierSearch, Origin
from deki_dist.store.records import step_and_query


def followed(
    origin: Origin, later: Sequence[LaterRun], beginnings: Sequence[Array]
) -> tuple[EarlierSearch, ...]:
    """The origin's searches, with the later runs in place of its given points.

    `beginnings` has each search's first queries.
    """
    known = [] if origin.points is None else list(origin.points)
    every = known + ([] if origin.given is None else list(origin.given))
    searches = origin.searches or tuple(
        EarlierSearch(rows=np.arange(0 if number else len(known))) for number in range(len(beginnings))
    )
    owner_of = {row: number for number, search in enumerate(searches) for row in search.rows.tolist()}
    trails = [
        [every[row] for row in each.rows] or list(at) for each, at in zip(searches, beginnings, strict=True)
    ]
    live = [number for number, search in enumerate(searches) if not search.verdict and search.joined is None]
    live, owners = live or [0], []
    for _, group in itertools.groupby(later, key=lambda run: step_and_query(run.ticket)[0]):
        runs = list(group)
        places = [0] * len(runs)
        if len(live) > 1:
            places = _in_order(
                np.array([[_distance(trails[each], run.point) for each in live] for run in runs])
            )
        for run, place in zip(runs, places, strict=True):
            owners.append(live[place] if run.given is None else owner_of[len(known) + run.given])
            trails[owners[-1]].append(run.point)
    return tuple(
        replace(
            search,
            rows=np.append(
                search.rows[search.rows < len(known)], len(known) + np.flatnonzero(np.equal(owners, number))
            ),
        )
        for number, search in enumerate(searches)
    )


def _distance(trail: list[Array], point: Array) -> float:
    return min(float(np.linalg.norm(each - point)) for each in trail)


def _in_order(distances: Array) -> list[int]:
    """A column for each row, of the least total that never falls: a step lists its queries search by search."""
    totals = distances.copy()
    for row in range(1, len(totals)):
        totals[row] += np.minimum.accumulate(totals[row - 1])
    places = [totals.shape[1] - 1]
    for own in totals[::-1]:
        places.append(int(np.argmin(own[: places[-1] + 1])))
    return places[:0:-1]


def around(
    ends: Sequence[tuple[EarlierSearch, int]], points: Array, losses: Array, starts: int
) -> tuple[EarlierSearch, ...]:
    """The searches of a table of minima, which has each distinct end, best first, and the number that went there.

    A run goes to the nearest end that is no worse. A search that joined another has that one's end as its only run.
    """
    rows = np.array([search.end for search, _ in ends])
    distances = np.transpose([np.linalg.norm(points - points[row], axis=1) for row in rows])
    owners = np.argmin(np.where(losses[rows] <= losses[:, None], distances, np.inf), axis=1)
    owners[rows] = np.arange(len(rows))
    searches = [
        replace(search, rows=np.flatnonzero(owners == number)) for number, (search, _) in enumerate(ends)
    ]
    for number, (search, count) in enumerate(ends):
        searches += [EarlierSearch(rows=np.array([search.end]), end=search.end, joined=number)] * (count - 1)
    return (*searches, *[EarlierSearch(rows=np.arange(0))] * (starts - len(searches)))
