"""A method at work: its state, the queries that it has out, and the outputs of the runs that it remembers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.methods.method import Batch, Info, Method
from deki_dist.methods.remembering import Remembering
from deki_dist.problem.priors.constraints.region import Region
from deki_dist.problem.scoring import Scoring
from deki_dist.store.records import ticket_of
from deki_dist.store.saving import record_of, tree_of

#: A run with a larger whitened residual counts as failed, since its square could overflow.
_LARGEST_RESIDUAL = 1e100

#: The steps in the tickets of an origin's runs and of its draws.
EARLIER, EARLIER_DRAWS = -1, -2

#: Gives the outputs of the run with this ticket and signature, of the coarse model or not.
Fetch = Callable[[int, float, bool], Array]


@dataclass(frozen=True, slots=True)
class Query:
    """`id` is the method's name for it. The `signature` is one number by which the journal's runs are matched to it."""

    id: int
    ticket: int
    signature: float
    point: Array
    coarse: bool = False


@dataclass(frozen=True, slots=True)
class Kept:
    ticket: int
    signature: float
    outputs: Array


def signature_probe(unknowns: int) -> Array:
    """Weights with no pattern, from exact arithmetic alone so that every machine has the same."""
    return np.arange(1, unknowns + 1, dtype=float) * 0.6180339887498949 % 1 + 0.5


def has_signature(point: Array, signature: float) -> bool:
    """Whether a journalled run was made at this very point, to within another processor's round-off."""
    probe = signature_probe(point.size)
    return bool(abs(point @ probe - signature) <= 1e-13 * np.abs(point) @ probe)


def scored(scoring: Scoring, outputs: Sequence[Array] | Array, *, singly: bool) -> Array:
    """Whitened residuals, with a row of NaN for a failed run. `singly` makes the rounding the same in any batch."""
    fitted = scoring.problem.fitted
    usable = np.isfinite if scoring.problem.must_be_finite else lambda values: ~np.isnan(values)
    residuals = np.full((len(outputs), int(fitted.sum())), np.nan)
    good = np.flatnonzero([usable(row[fitted]).all() for row in outputs])
    with np.errstate(over="ignore", invalid="ignore"):
        if singly:
            for row in good:
                residuals[row] = scoring.residuals(outputs[row])
        elif good.size:
            residuals[good] = scoring.residuals(np.asarray(outputs)[good])
        residuals[[not np.abs(row).max() < _LARGEST_RESIDUAL for row in residuals]] = np.nan
    return residuals


class Stage:
    """New queries get tickets of the step in which they appear. `tickets` has those that were out before.

    Stages that share a step number their queries one after the other, each from its own `first`.
    """

    def __init__(
        self,
        method: Method[Any],
        state: Any,
        step: int,
        kept: Mapping[int, Kept] | None = None,
        tickets: Mapping[int, int] | None = None,
        first: int = 0,
    ) -> None:
        self.method, self.kept = method, dict(kept or {})
        self.memory = method if isinstance(method, Remembering) else None
        self.queries: list[Query] = []
        self.advance(state, step, tickets, first)

    def advance(
        self, state: Any, step: int, tickets: Mapping[int, int] | None = None, first: int = 0
    ) -> None:
        """Take the method's next state."""
        self.state = state
        if self.memory is None:
            self.queries, self._batch = [], np.empty((0, 0))  # frees the last batch before the next is made
            self._batch = points = self.method.ask(state)
            ids, known, rows = list(range(len(points))), {}, list(range(len(points)))
        else:
            ids, known = self.memory.ids(state).tolist(), {query.id: query for query in self.queries}
            rows = [row for row, run_id in enumerate(ids) if run_id not in known]
            points = self.memory.points(state, np.array(rows, dtype=np.int64))
            self.kept = {run_id: self.kept[run_id] for run_id in self.memory.remembered(state).tolist()}
        signatures = (points @ signature_probe(points.shape[1])).tolist()
        for number, (row, signature, point) in enumerate(zip(rows, signatures, points, strict=True)):
            ticket = (tickets or {}).get(ids[row], ticket_of(step, first + number))
            known[ids[row]] = Query(ids[row], ticket, signature, point, self.is_coarse(ids[row]))
        self.queries = [known[run_id] for run_id in ids]
        self._tickets = {query.ticket for query in self.queries}

    def is_coarse(self, run_id: int) -> bool:
        return self.memory is not None and self.memory.is_coarse(run_id)

    def has(self, query: Query) -> bool:
        return query.ticket in self._tickets

    def points(self, rows: Indices | None = None) -> Array:
        """Those of the queries that are out. For a method without a memory, `rows` are the leading ones."""
        if self.memory is None:
            return self._batch if rows is None else self._batch[: rows.size]
        chosen = self.queries if rows is None else [self.queries[row] for row in rows]
        return np.array([query.point for query in chosen]) if chosen else self.memory.ask(self.state)[:0]

    def tellable(self, answered: Mask) -> Mask:
        return self.memory.tellable(self.state, answered) if self.memory else answered & answered.all()

    def urgent(self) -> Mask:
        return self.memory.urgent(self.state) if self.memory else np.zeros(len(self.queries), dtype=bool)

    def tell(self, batch: Batch, rows: Indices, outputs: Array) -> tuple[Any, Info]:
        """The method's next state, which `advance` is to take."""
        if self.memory is not None:
            for row, values in zip(rows[batch.succeeded], outputs[batch.succeeded], strict=True):
                query = self.queries[row]
                self.kept[query.id] = Kept(query.ticket, query.signature, values.copy())
            batch = replace(batch, rows=rows)
        return self.method.tell(self.state, batch)

    def outputs(self) -> dict[int, Array]:
        return {run_id: run.outputs for run_id, run in self.kept.items()}

    def saved(self, *, with_outputs: bool) -> dict[str, Any]:
        if self.memory is None:
            return {"state": tree_of(self.state)}
        kept = self.kept.values()
        return {
            "state": tree_of(self.memory.with_residuals(self.state, np.empty((len(kept), 0)))),
            "out": np.array([(query.id, query.ticket) for query in self.queries], dtype=np.int64),
            "tickets": np.array([run.ticket for run in kept], dtype=np.int64),
            "signatures": np.array([run.signature for run in kept]),
            "outputs": np.array([run.outputs for run in kept]) if with_outputs else None,
        }

    @classmethod
    def restored(
        cls,
        method: Method[Any],
        saved: Mapping[str, Any],
        step: int,
        scoring: Scoring,
        fetch: Fetch,
        region: Region | None,
    ) -> "Stage":
        state = record_of(method.state_type, saved["state"], region=region)
        if not isinstance(method, Remembering):
            return cls(method, state, step)
        names = list(zip(saved["tickets"].tolist(), saved["signatures"].tolist(), strict=True))
        ids, outputs = method.remembered(state).tolist(), saved["outputs"]
        if outputs is None:
            outputs = [fetch(*name, method.is_coarse(each)) for name, each in zip(names, ids, strict=True)]
        runs = (Kept(*name, values) for name, values in zip(names, outputs, strict=True))
        kept = dict(zip(ids, runs, strict=True))
        state = method.with_residuals(state, scored(scoring, outputs, singly=True))
        return cls(method, state, step, kept, dict(saved["out"].tolist()))
