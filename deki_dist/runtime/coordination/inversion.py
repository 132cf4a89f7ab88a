"""A method at work on a problem: first the fit, then the runs that measure its ranges, and then any posterior draws.

With many workers, the later stages get a `HeadStart`.

This translates between the method's whitened arrays and the user's units. It touches no file and no worker, and what it
does depends only on what it is told, in order.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.errors import InputError
from deki_dist.findings import Finding
from deki_dist.methods.draws.choosing import Choosing
from deki_dist.methods.draws.sampler import Sampler, Tangent
from deki_dist.methods.linearisation import Linearisation
from deki_dist.methods.method import Batch, Info, Method, Setup
from deki_dist.methods.ranging.planning import TESTS, Ranging
from deki_dist.methods.remembering import WIDE, Fitting, Prospect
from deki_dist.problem.outcomes import LinearFit
from deki_dist.problem.priors.constraints.constraints import enforced
from deki_dist.problem.problem import Problem
from deki_dist.problem.scoring import Scoring
from deki_dist.runtime.coordination import coarse_model, given_runs, screening, sharing
from deki_dist.runtime.coordination.coordinates import Coordinates
from deki_dist.runtime.coordination.earlier_draws import sampler_of, topping_up
from deki_dist.runtime.coordination.first_state import Adoption
from deki_dist.runtime.coordination.head_start import HeadStart, Wish, is_good_enough
from deki_dist.runtime.coordination.stage import EARLIER, EARLIER_DRAWS, Fetch, Kept, Query, Stage, scored
from deki_dist.store.calibration_folder import FORMAT, format_of
from deki_dist.store.origin import Origin
from deki_dist.store.records import step_and_query, ticket_of
from deki_dist.store.saving import record_of, tree_of

#: If the axes leave out this share of a field's variance, a minimum along them may be none of the whole problem.
INCOMPLETE = 3e-3
#: An origin's draws may have tickets of its step, so the fit's are then numbered from here.
_BEHIND_DRAWS = 2**23
#: A start with a lower loss than this leaves the fit nothing to learn from.
_AT_REST = 0.1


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
        self.problem, self._journalled = problem, fetch
        self.origin = origin = origin or Origin()
        self.coordinates = Coordinates(
            problem.prior, problem.constraints, on_axes=isinstance(method, Fitting) and origin.on_axes
        )
        self.method = method = coarse_model.located(method, self.coordinates)
        self.fitting = method if isinstance(method, Fitting) else None
        self.setup, self.scoring = self.coordinates.setup(setup, origin), problem.scoring
        self.step, self.verdict = origin.step, origin.verdict
        self.estimate: Estimate | None = None
        self.order: DrawOrder | None = None
        self.drawing: Stage | None = None
        self.given: Stage | None = None
        self.ranging: Stage | None = None
        self.ahead: HeadStart | None = None
        #: Whether the work is asynchronous, as the last step showed. All queries may then be out at once.
        self._streams = False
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
            self.drawing = self._later_stage(sampler_of(origin.drawing), origin.drawing)
        elif (order := self.order) and self.estimate:
            tangent = self.tangent(self.estimate, self.linearisation())
            self.drawing = topping_up(origin, tangent, order.count, order.max_runs - order.runs, self.step)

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
            self.ranging = self._later_stage(Ranging(), saved["ranging"])
        if saved.get("ahead"):
            self.ahead, self._streams = (
                HeadStart.restored(saved["ahead"], self._later_stage),
                saved["streams"],
            )
        if saved.get("draws"):
            self.drawing = self._later_stage(sampler_of(saved["draws"]), saved["draws"])

    def _later_stage(self, method: Method[Any], saved: Mapping[str, Any]) -> Stage:
        return Stage.restored(method, saved, self.step, self.range_scoring, self._fetch, self.setup.region)

    def _fetch(self, ticket: int, signature: float, coarse: bool) -> Array:
        step, row = step_and_query(ticket)
        if step == EARLIER and self.origin.outputs is not None:
            return self.origin.outputs[row]
        if step == EARLIER_DRAWS and self.origin.draws:
            return self.origin.draws.outputs[row]
        if self._journalled is None:
            raise KeyError(ticket)
        return self._journalled(ticket, signature, coarse)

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
            "ahead": self.ahead and self.ahead.saved(with_outputs=whole),
            "streams": self._streams,
        }

    @property
    def stage(self) -> Stage:
        return self.given or self.drawing or self.ranging or self.fit

    @property
    def stages(self) -> list[Stage]:
        """The present one, and those that share its steps. A fit that has its verdict wants no more runs."""
        # In this order, a stage is not missed while the planning thread makes it the present one.
        early, stage = ahead.stages if (ahead := self.ahead) else [], self.stage
        return early if early and self.verdict and stage is self.fit else [stage, *early]

    @property
    def queries(self) -> list[Query]:
        """Those that are out."""
        if not self.ahead:
            return self.stage.queries
        if self._streams or self.done:
            return [query for stage in self.stages for query in stage.queries]
        leading = self.stage.queries
        return sharing.shared(leading, self.prospect.needed or len(leading), self.ahead.queries, self.width)

    @property
    def width(self) -> int:
        return self.method.ensemble_size or self.setup.workers

    @property
    def prospect(self) -> Prospect:
        return self.fitting.prospect(self.fit.state) if self.fitting and not self.verdict else Prospect()

    @property
    def runs_ahead(self) -> int:
        """Those of draws that share the fit's steps. They do not count against its budget."""
        return self.ahead.runs if self.ahead else 0

    def wish(self, draws: int, runs_left: float) -> Wish | None:
        """What `tell` is to know of the draws to come, if they could have a head start."""
        is_possible = self.width >= WIDE and not (self.drawing or coarse_model.leads(self.fit))
        return Wish(draws, runs_left) if draws and is_possible else None

    def tellable(self, answered: Mask) -> Mask:
        """For asynchronous work, as in `Remembering`."""
        return sharing.tellable(self.stages, self.queries, answered)

    def urgent(self) -> Mask:
        return sharing.marked(self.stages, self.queries, Stage.urgent)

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
        return np.array([query.point for query in self.queries]) if self.ahead else self.stage.points()

    def to_user(self, query: Query) -> Array:
        """One at a time: a product over many rows could round differently with their number."""
        if self.given and self.origin.repeated is not None:
            return enforced(self.coordinates.whole_region, self.origin.repeated)
        stage = next((each for each in self.stages if each.has(query)), self.stage)
        if isinstance(stage.method, Sampler):
            return self.coordinates.draw_to_user(query.point, self.setup.seed, stage.method.draw_of(query.id))
        if isinstance(stage.method, Ranging):
            detail = stage.method.detail(stage.state, query.id)
            return self.coordinates.draw_to_user(query.point, self.setup.seed + 1, *detail)
        return self.coordinates.to_user(query.point)

    def affordable(self, queries: int, runs_left: float) -> int:
        """How many leading queries of a batch to run: all, none, or a part if the method can use one."""
        if self.stage is self.ranging and self.ranging.state.tests is None:
            own = min(queries, len(self.ranging.queries))
            return int(min(queries, runs_left)) if own + TESTS <= runs_left else 0
        if queries <= runs_left:
            return queries
        return max(int(runs_left), 0) if self.method.divisible else 0

    def leap(self, outputs: Array) -> str | None:
        """Why these outputs make a failed run, if one of them is a no-data code."""
        known = self.estimate.outputs if self.estimate else None
        return screening.leap(self.problem, self.scoring.sd, known, outputs) if self.fitting else None

    def tell(
        self,
        outputs: Array,
        rows: Indices | None = None,
        slots: int | None = None,
        wish: Wish | None = None,
        spares: int = 0,
        coarse_cost: float = 0.0,
    ) -> Info:
        """Take the outputs of these rows of `ask`, or of the leading ones, with a row of NaN for each failed run.

        `slots`, `spares` and `coarse_cost` are as in `Batch`.
        """
        rows = np.arange(len(outputs)) if rows is None else rows
        self.step += 1
        if self.given:
            table = np.full((len(self.given.queries), outputs.shape[1]), np.nan)
            for row, values in zip(rows, outputs, strict=True):
                table[row] = np.nan if self.leap(values) else values
            self.origin = replace(given_runs.answered(self.origin, table, self.problem), step=self.step)
            self._begin()
            return Info(estimate=None, loss=self.loss, spread=0.0)
        terms = Batch(outputs[:0], outputs[:0], slots=slots, spares=spares, coarse_cost=coarse_cost)
        if ahead := self.ahead:
            info = self._tell_shared(ahead, outputs, rows, terms)
        else:
            info = self._tell(self.stage, outputs, rows, terms)
        self._streams = slots is not None
        if self.fitting and self.estimate and not self.drawing:
            self._look_ahead(self.estimate, wish)
        return info

    def _tell_shared(self, ahead: HeadStart, outputs: Array, rows: Indices, terms: Batch) -> Info:
        """The fit has the slots that the others leave, and at least half of them."""
        out, infos, first, slots = self.queries, [], 0, terms.slots
        for stage in self.stages:
            places, own = sharing.part_of(stage, [out[row] for row in rows])
            if places or (stage is self.fit and slots is not None):
                room = slots and max(slots - len(ahead.queries), slots // 2, 1)
                infos.append(self._tell(stage, outputs[places], own, replace(terms, slots=room), first))
            ahead.runs += len(places) * (stage is ahead.drawing)
            first += len(stage.queries)
        return infos[0] if infos else Info(estimate=None, loss=self.loss, spread=0.0)

    def _tell(self, stage: Stage, outputs: Array, rows: Indices, terms: Batch, first: int = 0) -> Info:
        """`terms` is a batch with no answers yet."""
        scoring = self.scoring if stage is self.fit else self.range_scoring
        residuals = scored(scoring, outputs, singly=bool(self.fitting))
        residuals[[self.leap(row) is not None for row in outputs]] = np.nan
        queries = stage.points(rows)
        near = self.estimate.point if self.estimate else next(iter(queries), None)
        grain = None if near is None or stage is not self.fit else self.coordinates.grain(near)
        good = ~np.isnan(residuals[:, 0])
        real = np.array([not stage.queries[row].coarse for row in rows], dtype=bool)
        batch = replace(
            terms,
            queries=queries,
            residuals=residuals,
            grain=grain,
            rounding=self._rounding(outputs[good & real]),
            coarse_rounding=self._rounding(outputs[good & ~real]),
        )
        if isinstance(stage.method, Sampler):
            batch = replace(batch, forecasts=screening.forecasts(self.problem, outputs))
        state, info = stage.tell(batch, rows, outputs)
        if stage is self.fit:
            if real.all():  # as it is at the start
                self._note_start(queries, residuals, outputs)
            if self.fitting:
                state, info = self._learnt(self.fitting, state, info, terms.slots)
            elif (row := info.estimate) is not None:
                ticket = stage.queries[row].ticket
                self.estimate = Estimate(queries[row].copy(), outputs[row].copy(), batch.loss(row), ticket)
            self._conclude(info.verdict)
        stage.advance(state, self.step, first=first)
        return info

    def _conclude(self, verdict: str | None) -> None:
        self.verdict = "stalled" if verdict and self.coordinates.axes.left_out > INCOMPLETE else verdict

    def _look_ahead(self, estimate: Estimate, wish: Wish | None) -> None:
        """Review any head start, let the ranges follow the fit's end, and begin a head start if it is time."""
        self.ahead = self.ahead if wish else None
        if self.ranging:
            return
        tangent = cache(lambda: self.tangent(estimate, self.linearisation()))
        if ahead := self.ahead:
            verdict = self.verdict or (None if ahead.queries else self.prospect.verdict)
            if not ahead.stands(self.loss, tangent() if verdict else None):
                self.ahead = None
            elif verdict:
                self._conclude(verdict)
                self.ranging, ahead.ranging = ahead.ranging, None
            if self.ahead:
                return
        if self.verdict:
            self.ranging = self._ranging(estimate, tangent, 0)
        # From a start at rest, the loss says nothing of how much the fit has yet to learn.
        must_wait = self.scoring.learns or self.is_regularised or self.start.at_rest
        if wish and (self.ranging or not (self.verdict or must_wait)):
            residuals = self.scoring.residuals(estimate.outputs)
            gain = 0.0 if self.verdict == "converged" else self.prospect.gain
            if is_good_enough(gain, float(residuals @ residuals), residuals.size, tangent):
                taken = len(self.stage.queries)
                early = None if self.verdict else self._ranging(estimate, tangent, taken)
                taken += len(early.queries) if early else 0
                self.ahead = HeadStart.begun(tangent(), wish, self.loss, early, self.step, taken)

    def _note_start(self, points: Array, residuals: Array, outputs: Array) -> None:
        if self.fitting and (rows := np.flatnonzero(~np.isnan(residuals[:, 0]) & ~points.any(axis=1))).size:
            at_rest = bool(residuals[rows[0]] @ residuals[rows[0]] < 2 * _AT_REST)
            found = tuple(self.scoring.findings_at_start(outputs[rows[0]]))
            self.start = Start(at_rest, found, outputs[rows[0], self.problem.forecast])

    def _ranging(self, estimate: Estimate, tangent: Callable[[], Tangent], first: int) -> Stage | None:
        """Before the verdict the estimate may yet move, so then the probes have a base of their own."""
        if not ((wanted := self.problem.forecast | self.problem.validate).any() or self.start.at_rest):
            return None
        lacking = self.origin.points is not None and bool(np.isnan(estimate.outputs[wanted]).any())
        state = Ranging().begun(
            tangent(), self.setup.scales, recentred=self.is_regularised, own_base=lacking or not self.verdict
        )
        return Stage(Ranging(), state, self.step, first=first)

    def _rounding(self, outputs: Array) -> float:
        return screening.rounding(self.problem, self.scoring.sd, outputs)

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
        self.drawing, self.ahead = self.ahead.drawing if self.ahead else self.drawing, None
        if order is None or self.estimate is None:
            self.drawing = None
        elif self.drawing:
            state = self.sampler.extended(self.drawing.state, order.count, order.max_runs - order.runs)
            self.drawing.advance(state, self.step)
        else:
            known = self.linearisation()
            sampler = coarse_model.sampler_for(known, lambda: self.residuals(self.range_scoring))
            state = sampler.begun(
                self.tangent(self.estimate, known), order.count, order.max_runs - order.runs
            )
            self.drawing = Stage(sampler, state, self.step)

    def tangent(self, estimate: Estimate, known: Linearisation | None) -> Tangent:
        """The problem of the ranges and the draws, linearised."""
        point, residual = estimate.point, self.range_scoring.residuals(estimate.outputs)
        nothing = np.zeros((1, point.size)), np.zeros((1, residual.size))
        jacobian = known.jacobian(self.residuals(self.range_scoring)) if known else nothing
        tangent = Tangent.of(self.setup, self.width, point, residual, *jacobian)
        if self.is_regularised:  # the fit's error is in other units
            return replace(tangent, misfit=float(np.sum(tangent.predicted(tangent.optimum()) ** 2)))
        return replace(tangent, error=known.error if known else 0.0)
