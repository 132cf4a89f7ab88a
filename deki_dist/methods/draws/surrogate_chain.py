"""Draws from Markov chains on a surrogate of the residual, which real runs teach, test and correct.

A round draws points from the surrogate's posterior and runs them. The surrogate is then fitted again with these runs,
which lie just where it matters. It has *settled* once it foretold the runs' χ², and the new fit puts no weight where
the old one had none. The draws are taken from the latest rounds, and rejection removes what error is left: a run is
kept with a probability in proportion to its real posterior density over the surrogate's.

Unlike randomised fits, this is right on curved ridges and against bounds.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.methods.algebra import svd
from deki_dist.methods.draws.hamiltonian import walked
from deki_dist.methods.draws.herding import herded
from deki_dist.methods.draws.sampler import Harvest, Points, Sampler, Tangent, summary
from deki_dist.methods.draws.spline import Shape, Spline, fitted
from deki_dist.methods.method import Batch, Info, stream

#: The ids of its own runs begin here, beyond those of any randomised fit.
FIRST_ID = 2**24
#: A round has this many runs and this many more for each unknown, or this share of all so far.
_ROUND, _ROUND_PER_UNKNOWN, _GROWTH = 16, 6, 0.25
#: It learns from at most this many rounds' worth of runs, and then takes at most this many runs for each draw.
_MOST_ROUNDS, _MOST_RUNS_A_DRAW = 16, 8
#: By its error in the log density, a surrogate has settled, is of use, or is doubted.
_ERRORS = (0.7, 1.2, 2.0)
#: Likewise by the share of the posterior that it had missed, which is where its log density was this much too low.
_MISSED, _TOO_LOW = (0.05, 0.15, 0.45), 1.5
#: One that is of use is put up with, if this many rounds have not cut its error to this share.
_PATIENCE, _PROGRESS = 3, 0.75
#: Rejection starts this far below the upper quartile of the log weights, so that a good surrogate loses few runs.
_DEAD_ZONE = 0.35
#: No run weighs more than this many times one at that level.
_HEAVIEST = 4.0
#: This share of a round is drawn at this temperature, to teach the surrogate the tails. Those runs are no draws.
_HOT_SHARE, _HOT = 0.3, 4.0
#: The spline goes through at most this many runs, and follows this many principal components of their residuals.
_MOST_KNOTS, _MOST_COMPONENTS = 800, 24
#: There are so many cold walkers, or half as many once the spline has so many knots; and so many hot ones.
_COLD_WALKERS, _MANY_KNOTS, _HOT_WALKERS = 512, 300, 64
#: A round has at most this many runs, which is a small part of what the walkers offer.
_LARGEST_ROUND = 400


@dataclass(frozen=True, kw_only=True)
class Surrogate:
    """χ² is `outside` + |`inside` + the spline's leading values|². Its other values follow the forecasts."""

    spline: Spline | None  # None stands for the tangent
    inside: Array
    outside: float

    def potential(self, tangent: Tangent, points: Array) -> tuple[Array, Array]:
        """χ² / 2 and its gradient."""
        if self.spline:
            value, gradient = self.spline.pulled(points, self.inside)
            return value + self.outside / 2, gradient
        along = self.inside + (points - tangent.point) @ tangent.directions.T * tangent.values
        return (np.sum(along**2, axis=1) + self.outside) / 2, (along * tangent.values) @ tangent.directions

    def features(self, points: Array) -> Array:
        """What the draws are to cover evenly: the coordinates, and then the forecasts."""
        return (
            np.column_stack([points, self.spline(points)[:, self.inside.size :]]) if self.spline else points
        )


@dataclass(frozen=True, kw_only=True)
class Round:
    """What became of one surrogate's proposals. They are these rows of the runs."""

    start: int
    end: int
    tried: int  # candidates, with those that failed
    error: float
    missed: float

    def is_within(self, grade: int) -> bool:
        return self.error < _ERRORS[grade] and self.missed < _MISSED[grade]


@dataclass(frozen=True, kw_only=True)
class Chain:
    tangent: Tangent
    count: int
    runs_left: float
    issued: int = FIRST_ID
    out: Points
    runs: Points
    residuals: Array  # of `runs`
    forecasts: Array | None = None  # likewise
    knots: int = 0  # the leading runs, which the surrogate knows
    surrogate: Surrogate | None = None
    walkers: Array | None = None
    rounds: tuple[Round, ...] = ()
    first_in_use: int = 0  # the draws come from the rounds from here on
    tried: int = 0  # in the round under way
    learning: bool = True


@dataclass(frozen=True, kw_only=True)
class SurrogateChain(Sampler[Chain]):
    name: ClassVar[str] = "surrogate-chain"
    state_type: ClassVar[type] = Chain

    def begun(self, tangent: Tangent, count: int, runs: float) -> Chain:
        return _planned(self.waiting(tangent, count, runs))

    def waiting(self, tangent: Tangent, count: int, runs: float) -> Chain:
        """A state that asks for nothing until it is `extended`, and can meanwhile be `shown` runs."""
        none, empty = Points.none(tangent.point.size), np.empty((0, tangent.residual.size))
        return Chain(
            tangent=tangent,
            count=count,
            runs_left=runs,
            out=none,
            runs=none,
            residuals=empty,
        )

    def shown(self, state: Chain, runs: Points, batch: Batch) -> Chain:
        good, new = (
            batch.succeeded,
            np.empty((len(batch.queries), 0)) if batch.forecasts is None else batch.forecasts,
        )
        return replace(
            state,
            runs=state.runs + runs[good],
            residuals=np.vstack([state.residuals, batch.residuals[good]]),
            forecasts=new[good] if state.forecasts is None else np.vstack([state.forecasts, new[good]]),
            runs_left=state.runs_left - good.size,
        )

    def extended(self, state: Chain, count: int, runs: float) -> Chain:
        learning = state.learning or (runs > max(state.runs_left, count) and not _is_done_learning(state))
        return _planned(replace(state, count=count, runs_left=runs, learning=learning))

    def ids(self, state: Chain) -> Indices:
        return state.out.ids

    def ask(self, state: Chain) -> Array:
        return state.out.points

    def remembered(self, state: Chain) -> Indices:
        return state.runs.ids

    def with_residuals(self, state: Chain, residuals: Array) -> Chain:
        return replace(state, residuals=residuals)

    def tell(self, state: Chain, batch: Batch) -> tuple[Chain, Info]:
        rows = np.arange(len(batch.queries)) if batch.rows is None else batch.rows
        told = state.out[rows]
        state = replace(
            self.shown(state, told, batch),
            out=state.out[np.delete(np.arange(state.out.ids.size), rows)],
            tried=state.tried + int(np.isfinite(told.predicted).sum()),
        )
        return _planned(state), summary(batch, state.tangent)

    def harvest(self, state: Chain) -> Harvest:
        if (logs := _logs(state, state.knots, len(state.residuals))[1]).size:  # a round that was cut short
            state = _closed(state, _error(logs), state.rounds[-1].missed if state.rounds else 0.0)
        rounds, (rows, weights) = _in_use(state), _candidates(state)
        draws = state.runs[np.sort(_thinned(state, rows, weights))]
        tried = [each.tried for each in rounds]
        error, missed = (
            float(np.average([getattr(each, key) for each in rounds], weights=tried)) if rounds else 0.0
            for key in ("error", "missed")
        )
        doubt = None
        if error > _ERRORS[2]:
            doubt = "The surrogate behind the draws did not foretell their runs, so their tails may be off."
        elif missed > _MISSED[2]:
            doubt = (
                "The draws were still finding new parts of the posterior, so their ranges may be too narrow."
            )
        return Harvest(
            ids=draws.ids,
            points=draws.points,
            dropped=sum(tried) - draws.ids.size,
            lost=round(draws.ids.size * (sum(tried) / max(rows.size, 1) - 1)),
            trust="The first runs showed a curved posterior or a bound, so the draws come from Markov chains on a "
            "surrogate of the simulator. Each was then run, and kept or rejected so as to correct the surrogate, "
            f"whose χ² was typically off by {2 * error:.1g}, and which had missed {missed:.0%} of the posterior.",
            doubt=doubt,
            out_of_runs=not _is_done_learning(state),
        )


def round_size(tangent: Tangent) -> int:
    return _ROUND + _ROUND_PER_UNKNOWN * tangent.point.size


def _is_done_learning(state: Chain) -> bool:
    """Whether the surrogate has settled, or more rounds would not help."""
    if not (rounds := state.rounds):
        return False
    # A simulator's own noise leaves an error that no further run removes.
    stuck = len(rounds) > _PATIENCE and rounds[-1].error > _PROGRESS * rounds[-1 - _PATIENCE].error
    spent = state.issued - FIRST_ID >= _MOST_ROUNDS * round_size(state.tangent)
    return rounds[-1].is_within(0) or (stuck and rounds[-1].is_within(1)) or spent


def _error(logs: Array) -> float:
    """Their root mean square, about the median if there are enough. A wild run counts as no more than a rejection."""
    centre = np.median(logs) if logs.size > 8 else 0
    return float(np.sqrt(np.mean(np.clip(logs - centre, -3, 3) ** 2))) if logs.size else 3.0


def _logs(state: Chain, start: int, end: int) -> tuple[Indices, Array]:
    """The candidates among these rows, and the logarithms of their real density over the surrogate's."""
    rows = start + np.flatnonzero(np.isfinite(state.runs.predicted[start:end]))
    return rows, (state.runs.predicted[rows] - np.sum(state.residuals[rows] ** 2, axis=1)) / 2


def _closed(state: Chain, error: float, missed: float) -> Chain:
    last = Round(start=state.knots, end=len(state.residuals), tried=state.tried, error=error, missed=missed)
    state = replace(state, rounds=(*state.rounds, last), tried=0)
    # The error of a few runs says little.
    return (
        replace(state, first_in_use=_first_to_use(state.rounds))
        if 2 * last.tried >= round_size(state.tangent)
        else state
    )


def _in_use(state: Chain) -> tuple[Round, ...]:
    return state.rounds[state.first_in_use :]


def _first_to_use(rounds: tuple[Round, ...]) -> int:
    """Back from the last, as far as they had settled or were nearly as good as the best of them."""
    first = len(rounds) - 1
    while first:
        before, least = rounds[first - 1], min(each.error for each in rounds[first:])
        is_as_good = before.error < 1.2 * least and before.missed < 1.2 * rounds[first].missed
        if not (before.is_within(0) or is_as_good or (before.is_within(1) and before.error < 2 * least)):
            break
        first -= 1
    return first


def _candidates(state: Chain) -> tuple[Indices, Array]:
    """The rows that may become draws, and their weights. One with a weight of 1 or more is sure to be kept."""
    rows, weights = [np.empty(0, dtype=np.int64)], [np.empty(0)]
    for each in _in_use(state):
        own, logs = _logs(state, each.start, each.end)
        level = np.quantile(logs, 0.75) if logs.size > 8 else 0.0  # a few do not show where the others lie
        rows.append(own)
        weights.append(np.exp(np.clip(logs - level + _DEAD_ZONE, -700, np.log(_HEAVIEST))))
    return np.concatenate(rows), np.concatenate(weights)


def _thinned(state: Chain, rows: Indices, weights: Array) -> Indices:
    """Rejection by systematic sampling along the forecasts, so that chance does not decide how many reach a tail."""
    if state.forecasts is None or not rows.size:
        return rows
    low, high = 0.0, 1.0
    for _ in range(50):  # where there are runs to spare, fewer weights are cut off at 1
        middle = (low + high) / 2
        low, high = (middle, high) if np.minimum(middle * weights, 1).sum() < state.count else (low, middle)
    values = (
        state.forecasts[rows] if state.forecasts.size else np.sum(state.residuals[rows] ** 2, axis=1)[:, None]
    )
    ranks = np.argsort(np.argsort(values, axis=0, kind="stable"), axis=0) - (rows.size - 1) / 2
    order = np.argsort(ranks @ np.where(ranks[:, 0] @ ranks < 0, -1, 1), kind="stable")
    marks = np.floor(np.cumsum(np.minimum(high * weights[order], 1)) + 0.5)
    return rows[order[np.diff(marks, prepend=0) > 0]][: state.count]


def _planned(state: Chain) -> Chain:
    if state.out.ids.size or not (state.learning or state.tried or _missing(state)):
        return state
    tangent, before = state.tangent, state.surrogate
    rng = stream(tangent.seed, state.issued - FIRST_ID, purpose=0xD2)
    surrogate = _surrogate(state) if before is None or len(state.residuals) > state.knots else before
    cold, hot = _walked(state, surrogate, rng)
    pool = cold.reshape(-1, tangent.point.size)
    if before and state.tried:
        logs = _logs(state, state.knots, len(state.residuals))[1]
        gains = before.potential(tangent, pool)[0] - surrogate.potential(tangent, pool)[0]
        state = _closed(
            state, _error(logs), float(np.mean(gains > (np.median(logs) if logs.size else 0) + _TOO_LOW))
        )
        learning = (
            state.learning
            and not _is_done_learning(state)
            and state.runs_left > 1.2 * _missing(state) + _ROUND
        )
        state = replace(state, learning=learning)
        while (
            _missing(state) > state.runs_left
            and state.first_in_use
            and state.rounds[state.first_in_use - 1].is_within(1)
        ):
            state = replace(state, first_in_use=state.first_in_use - 1)
    state = replace(
        state, knots=len(state.residuals), surrogate=surrogate, walkers=np.vstack([hot[-1], cold[-1]])
    )

    size = (
        max(round_size(tangent), int(_GROWTH * state.knots), tangent.width)
        if state.learning
        else _missing(state)
    )
    size = int(min(size, _LARGEST_ROUND, state.runs_left if state.runs_left >= 1 else size))
    teaching = state.learning and surrogate.spline and state.runs_left >= size + state.count
    hot = rng.permutation(np.unique(hot.reshape(-1, tangent.point.size), axis=0))[
        : round(_HOT_SHARE * size) * bool(teaching)
    ]
    features = surrogate.features(pool)
    forecasts = features.shape[1] - tangent.point.size
    weights = np.r_[
        np.full(tangent.point.size, 1 / tangent.point.size), np.full(forecasts, 5 / max(forecasts, 1))
    ]
    points = pool[herded(features, weights, size - len(hot))]
    predicted = np.append(2 * surrogate.potential(tangent, points)[0], np.full(len(hot), np.nan))
    out = Points(state.issued + np.arange(predicted.size), np.vstack([points, hot]), predicted)
    return replace(state, out=out, issued=state.issued + predicted.size)


def _missing(state: Chain) -> int:
    """How many more runs the draws will take, as far as they are worth it."""
    kept, tried = np.minimum(_candidates(state)[1], 1).sum(), sum(each.tried for each in _in_use(state))
    if kept >= state.count - 0.5:
        return 0
    allowed = (
        _MOST_ROUNDS * round_size(state.tangent) + _MOST_RUNS_A_DRAW * state.count - (state.issued - FIRST_ID)
    )
    return max(min(int(1.1 * (state.count - kept) * tried / max(kept, 1)) + 2, allowed), 0)


def _walked(state: Chain, surrogate: Surrogate, rng: np.random.Generator) -> tuple[Array, Array]:
    """(times, walkers, d) places of the cold walkers, and of the hot."""
    tangent, cold = state.tangent, _COLD_WALKERS // (2 if len(state.residuals) > _MANY_KNOTS else 1)
    heats = np.repeat([_HOT, 1], [_HOT_WALKERS, cold])
    walkers = tangent.linear_draws(heats.size, rng) if state.walkers is None else state.walkers[: heats.size]
    places = walked(lambda at: surrogate.potential(tangent, at), tangent.box, walkers, heats, rng)
    return places[:, _HOT_WALKERS:], places[:, :_HOT_WALKERS]


def _surrogate(state: Chain) -> Surrogate:
    tangent, size = state.tangent, state.tangent.point.size
    if len(state.residuals) < 2 * (size + 1) or state.forecasts is None:
        inside = tangent.patterns @ tangent.residual
        return Surrogate(
            spline=None, inside=inside, outside=float(tangent.residual @ tangent.residual - inside @ inside)
        )
    misfits = np.sum(state.residuals**2, axis=1)
    excess = np.maximum(misfits - min(tangent.least_misfit, misfits.min()), 0)
    usual = max(_HOT * (size + 4), float(np.quantile(excess, 0.25)))
    doubts = 1 + (excess / usual) ** 2
    rows = np.flatnonzero(doubts < 1e6)  # a run that blew up would bend the spline everywhere
    if rows.size > _MOST_KNOTS:  # the early runs lie thickest in the middle
        rows = rows[np.argsort(doubts[rows] / (1 + rows), kind="stable")[:_MOST_KNOTS]]
    changes, doubts = state.residuals[rows] - tangent.residual, doubts[rows]
    _, sizes, components = svd(changes / np.sqrt(doubts)[:, None])
    components = components[: np.clip(np.sum(sizes > 1e-3 * np.sqrt(rows.size)), 1, _MOST_COMPONENTS)]
    values = np.column_stack([changes @ components.T, _tamed(state.forecasts[rows])])
    shape = (
        state.surrogate.spline.shape
        if state.surrogate and state.surrogate.spline
        else Shape(stretch=np.eye(size))
    )
    inside = components @ tangent.residual
    return Surrogate(
        spline=fitted(state.runs.points[rows], values, len(components), doubts, shape),
        inside=inside,
        outside=float(tangent.residual @ tangent.residual - inside @ inside),
    )


def _tamed(forecasts: Array) -> Array:
    """Smooth functions of those that are finite in every run and vary, in which no run stands far out."""
    forecasts = forecasts[:, np.isfinite(forecasts).all(axis=0)]
    low, middle, high = np.quantile(forecasts, [0.1, 0.5, 0.9], axis=0).reshape(3, -1)
    return np.arcsinh((forecasts - middle)[:, high > low] / (high - low)[high > low])
