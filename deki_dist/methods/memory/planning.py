"""What to run next: trials, which may lower the loss, and probes, which improve the model.

One worker makes trials for as long as they pay, and a few probes when they do not. Several workers do both at once:
trials at several radii, and probes around the trial points, so that the Jacobian is fresh where the method will be.
Many workers check the first trial point too, once the end is near, so that the check takes no round of its own.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.memory import convergence, probes, trust
from deki_dist.methods.memory.box import BoxedSteps
from deki_dist.methods.memory.queries import Plan, Role
from deki_dist.methods.memory.state import MemoryState
from deki_dist.methods.memory.steps import Step, Steps
from deki_dist.methods.memory.surrogate import Surrogate
from deki_dist.methods.memory.walls import Sliding
from deki_dist.methods.remembering import WIDE

#: The lengths of further trials in one batch, relative to the first. Lengths closer than `_DISTINCT` count as one.
_RADII, _DISTINCT = (3, 0.3, 0.1, 0.55, 1.7, 0.03, 10, 0.75, 0.18, 1.3, 0.42, 5, 0.01, 30, 0.003), 0.1
#: A batch has a further trial for this many workers.
_WORKERS_A_TRIAL = 12
#: Once S Sᵀ takes this many multiplications, a step costs too much to spend on a single trial.
_COSTLY = 5e9
#: Between two trials come probes for this share of the runs remembered, since each then changes the model less. But a
#: third of the unknowns is enough to keep the Jacobian up to date.
_SHARE_OF_MEMORY, _SHARE_OF_UNKNOWNS = 1 / 8, 1 / 3
#: While directions are unexplored, there are at least this many probes before the first trial, and between later ones.
_FIRST_PROBES, _FEWEST_PROBES = 8, 3
#: With so few unknowns, the whole Jacobian is measured before the first trial, which otherwise often leads to another
#: minimum. After that, trials follow each other until this many in a row are rejected.
_FEW_UNKNOWNS, _MOST_REJECTIONS = 50, 3
#: With more, the Jacobian's uncertainty must also cost less than this share of a trial's gain, and the trial must
#: promise this share of what the last cycle gave per run.
_ENCORE_DOUBT, _ENCORE_RATE = 0.2, 0.5
#: A trial is not worth a run if it promises less than this share of a negligible gain.
_WORTH_A_RUN = 0.1
#: Asynchronous work: a trial that is slow is overtaken by another once this share of the workers has reported probes.
_OVERTAKING = 0.7


class Planner:
    """One step's view. It finds the best move within the trust radius, and along any wall that is in its way."""

    def __init__(
        self, state: MemoryState, model: Surrogate, tolerance: float, rng: np.random.Generator
    ) -> None:
        self._state, self._rng, self._size = state, rng, state.frame.unknowns
        self.model, self.tolerance, self._negligible = model, tolerance, convergence.negligible(tolerance)
        box, walls, radius = state.frame.box, state.walls, trust.radius(state.trust, model)
        unboxed = Steps(model, radius)
        self.steps = BoxedSteps(unboxed, box)
        self._step, suspected = self.steps.within(radius), walls.suspected and walls.bad.any()
        sliding = Sliding(walls, unboxed, box, radius, tolerance, rng) if suspected else None
        self.walls = sliding.walls if sliding else replace(walls, in_the_way=False)
        self._sliding = sliding if self.walls.in_the_way else None
        self._explored = len(state.runs) > self._size

    @cached_property
    def leap(self) -> Step:
        """The best move with no trust radius."""
        return self.steps.within(np.inf)

    def fill(self, plan: Plan, slots: int | None, *, fixed: bool) -> convergence.Cycle:
        """Add the next batch to `plan`. For asynchronous work, add to the queries that are out, up to `slots`."""
        state, model, size, width = self._state, self.model, self._size, self._state.frame.width
        out, cycle, wanted = state.queries, state.cycle, self._probes_per_trial()
        flying, new_cycle = out[out.having(Role.TRIAL)], replace(cycle, runs=0, loss=state.runs.loss)
        if checking := not out.having(Role.CHECK).any() and self._is_check_due(wanted):
            self._add_checks(plan)
            if slots is None:
                return new_cycle

        costly = len(model.directions) * model.directions.size > _COSTLY
        if cycle.probed == 0 and not costly and self._deserves_encore():
            wanted = 0
        elif cycle.probed == 0 or not cycle.tried:
            cycle = new_cycle
        owed, rows = wanted - cycle.probed, wanted
        if checking or not self._is_trial_of_use():
            due, rows = False, max(wanted, 1)
        elif len(flying):
            due = cycle.probed >= max(wanted, min(_OVERTAKING * width, size))
        elif (costly or width > 1) and not len(out):
            due = not fixed or owed < width
        else:
            due = owed <= (wanted // 5 if size > _FEW_UNKNOWNS else 0)
            rows = 1 if due else owed
        rows = min(width * max(1, round(rows / width)), max(state.frame.capacity // 4, width))
        rows = slots - len(out) if slots is not None else width if fixed else rows

        anchors = []
        if due and self._sliding:
            rows = self._add_slides(plan, self._sliding, rows)
        elif due:
            anchors = self._add_trials(plan)
        elif len(flying) and flying.anchors[-1] == state.runs.centre_id:
            anchors = [(int(flying.ids[-1]), model.length(flying.points[-1] - model.point))]
        hopeful = state.trust.rejected + state.trust.crashed == 0 or 2 * size < width
        anchors = [*(anchors if hopeful else []), (state.runs.centre_id, 0.0)]
        may_check = slots is None or (due and not out.having(Role.CHECK).any())
        if may_check and width >= WIDE and self._is_near_the_end():
            self._add_checks(plan, anchors[0][0])
        useful = min(size + state.frame.spares - out.having(Role.PROBE).sum(), size)
        for anchor, away in anchors if slots is None else anchors[:1]:
            self.add_probes(plan, min(rows - len(plan), useful), anchor, away)
        return replace(cycle, probed=0) if due else cycle

    def _is_trial_of_use(self) -> bool:
        """A step that the radius holds to almost no gain is still tried, since nothing else lets the radius grow."""
        if self._step.gain >= _WORTH_A_RUN * self._negligible:
            return True
        return not self._sliding and self.leap.gain > convergence.NEAR * self.tolerance

    def _probes_per_trial(self) -> int:
        size, cycle = self._size, self._state.cycle
        known = len(self._state.runs) - 2  # one edge only checks a line
        count = max(min(int(_SHARE_OF_MEMORY * known), math.ceil(_SHARE_OF_UNKNOWNS * size)), 1)
        fewest = size if size <= _FEW_UNKNOWNS else _FEWEST_PROBES if cycle.tried else _FIRST_PROBES
        return min(max(count, fewest), size - known + cycle.probed) if known < size else count

    def _deserves_encore(self) -> bool:
        loss, cycle, rejected = self._state.runs.loss, self._state.cycle, self._state.trust.rejected
        if self._step.gain < _WORTH_A_RUN * self._negligible or rejected >= _MOST_REJECTIONS:
            return False
        if self._explored and (self._size <= _FEW_UNKNOWNS or self._sliding):
            return cycle.tried and not (self._sliding and rejected)
        if not cycle.runs or cycle.loss <= 0 or loss <= 0:
            return False
        promised = -math.log(max(1 - self._step.gain / loss, 1e-12))
        return (
            self._step.doubt < _ENCORE_DOUBT
            and promised > _ENCORE_RATE * math.log(cycle.loss / loss) / cycle.runs
        )

    def _add_trials(self, plan: Plan) -> list[tuple[int, float]]:
        """Gives the id and the length of each."""
        width, trials = self._state.frame.width, [self._step]
        for share in _RADII:
            if len(trials) >= max(1 + width // _WORKERS_A_TRIAL, width // (self._size + 1)):
                break
            factor = 1 / share if self._state.trust.rejected else share
            other = self.steps.within(factor * self._step.length)
            if other.gain > 0 and all(abs(other.length / each.length - 1) > _DISTINCT for each in trials):
                trials.append(other)
        return [(plan.add(Role.TRIAL, trial.move, note=trial.gain), trial.length) for trial in trials]

    def _add_slides(self, plan: Plan, sliding: Sliding, rows: int) -> int:
        """Gives the rows to fill with probes as well: none, if it is only the wall that is unknown."""
        rejected = self._state.trust.rejected > 0
        sure, width = self._explored and not rejected, self._state.frame.width
        count = max(min(rows, width if sure else width // 2, self._size + 1), 1)
        sliding.add_trials(
            plan, count, rejected=rejected and sliding.step.gain > _WORTH_A_RUN * self._negligible
        )
        return 0 if sure else rows

    def add_probes(self, plan: Plan, count: int, anchor: int | None = None, away: float = np.inf) -> None:
        """By default they measure the Jacobian at the current point afresh."""
        if count > 0:
            directions = probes.draw(self.model, count, self._rng, away)
            explored = min((len(self._state.runs) + count) / self._size, 1)
            for _, move in self._scaled(directions, 0.0 if self._sliding else explored * self._step.length):
                plan.add(Role.PROBE, move, anchor)

    def _scaled(self, directions: Array, step: float = 0.0) -> list[tuple[float, Array]]:
        """Each direction's factor and probe, which points away from any wall."""
        lengths = probes.lengths(self.model, directions, self._state.trust.stretch, step)
        signs = np.where(directions @ self._sliding.shape.normal > 0, -1, 1) if self._sliding else 1
        return list(zip(lengths, directions * (signs * lengths)[:, None], strict=True))

    def _is_near_the_end(self) -> bool:
        may_end = self._state.cycle.tried and not self._sliding
        return may_end and self.leap.gain <= convergence.NEAR * self.tolerance

    def _is_check_due(self, probes_a_cycle: int) -> bool:
        """A check of few unknowns is as good as any probes. Otherwise it waits until probing has stopped paying."""
        progress, cycle, gain = self._state.progress, self._state.cycle, self._step.gain
        ready = progress.unchecked > 0 and (cycle.tried or cycle.probed >= probes_a_cycle)
        if not ready or gain > max(self._negligible, self.model.loss_error):
            return False
        if self._size <= convergence.CHECKS and gain <= self._negligible:
            return True
        renewed = self._explored and progress.unchecked > self._size
        rested = progress.unchecked >= max(2 * convergence.CHECKS, probes_a_cycle)
        return rested and (renewed or progress.stagnant >= probes_a_cycle)

    def _add_checks(self, plan: Plan, anchor: int | None = None) -> None:
        """A line goes with them if noise may be what keeps them from passing."""
        for length, move in self._scaled(convergence.check_directions(self.model, self._rng)):
            plan.add(Role.CHECK, move, anchor, length)
        noisy = self.model.loss_error > _WORTH_A_RUN * self._negligible
        if noisy or self._state.progress.overlooked < np.inf:
            plan.add_line(self._scaled(probes.draw(self.model, 1, self._rng))[0][1], 2)
