"""How far the next trials and probes may go, judged by how the last ones fared.

The trust radius is kept as a move of that length, so that it means the same when the metric changes.
"""

from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.methods.memory.probes import LEAST_CURVATURE
from deki_dist.methods.memory.queries import Answers
from deki_dist.methods.memory.surrogate import Surrogate

#: The first radius allows this length along each probed direction, when few have been probed and when all have. The
#: surrogate's wariness then no longer holds a step back, and bold first steps end in worse minima.
_FIRST = (0.2, 0.07)
#: The radius after a trial, over that trial's length. It grows with the ratio of the gain to the gain expected.
_GROWTH = ((0.7, 2.5), (0.25, 1.2), (-np.inf, 0.6))
#: The same after a higher loss, and after a failure.
_REJECTED, _FAILED = 0.5, 0.7
#: Half of the trials along a wall fail by design, so there only this many failures in a row shrink the radius.
_AT_WALL = 5
#: Probes are shortened by this factor when all of them fail, and lengthened by it when they change no output.
_STRETCH = 4.0
#: Two losses differ for certain from this many standard deviations of the simulator's error on.
BLUR = 2.0


@dataclass(frozen=True, kw_only=True)
class Trust:
    reach: Array | None = None  # a move as long as the trust radius
    rejected: int = 0  # batches of trials in a row that did not lower the loss
    crashed: int = 0  # batches of trials in a row whose runs all failed
    stretch: float = 1.0  # scales the probes


def radius(trust: Trust, model: Surrogate) -> float:
    probed = min(model.directions.shape)
    first = float(np.interp(probed, (0, model.point.size), _FIRST) * np.sqrt(probed))
    # A trial that is shorter than a probe would be lost in the noise.
    gain = np.sqrt(model.relevance.sum() / model.metric.sum())
    probe_length = np.sqrt(model.error / (gain * max(model.curvature, LEAST_CURVATURE)))
    return first if trust.reach is None else max(model.length(trust.reach), float(probe_length), 1e-30)


def after_probes(trust: Trust, answers: Answers, error: float, lost: bool) -> Trust:
    """`lost` says that probes fell between two rounded inputs."""
    if not answers.probes.any():
        return trust
    if lost:
        return replace(trust, stretch=min(trust.stretch * _STRETCH, 1e12))
    if not answers.sane(error)[answers.probes].any():
        return replace(trust, stretch=max(trust.stretch / _STRETCH, 1e-12))
    return replace(trust, stretch=max(trust.stretch, min(trust.stretch * _STRETCH, 1)))


def after_trials(trust: Trust, answers: Answers, bad: Mask, model: Surrogate, *, at_wall: bool) -> Trust:
    """`bad` marks the runs that failed or crossed a wall."""
    moves = {n: answers.asked.points[n] - answers.origin(n)[0] for n in np.flatnonzero(answers.trials)}
    if not (rows := sorted(moves, key=lambda row: model.length(moves[row]))):
        return trust
    if not (good := [row for row in rows if not bad[row]]):
        reach = trust.reach if at_wall and trust.crashed + 1 < _AT_WALL else _FAILED * moves[rows[0]]
        return replace(trust, reach=reach, crashed=trust.crashed + 1)

    best, blur = min(good, key=lambda row: answers.losses[row]), BLUR * model.loss_error
    gain, expected = answers.origin(best)[2] - answers.losses[best], answers.asked.notes[best]
    if gain < -blur or (gain <= 0 and expected > blur):
        reach = _REJECTED * moves[good[0]]
        return replace(trust, reach=reach, rejected=trust.rejected + 1, crashed=0)
    ratio = (gain + blur) / (expected + blur)
    growth = next(to for least, to in _GROWTH if ratio > least)
    kept = growth > 1 and growth * model.length(moves[best]) < radius(trust, model)
    return replace(trust, reach=trust.reach if kept else growth * moves[best], rejected=0, crashed=0)
