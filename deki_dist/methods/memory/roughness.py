"""Measuring noise and jumps, which the surrogate cannot tell from curvature.

Both tests rest on one fact: what a smooth model does beyond a straight line shrinks with the square of the length.

A *line* is three runs in one direction from the current point. Its deviation from a parabola is the noise.

A *bisection* begins when rejected trials have become much shorter, and yet fall short of their promise by as much as
before. It cuts the last of them into pieces, keeps the piece over which the loss rises most, and cuts that again. On a
smooth model the rise soon shrinks with the piece. If it survives, it is a jump. Two opposite lines then tell whether
such jumps are everywhere, which is noise, or in one place, which is a wall: one wall can cross only one of them.
"""

from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.methods.memory import probes
from deki_dist.methods.memory.queries import INNER_SHARE, Answers, Plan, Role, unchanged
from deki_dist.methods.memory.surrogate import FAINT, FIRST_CURVATURE, Beliefs, Surrogate

#: The noise is judged by this many of the latest lines.
_LINES = 3
#: A line shows noise if its deviation from a parabola is at least this share of that from a straight line.
_UNBENT = 0.2
#: A shortfall or a rise has shrunk once it is below this share of what it was.
_SHRUNK = 0.35
#: One that has not shrunk is suspect after the length has fallen by the first factor, and a jump after the second.
_SUSPECT, _CERTAIN = 3.0, 250.0
#: A jump is at least this many times the error that is known.
STANDS_OUT = 6.0
#: A bisection makes at most this many cuts at once.
_MOST_CUTS = 15


@dataclass(frozen=True)
class Bracket:
    """The two ends of the piece that holds the rise."""

    points: Array
    residuals: Array
    rise: float  # the largest that a piece has had
    share: float = 1.0  # of the trial's length

    @property
    def is_jump(self) -> bool:
        return self.share < 1 / _CERTAIN

    @property
    def jump(self) -> Array:
        return self.residuals[1] - self.residuals[0]


@dataclass(frozen=True)
class Suspicion:
    """A rejected trial that later ones are compared with, and the bisection, if one is under way."""

    length: float = 0.0
    shortfall: float = 0.0
    bracket: Bracket | None = None
    noise: float = 0.0  # a size of noise that lines are to look for


def deviation(values: Array, places: Array) -> float:
    """The noise in one run that would explain the highest divided difference of values at these places on a line."""
    weights = 1 / np.prod(places[:, None] - places + np.eye(places.size), axis=1)
    return float(np.linalg.norm(weights @ (values - values[0])) / np.linalg.norm(weights))


def after_lines(beliefs: Beliefs, answers: Answers) -> Beliefs:
    asked, places = answers.asked, np.array([0, 1, INNER_SHARE, INNER_SHARE**2])
    for outer in np.flatnonzero(asked.having(Role.OUTER)):
        rows = [outer, *np.flatnonzero(asked.having(Role.INNER) & (asked.notes == asked.ids[outer]))]
        if answers.succeeded[rows].sum() == 3 and (anchor := answers.anchor_of(outer)):
            values = np.vstack([anchor[1], answers.residuals[rows]])
            noise, bend = deviation(values, places), deviation(values[:3], places[:3])
            shown = noise if noise > _UNBENT * bend else min(noise, beliefs.noise)
            if unchanged(values[0], values[-1]):  # it is too short to rise above the rounding
                shown = max(shown, beliefs.noise)
            beliefs = replace(beliefs, deviations=(*beliefs.deviations, shown)[-_LINES:])
    return beliefs


def add_lines(plan: Plan, model: Surrogate, noise: float, rng: np.random.Generator) -> None:
    """Two opposite lines, as long as probes would be under a little more than this noise."""
    share = noise / (np.linalg.norm(model.residual) + 1e-100)
    if not FAINT < share < 2:  # any noise is part of the residual
        return
    direction = probes.draw(model, 1, rng)
    length = probes.lengths(replace(model, error=2 * noise, curvature=FIRST_CURVATURE), direction, 1.0)[0]
    for sign in (1, -1):
        plan.add_line(sign * length * direction[0], 2)


def after_trials(
    suspicion: Suspicion, answers: Answers, bad: Mask, model: Surrogate, least: float
) -> Suspicion:
    """A trial is suspect if it raised the loss, and fell short of its promise by `least` or more."""
    for row in np.flatnonzero(answers.trials & ~bad):
        (point, residual, loss), there = answers.origin(row), answers.asked.points[row]
        length, rise = model.length(there - point), float(answers.losses[row] - loss)
        if suspicion.bracket or rise < 0 or (shortfall := rise + float(answers.asked.notes[row])) < least:
            continue
        if shortfall < _SHRUNK * suspicion.shortfall or length > suspicion.length:
            suspicion = replace(suspicion, length=length, shortfall=shortfall)
        elif length < suspicion.length / _SUSPECT:
            ends = np.array([point, there]), np.array([residual, answers.residuals[row]])
            suspicion = Suspicion(bracket=Bracket(*ends, rise))
    return suspicion


def add_cuts(plan: Plan, bracket: Bracket, centre: Array, room: int) -> None:
    for share in np.linspace(0, 1, np.clip(room, 1, _MOST_CUTS) + 2)[1:-1]:
        plan.add(Role.CUT, np.array([1 - share, share]) @ bracket.points - centre, note=share)


def after_cuts(suspicion: Suspicion, answers: Answers, error: float) -> Suspicion:
    cuts, bracket = answers.asked.having(Role.CUT), suspicion.bracket
    if bracket is None or not cuts.any():
        return suspicion
    if not (cuts := cuts & answers.succeeded).any():
        return Suspicion()
    points = np.vstack([bracket.points[0], answers.asked.points[cuts], bracket.points[1]])
    residuals = np.vstack([bracket.residuals[0], answers.residuals[cuts], bracket.residuals[1]])
    rises = np.diff(np.sum(residuals**2, axis=1) + np.sum(points**2, axis=1)) / 2
    piece = int(np.argmax(rises))
    audible = np.linalg.norm(residuals[piece + 1] - residuals[piece]) > STANDS_OUT * error
    if not (audible and rises[piece] > _SHRUNK * bracket.rise):
        return Suspicion(noise=error)
    share = bracket.share * np.diff([0, *answers.asked.notes[cuts], 1])[piece]
    ends, rise = [piece, piece + 1], max(float(rises[piece]), bracket.rise)
    return Suspicion(bracket=Bracket(points[ends], residuals[ends], rise, float(share)))
