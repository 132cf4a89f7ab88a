"""The surrogate chain of format 2, which served up to six unknowns. It only goes on with draws that it began.

A replay must ask for the very runs that the journal has, so nothing here may change.
`surrogate_chain.py` explains the idea.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.methods.algebra import svd
from deki_dist.methods.draws.sampler import Harvest, Points, Sampler, Tangent, summary
from deki_dist.methods.draws.walkers import walked
from deki_dist.methods.method import Batch, Info, stream

#: A round has this many runs, and this many more for each unknown.
_ROUND, _ROUND_PER_UNKNOWN = 16, 6
_MOST_ROUNDS = 10
#: The surrogate is good if the logarithms of the weights have an sd below the first figure, and stays so below the
#: second.
_GOOD, _STILL_GOOD = 0.2, 0.5
#: An error below the first figure is put up with, if this many rounds have not cut it to this share.
_ROUGH, _PATIENCE, _PROGRESS = 1.5, 2, 0.7
#: Rejection starts this far below the upper quartile of those logarithms, so that a good surrogate loses few runs.
_DEAD_ZONE = 0.35
#: This share of a later round is drawn at this temperature, to teach the surrogate the tails. Those runs are no draws.
_HOT_SHARE, _HOT = 0.3, 4.0
#: The spline goes through at most this many runs, and follows this many principal components of their residuals.
_MOST_KNOTS, _MOST_COMPONENTS = 400, 24
_FEWEST_WALKERS = 256
#: It gives up after this many runs for each draw, beyond the rounds.
_MOST_RUNS_A_DRAW = 8

ChiSquare = Callable[[Array], Array]


@dataclass(frozen=True, kw_only=True)
class Chain:
    tangent: Tangent
    count: int
    runs_left: float
    issued: int = 0
    out: Points
    runs: Points
    residuals: Array  # of `runs`
    knots: int = 0  # the leading runs that the surrogate is fitted to
    rounds: int = 0
    errors: tuple[float, ...] = ()  # of the earlier surrogates
    failed: int = 0  # among the points that this surrogate proposed
    trusted: bool = False
    walkers: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Format2Chain(Sampler[Chain]):
    name: ClassVar[str] = "format-2-chain"
    state_type: ClassVar[type] = Chain

    def begun(self, tangent: Tangent, count: int, runs: float) -> Chain:
        raise TypeError("New draws begin with `Choosing`.")

    def extended(self, state: Chain, count: int, runs: float) -> Chain:
        return _planned(replace(state, count=count, runs_left=runs))

    def ids(self, state: Chain) -> Indices:
        return state.out.ids

    def ask(self, state: Chain) -> Array:
        return state.out.points

    def remembered(self, state: Chain) -> Indices:
        return state.runs.ids

    def with_residuals(self, state: Chain, residuals: Array) -> Chain:
        return replace(state, residuals=residuals)

    def tell(self, state: Chain, batch: Batch) -> tuple[Chain, Info]:
        rows, good = np.arange(len(batch.queries)) if batch.rows is None else batch.rows, batch.succeeded
        state = replace(
            state,
            out=state.out[np.delete(np.arange(state.out.ids.size), rows)],
            runs=state.runs + state.out[rows[good]],
            residuals=np.vstack([state.residuals, batch.residuals[good]]),
            failed=state.failed + int(np.sum(~good)),
            runs_left=state.runs_left - rows.size,
        )
        return _planned(state), summary(batch, state.tangent)

    def harvest(self, state: Chain) -> Harvest:
        kept, logs = _accepted(state)
        draws = state.runs[kept[np.argsort(state.runs.ids[kept])][: state.count]]
        error = _error(logs)
        return Harvest(
            ids=draws.ids,
            points=draws.points,
            dropped=logs.size - kept.size + state.failed,
            trust="The draws come from Markov chains on a surrogate of the simulator. Each was then run, and kept or "
            f"rejected so as to correct the surrogate, whose χ² was typically off by {2 * error:.1g}.",
            doubt=None
            if error < 1
            else "The surrogate behind the draws is poor, so their tails may be off. More runs may mend "
            "that, unless the simulator is noisy.",
        )


def _round_size(tangent: Tangent) -> int:
    return max(_ROUND + _ROUND_PER_UNKNOWN * tangent.point.size, tangent.width)


def _error(logs: Array) -> float:
    """Their root mean square, about the median if there are enough. A wild run counts as no more than a rejection."""
    return (
        float(np.sqrt(np.mean(np.clip(logs - (np.median(logs) if logs.size > 8 else 0), -3, 3) ** 2)))
        if logs.size
        else np.inf
    )


def _accepted(state: Chain) -> tuple[Indices, Array]:
    """The runs that are draws, and the log weights of all that this surrogate proposed."""
    rows = state.knots + np.flatnonzero(np.isfinite(state.runs.predicted[state.knots :]))
    logs = (state.runs.predicted[rows] - np.einsum("ij,ij->i", state.residuals, state.residuals)[rows]) / 2
    if not rows.size:
        return rows, logs
    chance = stream(state.tangent.seed, 0, purpose=0xD3).exponential(size=state.issued)[state.runs.ids[rows]]
    return rows[logs + chance > np.quantile(logs, 0.75) - _DEAD_ZONE], logs


def _planned(state: Chain) -> Chain:
    if state.out.ids.size:
        return state
    (kept, logs), size = _accepted(state), _round_size(state.tangent)
    error = _error(logs)
    good = error < (_STILL_GOOD if state.trusted else _GOOD)
    # A simulator's own noise leaves an error that no further run removes.
    errors = (*state.errors, error)
    stuck = error < _ROUGH and len(errors) > _PATIENCE and error > _PROGRESS * errors[-1 - _PATIENCE]
    if not (good or stuck) and state.rounds < _MOST_ROUNDS and state.runs_left >= state.count:
        state = replace(
            state, knots=len(state.residuals), rounds=state.rounds + 1, errors=errors, failed=0, trusted=False
        )
        if state.runs_left >= size + 1.5 * state.count:
            return _proposed(state, size, hot=round(_HOT_SHARE * size))
        return _proposed(state, state.count)
    tried, missing = logs.size + state.failed, state.count - kept.size
    wanted = min(np.ceil(missing * tried / max(kept.size, 1)), _MOST_RUNS_A_DRAW * state.count + size - tried)
    return _proposed(replace(state, trusted=True), int(wanted)) if wanted > 0 else state


def _proposed(state: Chain, count: int, hot: int = 0) -> Chain:
    tangent, rng = state.tangent, stream(state.tangent.seed, state.issued, purpose=0xD2)
    chi_square, box, population = _surrogate(state), tangent.box, max(count, _FEWEST_WALKERS)

    def energy(points: Array) -> Array:
        return np.where(box.allows(points), (chi_square(points) + np.sum(points**2, axis=1)) / 2, np.inf)

    if state.walkers is None or not (state.knots or tangent.bounded):
        walkers = tangent.linear_draws(population, rng)
    else:
        walkers = state.walkers[np.resize(rng.permutation(len(state.walkers)), population)]
    if state.knots or tangent.bounded:
        walkers = walked(energy, walkers, rng)
    points, predicted = walkers[:count].copy(), chi_square(walkers[:count])
    if hot:
        points[-hot:], predicted[-hot:] = walked(lambda at: energy(at) / _HOT, walkers, rng)[:hot], np.nan
    out = Points(np.arange(state.issued, state.issued + count), points, predicted)
    return replace(state, out=out, issued=state.issued + count, walkers=walkers)


def _surrogate(state: Chain) -> ChiSquare:
    from scipy.interpolate import RBFInterpolator

    tangent, size = state.tangent, state.tangent.point.size
    points, residuals = (
        state.runs.points[: state.knots][-_MOST_KNOTS:],
        state.residuals[: state.knots][-_MOST_KNOTS:],
    )
    if len(points) < 2 * (size + 1) or state.walkers is None:
        inside = tangent.patterns @ tangent.residual
        outside = tangent.residual @ tangent.residual - inside @ inside
        return lambda at: (
            outside
            + np.sum((inside + (at - tangent.point) @ tangent.directions.T * tangent.values) ** 2, axis=1)
        )

    distances = np.linalg.norm(residuals - tangent.residual, axis=1)
    sane = distances <= 10 * np.quantile(
        distances, 0.75
    )  # a run that blew up would bend the spline everywhere
    points, changes = (
        np.vstack([tangent.point, points[sane]]),
        np.vstack([0 * tangent.residual, residuals[sane] - tangent.residual]),
    )
    scores, sizes, components = svd(changes)
    scores, components = (scores * sizes)[:, :_MOST_COMPONENTS], components[:_MOST_COMPONENTS]
    _, spreads, turn = svd(points - points.mean(axis=0))
    rounder = turn.T / np.maximum(spreads, 1e-12 * spreads[0]) * np.sqrt(len(points))
    degree = 2 if len(points) > (size + 1) * (size + 2) else 1
    spline = RBFInterpolator(
        (points - tangent.point) @ rounder, scores, kernel="cubic", degree=degree, smoothing=1e-6
    )
    inside = components @ tangent.residual
    outside = tangent.residual @ tangent.residual - inside @ inside
    return lambda at: outside + np.sum((inside + spline((at - tangent.point) @ rounder)) ** 2, axis=1)
