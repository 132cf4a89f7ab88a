"""How far the next trials and probes may go, judged by how the last ones fared.

The trust radius is kept as a move of that length, so that it means the same when the metric changes.

In a thin curved valley, a good move along the floor ends up the wall, and has a higher loss. Shrinking the radius would
make the method crawl. So a rejected trial is first *corrected*: the next trial goes from there back down to the floor,
and the radius is judged by where that ends.
"""

from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.memory.probes import LEAST_CURVATURE
from deki_dist.methods.memory.queries import Answers, Role
from deki_dist.methods.memory.surrogate import Surrogate

#: The radius after a trial, over that trial's length. It grows with the ratio of the gain to the gain expected, most of
#: all when that is within `_EXACT` of 1, for then the simulator is as good as linear.
_GROWTH, _EXACT, _EXACT_GROWTH = ((0.7, 2.5), (0.25, 1.2), (-np.inf, 0.6)), 0.02, 10.0
#: The same after a higher loss, after a blow-up, after a failure that may have been chance, and after another.
_REJECTED, _BLOWN_UP, _FAILED_ONCE, _FAILED = 0.5, 0.1, 0.8, 0.4
#: Probes are shortened by this factor when all of them fail, and lengthened by it when they change no output.
_STRETCH = 4.0
#: At a known wall the radius shrinks only by this factor, since the wall's own estimate turns the next trial.
_AT_WALL = 0.7
#: Two losses differ for certain from this many standard deviations of the simulator's error on.
_BLUR = 2.0


@dataclass(frozen=True, kw_only=True)
class Trust:
    reach: Array | None = None  # a move as long as the trust radius
    rejected: int = 0  # batches of trials in a row that did not lower the loss
    crashed: int = 0  # batches of trials in a row whose runs all failed
    stretch: float = 1.0  # scales the probes
    # The trial just rejected, which a correction may go on from: its id, the gain expected, and its move.
    stray: int | None = None
    stray_gain: float = 0.0
    stray_move: Array | None = None
    corrections: int = 0  # made since the last ordinary trial


def radius(trust: Trust, model: Surrogate) -> float:
    """Before any trial, it allows a unit of length along each direction that has been probed."""
    if trust.reach is None:
        return float(np.sqrt(min(model.directions.shape)))
    # A trial that is shorter than a probe would be lost in the noise.
    gain = np.sqrt(model.relevance.sum() / model.metric.sum())
    probe_length = np.sqrt(model.error / (gain * max(model.curvature, LEAST_CURVATURE)))
    return max(model.length(trust.reach), float(probe_length), 1e-30)


def after_probes(trust: Trust, answers: Answers, error: float, lost: bool) -> Trust:
    """`lost` says that probes fell between two rounded inputs."""
    if answers.trials.all():
        return trust
    if lost:
        return replace(trust, stretch=min(trust.stretch * _STRETCH, 1e12))
    if not answers.sane(error)[~answers.trials].any():
        return replace(trust, stretch=max(trust.stretch / _STRETCH, 1e-12))
    return replace(trust, stretch=max(trust.stretch, min(trust.stretch * _STRETCH, 1)))


def after_trials(trust: Trust, answers: Answers, model: Surrogate, *, at_wall: bool) -> Trust:
    if not (rows := np.flatnonzero(answers.trials)).size:
        return trust
    asked, origins = answers.asked, [answers.origin(row) for row in rows]
    moves = asked.points[rows] - [point for point, _ in origins]
    gains = np.array([loss for _, loss in origins]) - answers.losses[rows]
    shortest = min(moves, key=model.length)
    trust = replace(trust, stray=None, stray_move=None)
    if at_wall and gains.max() <= 0:
        reach = shortest if trust.reach is None else trust.reach
        return replace(trust, reach=_AT_WALL * reach, crashed=trust.crashed + 1)
    if not answers.succeeded[rows].any():
        return replace(
            trust, reach=(_FAILED if trust.crashed else _FAILED_ONCE) * shortest, crashed=trust.crashed + 1
        )

    best = int(np.argmin(answers.losses[rows]))
    row, blur = rows[best], _BLUR * model.loss_error
    gain, expected = gains[best], asked.notes[row]
    if gain < -blur or (gain <= 0 and expected > blur):
        sane, corrected = answers.sane(model.error)[row], asked.roles[row] == Role.CORRECTION
        return replace(
            trust,
            reach=(_REJECTED if sane else _BLOWN_UP) * shortest,
            rejected=trust.rejected + (not corrected),
            crashed=0,
            stray=int(asked.ids[row]) if sane else None,
            stray_gain=float(expected),
            stray_move=moves[best],
            corrections=trust.corrections + 1 if corrected else 0,
        )
    ratio = (gain + blur) / (expected + blur)
    growth = _EXACT_GROWTH if abs(ratio - 1) < _EXACT else next(to for least, to in _GROWTH if ratio > least)
    reach = growth * moves[best]
    if growth > 1 and model.length(reach) < radius(trust, model):
        return replace(trust, rejected=0, crashed=0)
    return replace(trust, reach=reach, rejected=0, crashed=0)
