"""A method at work on a problem: first the fit, then the runs that measure its ranges, and then any posterior draws.

This translates between the method's whitened arrays and the user's units. It touches no file and no worker, and what it
does depends only on what it is told, in order.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.errors import InputError
from deki_dist.findings import Finding
from deki_dist.methods.draws.choosing import Choosing
from deki_dist.methods.draws.format_2_chain import Format2Chain
from deki_dist.methods.draws.randomised_fits import RandomisedFits
from deki_dist.methods.draws.sampler import Harvest, Sampler, Tangent
from deki_dist.methods.draws.topping_up import ToppingUp
from deki_dist.methods.linearisation import Linearisation
from deki_dist.methods.method import Batch, Info, Method, Setup
from deki_dist.methods.ranging.planning import TESTS, Ranging
from deki_dist.methods.remembering import Fitting
from deki_dist.problem.digits import rounding_error
from deki_dist.problem.outcomes import LinearFit
from deki_dist.problem.priors.constraints.constraints import enforced
from deki_dist.problem.problem import Problem
from deki_dist.problem.scoring import Scoring
from deki_dist.runtime.coordination import given_runs
from deki_dist.runtime.coordination.coordinates import Coordinates
from deki_dist.runtime.coordination.first_state import Adoption
from deki_dist.runtime.coordination.stage import EARLIER, EARLIER_DRAWS, Fetch, Kept, Query, Stage, scored
from deki_dist.store.calibration_folder import FORMAT, format_of
from deki_dist.store.origin import Origin
from deki_dist.store.records import step_and_query, ticket_of
from deki_dist.store.saving import record_of, tree_of

#: An output is a no-data code if it is this many times both its observation and its value at the estimate. With no
#: estimate to go by, the second factor holds.
_LEAP, _FIRST_LEAP = 1e9, 1e18
#: If the axes leave out this share of a field's variance, a minimum along them may be none of the whole problem.
INCOMPLETE = 3e-3
#: An origin's draws may have tickets of its step, so the fit's are then numbered from here.
_BEHIND_DRAWS = 2**23
#: A start with a lower loss than this leaves the fit nothing to learn from.
_AT_REST = 0.1
#: The draws are spread evenly over the ranges of up to this many forecasts.
_MOST_BALANCED = 8


@dataclass(frozen=True)
class Estimate:
    """A point that has been run."""

    point: Array
    outputs: Array
    loss: float
    ticket: int | None = None


@dataclass(frozen=True)
class Start:
    """What the run at the prior's mean showed, if there was one."""

    at_rest: bool = False
    found: tuple[Finding, ...] = ()
    forecasts: Array | None = None


@dataclass(frozen=True, kw_only=True)
class DrawOrder:
    """The draws that are wanted, and how things stood when the fit gave way to them."""

    count: int
    max_runs: float
    runs: int  # made before this order
    fit_runs: int
    fit_reason: str
    fit_budget: tuple[float, ...] = ()


class Inversion:
    """`fetch` gives the outputs of journalled runs, which a checkpoint then need not hold."""

    def __init__(
        self,
        problem: Problem,
        method: Method[Any],
        setup: Setup,
        checkpoint: Mapping[str, Any] | None = None,
        origin: Origin | None = None,
        fetch: Fetch | None = None,
    ) -> None:
        self.problem, self.method, self._journalled = problem, method, fetch
        self.origin = origin = origin or Origin()
        self.fitting = method if isinstance(method, Fitting) else None
        self.coordinates = Coordinates(
            problem.prior, problem.constraints, on_axes=bool(self.fitting) and origin.on_axes
        )
        self.setup, self.scoring = self.coordinates.setup(setup, origin), problem.scoring
        self.step, self.verdict = origin.step, origin.verdict
        self.estimate: Estimate | None = None
        self.order: DrawOrder | None = None
        self.drawing: Stage | None = None
        self.given: Stage | None = None
        self.ranging: Stage | None = None
        self.start = Start()
        if checkpoint and (format_of(checkpoint) == FORMAT or not self.fitting):
            self._restore(checkpoint)
        else:
            self._begin()

    def _begin(self) -> None:
        origin = self.origin
        self.given, points, outputs = given_runs.stage(origin), origin.points, origin.outputs
        if origin.scoring:
            self.scoring = self.problem.scoring.restored(origin.scoring)
        if not self.fitting or points is None or outputs is None or origin.expected is not None:
            self.fit = Stage(self.method, self.method.start(self.setup), self.step)
            return
        residuals = scored(self.scoring, outputs, singly=True)
        self._note_start(points, residuals, outputs)
        state, rows = Adoption(
            self.fitting, self.setup, points, residuals, lambda rows: self._rounding(outputs[rows[-8:]])
        ).state(origin)
        kept = {run_id: Kept(ticket_of(EARLIER, row), 0.0, outputs[row]) for run_id, row in rows.items()}
        waiting = self.fitting.ids(state).tolist() if origin.drawing else []
        tickets = {
            run_id: ticket_of(self.step, _BEHIND_DRAWS + place) for place, run_id in enumerate(waiting)
        }
        self.fit = Stage(self.method, state, self.step, kept, tickets)
        self._take_best(state)
        self.order = record_of(DrawOrder, origin.order)
        if origin.drawing:
            self._restore_draws(origin.drawing)
        elif self.order and self.estimate:
            self._top_up_draws(self.order, self.estimate)

    def _top_up_draws(self, order: DrawOrder, estimate: Estimate) -> None:
        sampler, earlier, kept = ToppingUp(), None, {}
        if draws := self.origin.draws:
            ids = -1 - draws.numbers
            earlier = Harvest(
                ids=ids, points=draws.points, dropped=draws.dropped, trust=draws.trust, doubt=draws.doubt
            )
            for row, run_id in enumerate(ids.tolist()):
                kept[run_id] = Kept(ticket_of(EARLIER_DRAWS, row), 0.0, draws.outputs[row])
        state = sampler.begun(
            self.tangent(estimate, self.linearisation()), order.count, order.max_runs - order.runs, earlier
        )
        self.drawing = Stage(sampler, state, self.step, kept)

    def _restore(self, saved: Mapping[str, Any]) -> None:
        self.step, self.verdict = saved["step"], saved["verdict"]
        self.estimate, self.order = (
            record_of(Estimate, saved["estimate"]),
            record_of(DrawOrder, saved.get("order")),
        )
        if saved.get("scoring"):
            self.scoring = self.scoring.restored(saved["scoring"])
        self.fit = Stage.restored(self.method, saved, self.step, self.scoring, self._fetch, self.setup.region)
        self.start = record_of(Start, saved.get("start", {}))
        if saved.get("ranging"):
            self.ranging = Stage.restored(
                Ranging(), saved["ranging"], self.step, self.range_scoring, self._fetch, self.setup.region
            )
        if saved.get("draws"):
            self._restore_draws(saved["draws"])

    def _restore_draws(self, saved: Mapping[str, Any]) -> None:
        """A state is known by a field that only its sampler has. Format 2 had the last two."""
        samplers: dict[str, type[Sampler[Any]]] = {
            "earlier": ToppingUp,
            "fits": Choosing,
            "walkers": Format2Chain,
            "shifts": RandomisedFits,
        }
        sampler = next(kind for field, kind in samplers.items() if field in saved["state"])()
        self.drawing = Stage.restored(
            sampler, saved, self.step, self.range_scoring, self._fetch, self.setup.region
        )

    def _fetch(self, ticket: int, signature: float) -> Array:
        step, row = step_and_query(ticket)
        if step == EARLIER and self.origin.outputs is not None:
            return self.origin.outputs[row]
        if step == EARLIER_DRAWS and self.origin.draws:
            return self.origin.draws.outputs[row]
        if self._journalled is None:
            raise KeyError(ticket)
        return self._journalled(ticket, signature)

    def checkpoint(self) -> dict[str, Any]:
        """It is empty until the origin's given runs are made, since the origin says all there is."""
        if self.given:
            return {}
        whole = self._journalled is None
        return self.fit.saved(with_outputs=whole) | {
            "format": FORMAT,
            "step": self.step,
            "verdict": self.verdict,
            "estimate": tree_of(self.estimate),
            "scoring": self.scoring.saved(),
            "order": tree_of(self.order),
            "start": tree_of(self.start),
            "ranging": self.ranging and self.ranging.saved(with_outputs=whole),
            "draws": self.drawing and self.drawing.saved(with_outputs=whole),
        }

    @property
    def stage(self) -> Stage:
        return self.given or self.drawing or self.ranging or self.fit

    @property
    def sampler(self) -> Sampler[Any]:
        if self.drawing and isinstance(self.drawing.method, Sampler):
            return self.drawing.method
        return Choosing()

    @property
    def done(self) -> bool:
        """Whether the present stage wants no more runs."""
        return not self.stage.queries if self.drawing or self.ranging else self.verdict is not None

    @property
    def range_scoring(self) -> Scoring:
        """That of the ranges and the draws."""
        return self.scoring if self.origin.has_older_draws else self.scoring.for_ranges()

    @property
    def is_regularised(self) -> bool:
        """Whether the fit counts more than the ranges do."""
        return self.range_scoring is not self.scoring

    @property
    def runs_for_ranges(self) -> int:
        return Ranging().runs_needed(self.ranging.state) if self.ranging else 0

    @property
    def phi(self) -> float | None:
        groups = self.estimate and self.scoring.phi(self.estimate.outputs)
        return sum(groups.values()) if groups else None

    @property
    def loss(self) -> float:
        return np.inf if self.estimate is None else self.estimate.loss

    @property
    def seeks_start(self) -> bool:
        return bool(self.fitting and not self.given and self.fitting.seeks_start(self.fit.state))

    def ask(self) -> Array:
        return self.stage.points()

    def to_user(self, query: Query) -> Array:
        """One at a time: a product over many rows could round differently with their number."""
        if self.given and self.origin.repeated is not None:
            return enforced(self.coordinates.whole_region, self.origin.repeated)
        if self.drawing:
            return self.coordinates.draw_to_user(query.point, self.setup.seed, self.sampler.draw_of(query.id))
        if self.ranging:
            detail = Ranging().detail(self.ranging.state, query.id)
            return self.coordinates.draw_to_user(query.point, self.setup.seed + 1, *detail)
        return self.coordinates.to_user(query.point)

    def affordable(self, queries: int, runs_left: float) -> int:
        """How many leading queries of a batch to run: all, none, or a part if the method can use one."""
        if self.stage is self.ranging and self.ranging.state.tests is None:
            return queries * (queries + TESTS <= runs_left)
        if queries <= runs_left:
            return queries
        return max(int(runs_left), 0) if self.method.divisible else 0

    def leap(self, outputs: Array) -> str | None:
        """Why these outputs make a failed run, if one of them is a no-data code."""
        if not self.fitting:
            return None
        problem, estimate = self.problem, self.estimate
        usual = np.maximum(np.abs(problem.observations), self.scoring.sd)
        limit = _LEAP * np.maximum(usual, np.abs(estimate.outputs)) if estimate else _FIRST_LEAP * usual
        if not (leapt := problem.fitted & (np.abs(outputs) > limit)).any():
            return None
        name, value = problem.observation_names[place := int(np.argmax(leapt))], outputs[place]
        return f"the output {name!r} leapt by many orders of magnitude, like a no-data code\nIt is {value:g}."

    def tell(self, outputs: Array, rows: Indices | None = None, slots: int | None = None) -> Info:
        """Take the outputs of these rows of `ask`, or of the leading ones, with a row of NaN for each failed run.

        `slots` is as in `Batch`.
        """
        stage, rows = self.stage, np.arange(len(outputs)) if rows is None else rows
        self.step += 1
        if self.given:
            table = np.full((len(stage.queries), outputs.shape[1]), np.nan)
            for row, values in zip(rows, outputs, strict=True):
                table[row] = np.nan if self.leap(values) else values
            self.origin = replace(given_runs.answered(self.origin, table, self.problem), step=self.step)
            self._begin()
            return Info(estimate=None, loss=self.loss, spread=0.0)
        scoring = self.scoring if stage is self.fit else self.range_scoring
        residuals = scored(scoring, outputs, singly=bool(self.fitting))
        residuals[[self.leap(row) is not None for row in outputs]] = np.nan
        queries = stage.points(rows)
        near = self.estimate.point if self.estimate else next(iter(queries), None)
        grain = None if near is None or stage is not self.fit else self.coordinates.grain(near)
        batch = Batch(
            queries, residuals, self._rounding(outputs[~np.isnan(residuals[:, 0])]), grain, slots=slots
        )
        if self.drawing:
            forecasts = np.flatnonzero(self.problem.forecast)
            spaced = np.unique(
                np.linspace(0, forecasts.size - 1, min(forecasts.size, _MOST_BALANCED)).astype(int)
            )
            batch = replace(batch, forecasts=outputs[:, forecasts[spaced]])
        state, info = stage.tell(batch, rows, outputs)
        if stage is self.fit:
            self._note_start(queries, residuals, outputs)
            if self.fitting:
                state, info = self._learnt(self.fitting, state, info, slots)
            elif (row := info.estimate) is not None:
                ticket = stage.queries[row].ticket
                self.estimate = Estimate(queries[row].copy(), outputs[row].copy(), batch.loss(row), ticket)
            incomplete = info.verdict and self.coordinates.axes.left_out > INCOMPLETE
            self.verdict = "stalled" if incomplete else info.verdict
        stage.advance(state, self.step)
        if stage is self.fit and self.verdict and self.fitting and self.estimate:
            self._begin_ranging(self.estimate)
        return info

    def _note_start(self, points: Array, residuals: Array, outputs: Array) -> None:
        if self.fitting and (rows := np.flatnonzero(~np.isnan(residuals[:, 0]) & ~points.any(axis=1))).size:
            at_rest = bool(residuals[rows[0]] @ residuals[rows[0]] < 2 * _AT_REST)
            found = tuple(self.scoring.findings_at_start(outputs[rows[0]]))
            self.start = Start(at_rest, found, outputs[rows[0], self.problem.forecast])

    def _begin_ranging(self, estimate: Estimate) -> None:
        if (wanted := self.problem.forecast | self.problem.validate).any() or self.start.at_rest:
            state = Ranging().begun(
                self.tangent(estimate, self.linearisation()),
                self.setup.scales,
                recentred=self.is_regularised,
                own_base=self.origin.points is not None and bool(np.isnan(estimate.outputs[wanted]).any()),
            )
            self.ranging = Stage(Ranging(), state, self.step)

    def _rounding(self, outputs: Array) -> float:
        if not len(outputs):
            return 0.0
        fitted = self.problem.fitted
        with np.errstate(over="ignore", invalid="ignore"):
            return min(
                float(np.linalg.norm(rounding_error(outputs[:, fitted]) / self.scoring.sd[fitted])), 1e100
            )

    def _take_best(self, state: Any) -> bool:
        """Make the method's best run the estimate. Gives whether that is another run than before."""
        if not (best := self.fitting and self.fitting.best(state)):
            return False
        before, run, point = self.estimate, self.fit.kept[best[0]], best[1]
        residuals = self.scoring.residuals(run.outputs)
        self.estimate = Estimate(
            point.copy(), run.outputs, 0.5 * float(residuals @ residuals + point @ point), run.ticket
        )
        return before is None or before.ticket != run.ticket

    def _learnt(self, method: Fitting[Any], state: Any, info: Info, slots: int | None) -> tuple[Any, Info]:
        """Let the scoring learn from the fit, and score the remembered runs again if it has."""
        due = self._take_best(state) or info.verdict
        while due and self.scoring.learns and (tangent := method.linearisation(state)):
            if not (better := self.scoring.revised(self.linear_fit(tangent), at_rest=bool(info.verdict))):
                break
            self.scoring = better
            outputs = [self.fit.kept[run_id].outputs for run_id in method.remembered(state).tolist()]
            out = np.array([query.id for query in self.fit.queries], dtype=np.int64)
            state, again = method.rescored(state, scored(better, outputs, singly=True), out, slots)
            self._take_best(state)
            info, due = replace(again, spread=info.spread), again.verdict
        return state, info

    def linearisation(self) -> Linearisation | None:
        return self.fitting.linearisation(self.fit.state) if self.fitting else None

    def linear_fit(self, tangent: Linearisation | None) -> LinearFit:
        if self.estimate is None:
            raise InputError("There is no estimate yet.")
        residuals = self.scoring.residuals(self.estimate.outputs)
        response, position = (
            tangent.response(self.residuals(self.scoring))
            if tangent
            else (np.empty((0, residuals.size)), np.empty(0))
        )
        point = self.coordinates.axes.embed(self.estimate.point)
        return LinearFit(
            point=point,
            outputs=self.estimate.outputs,
            residuals=residuals,
            response=response,
            position=position,
        )

    def residuals(self, scoring: Scoring) -> dict[int, Array]:
        """Those of the fit's remembered runs, by their ids."""
        return {run_id: scoring.residuals(run.outputs) for run_id, run in self.fit.kept.items()}

    def order_draws(self, order: DrawOrder | None) -> None:
        """Begin the draws or change their order. With None, forget them and go back to the fit. This takes a step."""
        self.step, self.order = self.step + 1, order
        if order is None or self.estimate is None:
            self.drawing = None
        elif self.drawing:
            state = self.sampler.extended(self.drawing.state, order.count, order.max_runs - order.runs)
            self.drawing.advance(state, self.step)
        else:
            state = self.sampler.begun(
                self.tangent(self.estimate, self.linearisation()), order.count, order.max_runs - order.runs
            )
            self.drawing = Stage(self.sampler, state, self.step)

    def tangent(self, estimate: Estimate, known: Linearisation | None) -> Tangent:
        """The problem of the ranges and the draws, linearised."""
        point, residual = estimate.point, self.range_scoring.residuals(estimate.outputs)
        nothing = np.zeros((1, point.size)), np.zeros((1, residual.size))
        jacobian = known.jacobian(self.residuals(self.range_scoring)) if known else nothing
        tangent = Tangent.of(
            self.setup, self.method.ensemble_size or self.setup.workers, point, residual, *jacobian
        )
        if self.is_regularised:  # the fit's error is in other units
            return replace(tangent, misfit=float(np.sum(tangent.predicted(tangent.optimum()) ** 2)))
        return replace(tangent, error=known.error if known else 0.0)
