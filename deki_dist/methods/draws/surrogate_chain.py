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
from deki_dist.methods.draws import rounds
from deki_dist.methods.draws.herding import herded
from deki_dist.methods.draws.rounds import Grade, Round
from deki_dist.methods.draws.sampler import Harvest, Points, Sampler, Tangent, summary
from deki_dist.methods.draws.surrogate import Surrogate, surrogate_of
from deki_dist.methods.draws.swarm import walked
from deki_dist.methods.method import Batch, Info, stream

#: The ids of its own runs begin here, beyond those of any randomised fit.
FIRST_ID = 2**24
#: A round has this many runs and this many more for each unknown, or this share of all so far.
_ROUND, _ROUND_PER_UNKNOWN, _GROWTH = 16, 6, 0.25
#: But it has at most this many, which is a small part of what the walkers offer.
_LARGEST_ROUND = 400
#: It learns from at most this many rounds' worth of runs, and then takes at most this many runs for each draw.
_MOST_ROUNDS, _MOST_RUNS_A_DRAW = 16, 8
#: This share of a round is drawn at this temperature, to teach the surrogate the tails. Those runs are no draws.
_HOT_SHARE, _HOT = 0.3, 4.0
#: There are so many cold walkers, or half as many once there are so many runs; and so many hot ones.
_COLD_WALKERS, _MANY_RUNS, _HOT_WALKERS = 512, 300, 64
#: In spreading the points evenly, the forecasts together count this many times as much as the coordinates.
_FORECASTS_FIRST = 5.0


@dataclass(frozen=True, kw_only=True)
class Chain:
    tangent: Tangent
    count: int
    runs_left: float
    issued: int = 0
    out: Points
    runs: Points
    residuals: Array  # of `runs`
    forecasts: Array  # likewise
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
        """It asks for nothing until it is `extended`, and can meanwhile be `shown` the runs of another sampler."""
        none, empty = Points.none(tangent.point.size), np.empty((0, tangent.residual.size))
        return Chain(
            tangent=tangent,
            count=count,
            runs_left=runs,
            out=none,
            runs=none,
            residuals=empty,
            forecasts=empty,
        )

    def shown(self, state: Chain, runs: Points, batch: Batch) -> Chain:
        good = batch.succeeded
        forecasts = (batch.queries[:, :0] if batch.forecasts is None else batch.forecasts)[good]
        return replace(
            state,
            runs=state.runs + runs[good],
            residuals=np.vstack([state.residuals, batch.residuals[good]]),
            forecasts=np.vstack([state.forecasts, forecasts]) if len(state.forecasts) else forecasts,
            runs_left=state.runs_left - good.size,
        )

    def extended(self, state: Chain, count: int, runs: float) -> Chain:
        learning = state.learning or (runs > max(state.runs_left, count) and _would_learn_more(state))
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
        if state.tried:  # a round that was cut short
            state = _closed(state, state.rounds[-1].missed if state.rounds else 0.0)
        used, (rows, weights) = state.rounds[state.first_in_use :], _candidates(state)
        if not rows.size:
            return Harvest(ids=rows, points=state.runs.points[:0], dropped=0, trust="")
        values = (
            state.forecasts[rows]
            if state.forecasts.size
            else np.sum(state.residuals[rows] ** 2, axis=1)[:, None]
        )
        draws = state.runs[np.sort(rows[rounds.thinned(weights, values, state.count)])]
        tried = [each.tried for each in used]
        error, missed = np.average([(each.error, each.missed) for each in used], axis=0, weights=tried)
        doubt = None
        if error > Grade.BELIEVED.value[0]:
            doubt = "The surrogate behind the draws did not foretell their runs, so their tails may be off."
        elif missed > Grade.BELIEVED.value[1]:
            doubt = (
                "The draws were still finding new parts of the posterior, so their ranges may be too narrow."
            )
        return Harvest(
            ids=draws.ids,
            points=draws.points,
            dropped=sum(tried) - draws.ids.size,
            lost=round(draws.ids.size * (sum(tried) / rows.size - 1)),
            trust="The first runs showed a curved posterior or a bound, so the draws come from Markov chains on a "
            "surrogate of the simulator. Each was then run, and kept or rejected so as to correct the surrogate, "
            f"whose χ² was typically off by {2 * error:.1g}, and which had missed {missed:.0%} of the posterior.",
            doubt=doubt,
            out_of_runs=_would_learn_more(state),
        )


def round_size(tangent: Tangent) -> int:
    return _ROUND + _ROUND_PER_UNKNOWN * tangent.point.size


def _would_learn_more(state: Chain) -> bool:
    return state.issued < _MOST_ROUNDS * round_size(state.tangent) and not rounds.has_learnt(state.rounds)


def _logs(state: Chain, start: int, end: int | None = None) -> tuple[Indices, Array]:
    """The candidates among these rows, and their log weights."""
    rows = start + np.flatnonzero(np.isfinite(state.runs.predicted[start:end]))
    return rows, (state.runs.predicted[rows] - np.sum(state.residuals[rows] ** 2, axis=1)) / 2


def _closed(state: Chain, missed: float) -> Chain:
    error = rounds.error_of(_logs(state, state.knots)[1])
    last = Round(start=state.knots, end=len(state.residuals), tried=state.tried, error=error, missed=missed)
    state = replace(state, rounds=(*state.rounds, last), tried=0)
    if 2 * last.tried < round_size(state.tangent):  # the error of a few runs says little
        return state
    return replace(state, first_in_use=rounds.first_to_use(state.rounds))


def _candidates(state: Chain) -> tuple[Indices, Array]:
    """The rows that may become draws, and their weights."""
    rows, weights = [np.empty(0, dtype=np.int64)], [np.empty(0)]
    for each in state.rounds[state.first_in_use :]:
        own, logs = _logs(state, each.start, each.end)
        rows.append(own)
        weights.append(rounds.weights_of(logs))
    return np.concatenate(rows), np.concatenate(weights)


def _missing(state: Chain) -> int:
    """How many more runs the draws will take, as far as they are worth it."""
    if (kept := np.minimum(_candidates(state)[1], 1).sum()) >= state.count - 0.5:
        return 0
    tried = sum(each.tried for each in state.rounds[state.first_in_use :])
    allowed = _MOST_ROUNDS * round_size(state.tangent) + _MOST_RUNS_A_DRAW * state.count - state.issued
    return max(min(int(1.1 * (state.count - kept) * tried / max(kept, 1)) + 2, allowed), 0)


def _planned(state: Chain) -> Chain:
    if state.out.ids.size or not (state.learning or state.tried or _missing(state)):
        return state
    tangent, before = state.tangent, state.surrogate
    rng, surrogate = stream(tangent.seed, state.issued, purpose=0xD2), before
    if surrogate is None or len(state.residuals) > state.knots:
        surrogate = surrogate_of(tangent, state.runs.points, state.residuals, state.forecasts, before)
    heats = np.repeat(
        [_HOT, 1], [_HOT_WALKERS, _COLD_WALKERS // (2 if len(state.residuals) > _MANY_RUNS else 1)]
    )
    walkers = tangent.linear_draws(heats.size, rng) if state.walkers is None else state.walkers[: heats.size]
    places = walked(surrogate.landscape(tangent), tangent.box, walkers, heats, rng)
    cold, hot = (places[:, chosen].reshape(-1, tangent.point.size) for chosen in (heats == 1, heats > 1))
    if before and state.tried:
        state = _judged(state, before.potential(tangent, cold)[0] - surrogate.potential(tangent, cold)[0])
    state = replace(state, knots=len(state.residuals), surrogate=surrogate, walkers=places[-1])
    return _proposing(state, surrogate, cold, rng.permutation(np.unique(hot, axis=0)))


def _judged(state: Chain, gains: Array) -> Chain:
    """`gains` says by how much the new surrogate's log density exceeds the old one's, at draws from the new."""
    logs = _logs(state, state.knots)[1]
    state = _closed(state, float(np.mean(gains > (np.median(logs) if logs.size else 0) + rounds.TOO_LOW)))
    can_afford = state.runs_left > 1.2 * _missing(state) + _ROUND
    state = replace(state, learning=state.learning and can_afford and _would_learn_more(state))
    while _missing(state) > state.runs_left and (first := state.first_in_use):
        if not state.rounds[first - 1].is_(Grade.USABLE):
            break
        state = replace(state, first_in_use=first - 1)
    return state


def _proposing(state: Chain, surrogate: Surrogate, cold: Array, hot: Array) -> Chain:
    tangent, unknowns = state.tangent, state.tangent.point.size
    size = (
        max(round_size(tangent), int(_GROWTH * state.knots), tangent.width)
        if state.learning
        else _missing(state)
    )
    size = int(min(size, _LARGEST_ROUND, state.runs_left if state.runs_left >= 1 else size))
    teaching = state.learning and surrogate.spline and state.runs_left >= size + state.count
    hot, forecasts = hot[: round(_HOT_SHARE * size) if teaching else 0], surrogate.forecasts(cold)
    count = forecasts.shape[1]
    weights = np.repeat([1 / unknowns, _FORECASTS_FIRST / max(count, 1)], [unknowns, count])
    points = cold[herded(np.column_stack([cold, forecasts]), weights, size - len(hot))]
    predicted = np.append(2 * surrogate.potential(tangent, points)[0], np.full(len(hot), np.nan))
    out = Points(FIRST_ID + state.issued + np.arange(predicted.size), np.vstack([points, hot]), predicted)
    return replace(state, out=out, issued=state.issued + predicted.size)
