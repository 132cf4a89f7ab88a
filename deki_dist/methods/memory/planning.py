"""What to run next: trials, which may lower the loss, and probes, which improve the model.

One worker makes a trial when that promises more than probing has lately yielded per run, and otherwise a few
probes. Several workers do both at once: trials at several radii, and probes around the trial points, so that
the Jacobian is fresh where the method is about to be.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.memory import convergence, probes
from deki_dist.methods.memory.box import BoxedSteps
from deki_dist.methods.memory.convergence import Progress
from deki_dist.methods.memory.frame import Frame
from deki_dist.methods.memory.queries import Answers, Plan, Queries, Role
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.steps import Step, Steps
from deki_dist.methods.memory.surrogate import Beliefs, Surrogate, fit, fits
from deki_dist.methods.memory.survey import INNER_SHARE
from deki_dist.methods.memory.trust import Trust

#: The lengths of further trials in one batch, relative to the first. Lengths closer than `_DISTINCT` count as one.
_RADII, _DISTINCT = (0.3, 3, 0.1, 0.55, 1.7, 0.03, 10, 0.75, 0.18, 1.3, 0.42, 5, 0.01, 30, 0.003), 0.1
#: A batch has a further trial for this many workers.
_WORKERS_A_TRIAL = 12
#: Once S Sᵀ takes this many multiplications, a step costs too much to spend on a single trial.
_COSTLY = 5e9
#: Between two trials come probes for this share of the runs remembered, since each then changes the model less. But a
#: third of the unknowns is enough to keep the Jacobian up to date.
_SHARE_OF_MEMORY, _SHARE_OF_UNKNOWNS = 1 / 8, 1 / 3
#: While directions are unexplored, there are at least this many probes before the first trial, and between later ones.
_FIRST_PROBES, _FEWEST_PROBES = 8, 3
#: A trial follows a trial if the Jacobian's uncertainty costs less than this share of its gain, it promises this
#: share of what the last cycle gave per run, and fewer than this many have been rejected in a row.
_ENCORE_DOUBT, _ENCORE_RATE, _ENCORE_REJECTIONS = 0.2, 0.5, 3
#: A trial is not worth a run if it promises less than this share of a negligible gain.
_WORTH_A_RUN = 0.1
#: A trial is corrected up to this often, by up to this share of its length, if that promises this share of its gain.
_MOST_CORRECTIONS, _CORRECTION_LENGTH, _CORRECTION_GAIN = 3, 0.5, 0.2
#: At a wall, only one in this many batches has probes.
_BATCHES_AT_WALL = 4
#: Asynchronous work: a trial that is slow is overtaken by another once this share of the workers has reported probes.
_OVERTAKING = 0.7


@dataclass(frozen=True, kw_only=True)
class Cycle:
    """A cycle is some probes and the trials that follow them."""

    tried: bool = False  # whether any trial has been made on a model
    probed: int = 0  # probes since the last trial
    unused: int = 0  # asynchronous work: probes answered since a trial was last sent out
    runs: int = 0  # runs in this cycle
    loss: float = 0.0  # the loss at its start

    def counted(self, answers: Answers, *, surveying: bool) -> "Cycle":
        tried = bool(answers.trials.any()) and not surveying
        probed = int(np.sum(answers.succeeded & answers.asked.having(Role.PROBE, Role.OUTER, Role.CHECK)))
        return replace(
            self,
            tried=self.tried or tried,
            probed=probed + (0 if tried else self.probed),
            unused=self.unused + probed,
            runs=self.runs + len(answers),
        )


@dataclass(frozen=True, kw_only=True)
class Planner:
    """One step's view. `step` is the best move within the trust radius. If `fixed`, no batch exceeds the width."""

    frame: Frame
    runs: RunTree
    beliefs: Beliefs
    trust: Trust
    progress: Progress
    steps: BoxedSteps
    step: Step
    fallbacks: Iterator[Step] | None  # at a wall, further trials
    model: Surrogate
    negligible: float
    fixed: bool
    rng: np.random.Generator

    def fill(self, plan: Plan, cycle: Cycle) -> Cycle:
        """Add the next batch to `plan`."""
        size, width, model = self.frame.unknowns, self.frame.width, self.model
        cycle = replace(cycle, unused=0)
        wanted = self._probes_per_trial(cycle)
        if (anchors := self._add_correction(plan)) and width == 1:
            return cycle
        if not anchors and self._is_check_due(cycle, wanted):
            self._add_checks(plan)
            return replace(cycle, runs=0, loss=self.runs.loss)

        known = len(self.runs) > size and self.step.doubt < _ENCORE_DOUBT and self.step.gain > self.negligible
        if self.fallbacks and known and self.trust.crashed % _BATCHES_AT_WALL:
            for trial in self._trials(width):  # it is the wall that is unknown, and not the Jacobian
                plan.add(Role.TRIAL, trial.move, note=trial.gain)
            return cycle

        costly = len(model.directions) * model.directions.size > _COSTLY
        if cycle.probed == 0 and not costly and self._deserves_encore(cycle):
            wanted = 0
        elif cycle.probed == 0 or not cycle.tried:
            cycle = replace(cycle, runs=0, loss=self.runs.loss)
        owed = wanted - cycle.probed
        if self.step.gain < _WORTH_A_RUN * self.negligible:
            due, rows = False, max(wanted, 1)
        elif costly or width > 1:
            due, rows = not self.fixed or owed < width, wanted
        else:
            due = owed <= wanted // 5
            rows = 1 if due else owed
        rows = min(width * max(1, round(rows / width)), max(self.frame.capacity // 4, width))
        rows = width if self.fixed else rows

        for trial in self._trials(max(1 + width // _WORKERS_A_TRIAL, width // (size + 1))) if due else []:
            anchors.append((plan.add(Role.TRIAL, trial.move, note=trial.gain), trial.length))
        hopeful = self.trust.rejected + self.trust.crashed == 0 or 2 * size < width
        for anchor, away in [*(anchors if hopeful else []), (self.runs.centre_id, 0.0)]:
            self._add_probes(plan, min(rows - len(plan), size), anchor, away)
        return cycle

    def top_up(self, plan: Plan, cycle: Cycle, out: Queries, slots: int) -> Cycle:
        """Asynchronous work: add to the queries that are still `out`, until there are `slots` or no more are of use."""
        size, model, wanted = self.frame.unknowns, self.model, self._probes_per_trial(cycle)
        trials = out[out.having(Role.TRIAL, Role.CORRECTION)]
        anchors = self._add_correction(plan)
        if not (anchors or out.having(Role.CHECK).any()) and self._is_check_due(cycle, wanted):
            self._add_checks(plan)
        elif not anchors and self.step.gain >= _WORTH_A_RUN * self.negligible:
            overtaking = cycle.unused >= max(wanted, min(_OVERTAKING * slots, size))
            encore = cycle.tried and cycle.probed == 0 and self.step.doubt < _ENCORE_DOUBT
            if overtaking or (not len(trials) and (cycle.unused >= wanted or encore or not len(out))):
                for trial in self._trials(1 + slots // _WORKERS_A_TRIAL):
                    anchors.append((plan.add(Role.TRIAL, trial.move, note=trial.gain), trial.length))
                cycle = replace(cycle, unused=0)
        if len(trials) and not anchors:
            latest = int(np.argmax(trials.anchors == trials.anchors[-1]))
            if trials.notes[latest] > 0 and trials.anchors[latest] == self.runs.centre_id:
                anchors = [(int(trials.ids[latest]), model.length(trials.points[latest] - model.point))]
        hopeful = self.trust.rejected + self.trust.crashed == 0 and anchors
        anchor, away = anchors[0] if hopeful else (self.runs.centre_id, 0.0)
        probing = out[out.having(Role.PROBE)]
        moves = (
            plan.move_of(*ids) for ids in zip(probing.ids.tolist(), probing.anchors.tolist(), strict=True)
        )
        count = min(slots - len(out) - len(plan), size - len(probing), self.frame.capacity // 4)
        self._add_probes(plan, count, anchor, away, [move for move in moves if move is not None])
        return cycle

    def _add_probes(
        self, plan: Plan, count: int, anchor: int, away: float, out: Sequence[Array] = ()
    ) -> None:
        if count > 0:
            directions = probes.draw(self.model, count, self.rng, away, out)
            lengths = probes.lengths(self.model, directions, self.trust.stretch)
            for direction, length in zip(directions, lengths, strict=True):
                plan.add(Role.PROBE, length * direction, anchor)

    def _probes_per_trial(self, cycle: Cycle) -> int:
        known, size = len(self.runs) - 2, self.frame.unknowns  # one edge only checks a line
        count = max(min(int(_SHARE_OF_MEMORY * known), math.ceil(_SHARE_OF_UNKNOWNS * size)), 1)
        if known < size:
            return min(
                max(count, _FEWEST_PROBES if cycle.tried else _FIRST_PROBES), size - known + cycle.probed
            )
        return count

    def _deserves_encore(self, cycle: Cycle) -> bool:
        loss = self.runs.loss
        if not cycle.runs or cycle.loss <= 0 or loss <= 0 or self.step.gain < _WORTH_A_RUN * self.negligible:
            return False
        rate = math.log(cycle.loss / loss) / cycle.runs
        promised = -math.log(max(1 - self.step.gain / loss, 1e-12))
        sound = self.step.doubt < _ENCORE_DOUBT and self.trust.rejected < _ENCORE_REJECTIONS
        return sound and promised > _ENCORE_RATE * rate

    def _trials(self, count: int) -> list[Step]:
        trials = [self.step]
        if self.fallbacks:
            further = itertools.islice(self.fallbacks, max(count, self.frame.width // 2) - 1)
            return trials + list(itertools.takewhile(lambda step: step.gain > self.negligible, further))
        for share in _RADII:
            if len(trials) >= count:
                break
            other = self.steps.within(share * self.step.length)
            if other.gain > 0 and all(
                abs(other.length - each.length) > _DISTINCT * each.length for each in trials
            ):
                trials.append(other)
        return trials

    def _add_correction(self, plan: Plan) -> list[tuple[int, float]]:
        """Add the shortest move from the rejected trial that fits the data again, if the model expects it to win."""
        trust, runs = self.trust, self.runs
        place = None if trust.stray is None else runs.find(trust.stray)
        if place is None or trust.stray_move is None or trust.corrections >= _MOST_CORRECTIONS:
            return []
        if not fits(runs.misfit, runs.residuals.shape[1]):
            return []
        there = fit(runs.rooted_at(place), self.beliefs)[0]
        radius = _CORRECTION_LENGTH * there.length(trust.stray_move)
        move = Steps(replace(there, point=np.zeros(there.point.size)), radius).within(radius).move
        change, variance = there.predict(move)
        loss = (np.sum((there.residual + change) ** 2) + variance + np.sum((there.point + move) ** 2)) / 2
        if loss > runs.loss - _CORRECTION_GAIN * trust.stray_gain:
            return []
        return [
            (plan.add(Role.CORRECTION, move, trust.stray, trust.stray_gain), there.length(trust.stray_move))
        ]

    def _is_check_due(self, cycle: Cycle, probes_a_cycle: int) -> bool:
        """A check of few unknowns is as good as any probes. Otherwise it waits until probing has stopped paying."""
        progress, size = self.progress, self.frame.unknowns
        if (
            self.step.gain > self.negligible
            or progress.unchecked == 0
            or not (cycle.tried or cycle.probed >= probes_a_cycle)
        ):
            return False
        if size <= convergence.CHECKS:
            return True
        explored = len(self.runs) > size and progress.unchecked > size
        rested = progress.unchecked >= max(2 * convergence.CHECKS, probes_a_cycle)
        return rested and (explored or progress.stagnant >= probes_a_cycle)

    def _add_checks(self, plan: Plan) -> None:
        directions = convergence.check_directions(self.model, self.rng)
        lengths = probes.lengths(self.model, directions, self.trust.stretch)
        first, *_ = (
            plan.add(Role.CHECK, length * each, note=length)
            for each, length in zip(directions, lengths, strict=True)
        )
        # While no run is redundant, only a line can show the noise.
        if len(self.runs) <= self.frame.unknowns:
            plan.add(Role.INNER, INNER_SHARE * lengths[0] * directions[0], note=first)
