"""Sliding along a wall, beyond which the simulator fails or a measured jump raises the loss.

Each run near a wall tells only which side it is on. So every trial is put where that is in most doubt, on the wall as
`wall_shapes.py` estimates it, and halves what is unknown. There are three kinds:

- an ordinary trial goes to the best point behind the wall;
- a *tilt* goes to where the best point would be if the wall were tilted as it yet may be, while that is worth more;
- once neither promises anything, a *push* goes a little beyond the wall, with two *sidesteps* just behind it. Pushes
  that fail, beside sidesteps that do not, prove that the wall is what keeps the loss from falling.

Runs also fail by chance. Then far fewer than half of these trials fail, and the wall is forgotten.
"""

from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.methods.memory import wall_shapes
from deki_dist.methods.memory.box import Box, BoxedSteps
from deki_dist.methods.memory.convergence import check_directions
from deki_dist.methods.memory.queries import Answers, Plan, Role
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.steps import Step, Steps

#: A bad trial adds 1 to the evidence for a wall, up to the first number, and a good one takes the second away.
_MOST_EVIDENCE, _GOOD_TRIAL = 8.0, 0.7
#: It takes this many bad trials to suspect a wall, and this many failed pushes to prove it. Each probe that failed
#: with no wall in sight adds one to both, up to the third number.
_TO_SUSPECT, _TO_PROVE, _MOST_CHANCE = 2, 2, 2
#: A wall is placed by up to this many points, or this many numbers. This many runs from before it was met count too.
_MOST_POINTS, _MOST_NUMBERS, _EARLIER = 200, 2**20, 20
#: This many possible tilts tell how much is at stake.
_SAMPLES = 4
#: A push aims at up to this many times the tolerance, and a sidestep is this share of a draw from the posterior.
_PUSH, _SIDESTEP = 2.0, 0.4


@dataclass(frozen=True)
class Walls:
    points: Array  # of the runs since the first bad one
    bad: Mask
    jump: Array | None = None  # how the residual changes across the wall, if that has been measured
    evidence: float = 0.0
    suspected: bool = False
    in_the_way: bool = False  # of the latest step
    pushes: int = 0  # that have failed in a row
    chance: int = 0

    @classmethod
    def none(cls, unknowns: int, chance: int = 0) -> "Walls":
        return cls(np.empty((0, unknowns)), np.empty(0, dtype=bool), chance=chance)

    @classmethod
    def of_jump(cls, ends: Array, jump: Array) -> "Walls":
        return cls(ends, np.array([False, True]), jump, _MOST_EVIDENCE, suspected=True)

    @property
    def proven(self) -> bool:
        return self.pushes >= _TO_PROVE + self.chance

    @property
    def to_blame(self) -> bool:
        measured = self.proven or self.jump is not None or self.evidence > _MOST_EVIDENCE - 2
        return self.in_the_way and measured


def across(jump: Array, residuals: Array, runs: RunTree) -> Mask:
    """The runs whose residual differs from the current one by most of the jump."""
    return (residuals - runs.residuals[runs.root]) @ jump > jump @ jump / 2


def updated(walls: Walls, answers: Answers, bad: Mask, capacity: int) -> Walls:
    asked, size = answers.asked, walls.points.shape[1]
    pushes, aimed = asked.having(Role.PUSH), asked.having(Role.TRIAL, Role.TILT, Role.PUSH)
    chance = min(walls.chance + int(np.sum(bad & answers.probes) * (not walls.suspected)), _MOST_CHANCE)
    clear = answers.trials & walls.suspected  # such a trial may have kept well away
    evidence = walls.evidence + np.sum(bad & aimed) - _GOOD_TRIAL * np.sum(~bad & aimed & ~clear)
    if evidence <= 0 and walls.jump is None:
        return Walls.none(size, chance)
    if not walls.bad.size:
        earlier = answers.before.points[-_EARLIER:]
        walls = replace(walls, points=earlier, bad=np.zeros(len(earlier), dtype=bool))
    latest = slice(-min(_MOST_POINTS, max(capacity // 2, _MOST_NUMBERS // size)), None)
    refuted = (asked.having(Role.PUSH, Role.SIDESTEP) & (pushes != bad)).any()
    return replace(
        walls,
        points=np.vstack([walls.points, asked.points])[latest].copy(),
        bad=np.append(walls.bad, bad)[latest],
        evidence=float(np.clip(evidence, 0, _MOST_EVIDENCE)),
        suspected=walls.suspected or bool(evidence >= _TO_SUSPECT + chance),
        pushes=0 if refuted else walls.pushes + int(pushes.sum()),
        chance=chance,
    )


class Sliding:
    """The trials along a wall. `step` is the best one behind it."""

    def __init__(
        self, walls: Walls, steps: Steps, box: Box, radius: float, tolerance: float, rng: np.random.Generator
    ) -> None:
        self._steps, self._box, self._tolerance, self._rng = steps, box, tolerance, rng
        self.shape, kept = wall_shapes.estimated(walls.points, walls.bad, steps.model, rng)
        self._set_radius(radius)
        in_the_way = not np.array_equal(self.step.move, self._free.move)
        self.walls = replace(walls, points=walls.points[-kept:], bad=walls.bad[-kept:], in_the_way=in_the_way)

    def add_trials(self, plan: Plan, count: int, *, rejected: bool) -> None:
        """After a trial that was `rejected`, the model is in doubt, and the next one is an ordinary trial."""
        best, model, shape = self.step, self._steps.model, self.shape
        onward = self._free.move - best.move
        tilts = [
            shape.onto(self._behind(shape.drawn()).move, onward, 0.0) for _ in range(max(count, _SAMPLES))
        ]
        stakes = np.abs([model.gain(move, bent=True) - model.gain(best.move, bent=True) for move in tilts])
        if rejected or max(best.gain, stakes.mean()) > self._tolerance:
            if rejected or best.gain > stakes.mean() / 2:
                plan.add(Role.TRIAL, best.move, note=best.gain)
            for each in np.argsort(stakes < stakes.mean() / 2, kind="stable")[: max(count - len(plan), 0)]:
                plan.add(Role.TILT, shape.onto(tilts[each], onward, 1 - 1 / count))
        elif self._free.length > self._radius / 2:  # it is the radius that holds them back
            self._set_radius(2 * self._radius)
            self.add_trials(plan, count, rejected=False)
        else:
            share = 1 / max((self._free.gain - best.gain) / (_PUSH * self._tolerance), 1)
            plan.add(Role.PUSH, best.move + (beyond := share * self._rng.uniform(0.5, 1) * onward))
            aside = _SIDESTEP * shape.parallel(check_directions(model, self._rng)[0], onward)
            for sign in (1, -1):
                plan.add(Role.SIDESTEP, best.move - beyond + sign * aside)

    def _set_radius(self, radius: float) -> None:
        self._radius, self._free = radius, BoxedSteps(self._steps, self._box).within(radius)
        self.step = self._behind(self.shape.likeliest)

    def _behind(self, limits: wall_shapes.Limits) -> Step:
        return BoxedSteps(self._steps.inside(*limits), self._box).within(self._radius)
