"""DEKI with memory."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from deki_dist.errors import InputError
from deki_dist.methods.memory import probes, survey
from deki_dist.methods.memory.runs import Indices, Runs
from deki_dist.methods.memory.steps import Steps
from deki_dist.methods.memory.surrogate import K, Surrogate, fit
from deki_dist.methods.method import Batch, Info, Method, Setup, stream
from deki_dist.methods.posterior import Posterior
from deki_dist.problem.checks import Array, positive_number, whole_number

CENTRE = -1
TRIAL, PROBE, OUTER, INNER = range(4)


@dataclass(frozen=True, kw_only=True)
class MemoryState:
    seed: int
    width: int
    capacity: int
    step: int = 0
    points: Array
    residuals: Array
    parents: Indices
    queries: Array
    anchors: Indices
    roles: Indices
    notes: Array
    ladder: Array | None
    relevance: Array | None = None
    curvature: float = 0.3
    noise: float = 0.0
    reach: Array | None = None
    limit: float = 3.0
    mark: float = np.inf
    idle: int = 0
    spent: int = 0
    gained: float = 0.0
    rejected: int = 0
    checked: int = 0

    @property
    def runs(self) -> Runs:
        return Runs(self.points, self.residuals, self.parents)


class Plan:
    def __init__(self):
        self.rows = []

    def add(self, query, role, anchor=CENTRE, note=0.0):
        self.rows.append((query, anchor, role, note))
        return len(self.rows) - 1

    def fields(self):
        q, a, r, n = zip(*self.rows)
        return dict(
            queries=np.array(q), anchors=np.array(a), roles=np.array(r), notes=np.array(n, dtype=float)
        )


def unit(rng, size):
    v = rng.choice([-1.0, 1.0], size) * rng.uniform(0.5, 1.5, size)
    return v / np.linalg.norm(v)


@dataclass(frozen=True, kw_only=True)
class DekiMemory(Method[MemoryState]):
    name: ClassVar[str] = "deki-memory"
    state_type: ClassVar[type] = MemoryState
    divisible: ClassVar[bool] = True

    memory: float = 2**29

    def __post_init__(self) -> None:
        whole_number("ensemble_size", self.ensemble_size, 1)
        positive_number("memory", self.memory)

    def start(self, setup: Setup) -> MemoryState:
        d = setup.unknowns
        fits = int(self.memory // (8 * (d + setup.observations)))
        if fits < 8:
            raise InputError("memory is too small.")
        width = min(self.ensemble_size or setup.workers, fits // 2)
        capacity = min(fits, 2500, max(int(K("CAP", 3) * d + K("CAP0", 10)), 2 * width + d))
        plan = Plan()
        plan.add(np.zeros(d), TRIAL)
        self._survey(plan, np.zeros(d), [survey.FIRST], width, stream(setup.seed, 0), 0)
        return MemoryState(
            seed=setup.seed,
            width=width,
            capacity=capacity,
            points=np.empty((0, d)),
            residuals=np.empty((0, setup.observations)),
            parents=np.empty(0, dtype=np.int64),
            ladder=survey.blank(),
            **plan.fields(),
        )

    def _survey(self, plan, point, rungs, width, rng, anchor=CENTRE):
        for rung in rungs[: max(1, width // 2)]:
            move = survey.LENGTHS[rung] * unit(rng, point.size)
            outer = plan.add(point + move, OUTER, anchor, rung)
            plan.add(point + survey.INNER * move, INNER, anchor, outer)
        if rungs == [survey.FIRST]:
            for _ in range(min(width - len(plan.rows), point.size + 1)):
                plan.add(point + survey.LENGTHS[rungs[0]] * unit(rng, point.size), PROBE, anchor, rungs[0])

    def ask(self, state: MemoryState) -> Array:
        return state.queries

    def tell(self, state: MemoryState, batch: Batch) -> tuple[MemoryState, Info]:
        count = len(batch.queries)
        d = batch.queries.shape[1]
        ok = np.abs(batch.residuals).max(axis=1) < 1e70
        losses = np.array([batch.loss(i) if ok[i] else np.inf for i in range(count)])
        roles, anchors, notes = state.roles[:count], state.anchors[:count], state.notes[:count]
        rng = stream(state.seed, state.step + 1)
        state = replace(state, step=state.step + 1, idle=state.idle + count, spent=state.spent + count)
        runs = state.runs
        old = len(runs.points)
        plan = Plan()
        before = runs.loss(runs.root) if old else np.inf
        centre = runs.points[runs.root] if old else np.zeros(d)
        spread = float(np.sqrt(np.mean((batch.queries - centre) ** 2)))
        if not old and not ok.any():
            for i in range(max(state.width, 2)):
                scale = [1e-12, 1.0, 1e-3, 0.3, 1e-10, 2.0, 1e-6, 1.0][(state.idle + i) % 8]
                plan.add(scale * rng.standard_normal(d), TRIAL)
            return replace(state, **plan.fields()), Info(
                estimate=None, loss=np.inf, spread=spread, verdict="stalled" if state.idle > 100 else None
            )
        best = int(np.argmin(losses))
        estimate = best if losses[best] < min(before, state.mark if False else np.inf) else None
        trials = np.flatnonzero(roles == TRIAL)
        lead = int(trials[np.argmin(losses[trials])]) if trials.size else best
        mover = lead if trials.size and losses[lead] < before else None
        if not old and mover is None:
            mover = best
        keep = ok.copy()
        if state.ladder is not None:
            ladder = state.ladder.copy()
            base = runs.residuals[runs.root] if old else batch.residuals[mover]
            if old or roles[mover] == TRIAL:
                for i in np.flatnonzero(roles == INNER):
                    o = int(notes[i])
                    if ok[i] and ok[o]:
                        ladder[int(notes[o])] = survey.measure(
                            batch.residuals[o] - base, batch.residuals[i] - base
                        )
                    elif not ok[i] and not ok[o] or state.idle > 60:
                        ladder[int(notes[o])] = np.inf
            errors = survey.errors(ladder)
            rungs = survey.next_rungs(ladder, float(np.linalg.norm(base)), batch.rounding)
            rung = int(np.argmin(errors)) if np.isfinite(errors).any() else survey.FIRST
            keep &= (roles != INNER) & (notes == rung) & (not rungs)
            if mover is not None:
                keep[mover] = True
            state = replace(state, ladder=ladder)
            if not rungs:
                response, deviation = ladder[rung] if np.isfinite(errors).any() else (0.0, 0.0)
                slope = max(response / survey.LENGTHS[rung], 1e-3)
                below = ladder[rung:, 1]
                below = below[(below > 0) & np.isfinite(below)]
                state = replace(
                    state,
                    ladder=None,
                    relevance=np.full(d, slope**2),
                    noise=float(below[:2].min()) if below.size else 0.0,
                    idle=0,
                )
        else:
            keep &= losses < 1e6 * (before + state.noise**2) + 1
        if mover is not None:
            keep[mover] = True
        index = old + np.cumsum(keep) - 1
        root = runs.root if old else index[mover]
        parents = np.where((anchors >= 0) & keep[anchors], index[anchors], root)
        if not old:
            parents[mover] = -1
        runs = runs.extended(
            batch.queries[keep],
            batch.residuals[keep],
            parents[keep],
            root if mover is None else index[mover],
            state.capacity,
        )
        loss = runs.loss(runs.root)
        point = runs.points[runs.root]
        misfit = float(np.linalg.norm(runs.residuals[runs.root]))
        state = replace(state, points=runs.points, residuals=runs.residuals, parents=runs.parents)
        info = Info(estimate=mover, loss=loss, spread=spread)
        if state.ladder is not None:
            self._survey(plan, point, rungs, state.width, rng)
            return replace(state, **plan.fields()), info
        if len(runs.points) < 2:
            for _ in range(state.width):
                plan.add(
                    point
                    + min(1e-3, 1e-2 * (misfit + state.noise) / np.sqrt(state.relevance[0])) * unit(rng, d),
                    PROBE,
                )
            return replace(state, **plan.fields()), replace(
                info, verdict="stalled" if state.idle > 100 else None
            )

        reach, rejected, gained = state.reach, state.rejected, state.gained
        if trials.size and old:
            if mover is not None:
                move = batch.queries[mover] - centre
                ratio = (before - loss) / max(notes[mover], 1e-300)
                grow = (
                    10
                    if abs(ratio - 1) < 0.02
                    else K("G2", 2.5)
                    if ratio > 0.7
                    else K("G1", 1.2)
                    if ratio > 0.25
                    else K("G0", 0.6)
                )
                if (
                    reach is None
                    or ratio < 0.25
                    or self._norm(grow * move, state, loss) > self._norm(reach, state, loss)
                ):
                    reach = grow * move
                rejected, gained = 0, gained + before - loss
            else:
                moves = batch.queries[trials] - centre
                reach = moves[np.argmin(np.linalg.norm(moves, axis=1))] * (
                    K("SH", 0.5) if ok[trials].any() or rejected else 0.9
                )
                rejected += 1
        noise = max(state.noise, batch.rounding, 1e-10 * misfit, 1e-100)
        work = len(runs.points) ** 2 * d
        model = fit(runs, state.relevance, state.curvature, noise, int(np.clip(4e9 // work, 1, K("PASS", 4))))
        steps = Steps(model)
        n = len(runs.points)
        radius = (
            K("R0", 1) * np.sqrt(min(n, d))
            if reach is None
            else max(float(np.sqrt(reach**2 @ model.metric)), 1e-12)
        )
        step = steps.within(radius)
        tolerance = 1e-6 * loss * min(1, 100 / runs.residuals.shape[1]) + noise * (misfit + noise) / np.sqrt(
            runs.residuals.shape[1]
        )
        mark, idle = state.mark, state.idle
        if loss < mark - tolerance:
            mark, idle = loss, 0
        state = replace(
            state,
            relevance=model.relevance,
            curvature=model.curvature,
            reach=reach,
            rejected=rejected,
            gained=gained,
            mark=mark,
            idle=idle,
        )
        window = min(d, state.capacity) + 2
        if idle >= window:
            free = steps.within(np.inf)
            if free.gain < 10 * tolerance and idle >= window:
                info = replace(info, verdict="converged")
            elif idle > 4 * window + 30:
                info = replace(info, verdict="stalled")
        worth = step.gain > 0.1 * tolerance
        chunk = max(
            1,
            min(int(n * K("CH", 0.125)), int(np.ceil(d * K("CHD", 0.34)))),
            min(d - 1, int(K("CH0", 3))) if n < d else 1,
        )
        if n <= d:
            chunk = min(chunk, d + 1 - n)
        if state.width == 1:
            again = (
                step.doubt < K("DB", 0.2)
                and step.gain > K("RATE", 0.5) * gained / state.spent
                and rejected < K("REJ", 3)
            )
            if worth and (again if trials.size and old else n > min(d, 4) or state.idle > d + 4):
                plan.add(point + step.move, TRIAL, note=step.gain)
            else:
                for probe in probes.draw(model, chunk, rng, noise, state.limit):
                    plan.add(point + probe, PROBE)
                state = replace(state, spent=0, gained=0.0)
        else:
            width = state.width
            ladder = [step]
            wanted = max(1 + width // 12, width // (d + 1)) if worth else 0
            for factor in [0.3, 3, 0.1, 0.55, 1.7, 0.03, 10] + list(0.8 ** np.arange(1, 30)):
                if len(ladder) >= wanted:
                    break
                other = steps.within(factor * step.length)
                if all(abs(np.log(other.length / s.length)) > 0.1 for s in ladder):
                    ladder.append(other)
            ladder = ladder[:wanted]
            for s in ladder:
                plan.add(point + s.move, TRIAL, note=s.gain)
            left = width - len(ladder)
            for i, s in [*enumerate(ladder if not rejected or 2 * d < width else []), (CENTRE, None)]:
                take = min(left, d)
                if take:
                    for probe in probes.draw(model, take, rng, noise, state.limit, s.length if s else 0.0):
                        plan.add(point + (s.move if s else 0) + probe, PROBE, i)
                left -= take
        if K("V", 0):
            print(
                f"{state.step} n={n} loss={loss:.8g} kap={model.curvature:.2g} noise={noise:.2g} rad={radius:.2g} len={step.length:.2g} gain={step.gain:.3g} doubt={step.doubt:.2g} th={np.sqrt(model.relevance[:4])} next={plan.fields()['roles']}"
            )
        return replace(state, **plan.fields()), info

    def _norm(self, move, state, loss):
        return move**2 @ (1 + state.relevance / (2 * loss + 1e-200))

    def posterior(self, state: MemoryState) -> Posterior | None:
        runs = state.runs
        if len(runs.points) < 2 or state.relevance is None:
            return None
        noise = max(state.noise, 1e-10 * float(np.linalg.norm(runs.residuals[runs.root])), 1e-100)
        model = fit(runs, state.relevance, state.curvature, noise, 0)
        jacobian = (model.whitened.T @ model.whitener) @ model.directions * model.relevance
        _, values, vectors = np.linalg.svd(jacobian, full_matrices=False)
        return Posterior(
            model.point, vectors, 1 / (1 + values**2), min(1.0, len(model.directions) / model.point.size)
        )
