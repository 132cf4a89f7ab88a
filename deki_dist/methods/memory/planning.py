"""What to run next: trials, which may lower the loss, and probes, which improve the model.

One worker makes a trial when that promises more than probing has lately yielded per run, and otherwise a few
probes. Several workers do both at once: trials at several radii, and probes around the trial points, so that
the Jacobian is fresh where the method is about to be.
"""

import math
from dataclasses import replace

import numpy as np

from deki_dist.methods.memory import convergence, probes, survey
from deki_dist.methods.memory.box import BoxedSteps
from deki_dist.methods.memory.state import CENTRE, MemoryState, Plan, Role
from deki_dist.methods.memory.steps import Step
from deki_dist.methods.memory.surrogate import Surrogate

#: The lengths of further trials in one batch, relative to the first.
_RADII = (0.3, 3, 0.1, 0.55, 1.7, 0.03, 10, 0.75, 0.18, 1.3, 0.42, 5, 0.01, 30, 0.003)
#: Once S Sᵀ takes this many multiplications, a step costs too much to spend on a single trial.
_COSTLY = 5e8


def planned(
    state: MemoryState,
    model: Surrogate,
    steps: BoxedSteps,
    step: Step,
    rng: np.random.Generator,
    *,
    fixed: bool,
) -> MemoryState:
    """`state` with its next batch. If `fixed`, that has at most `state.width` rows."""
    size, width = model.point.size, state.width
    worthwhile = step.gain > 0.03 * convergence.tolerance(state)
    costly = len(model.directions) * model.directions.size > _COSTLY
    wanted = _probes_per_trial(state)
    if state.probed == 0 and not costly and _encore(state, step):
        wanted = 0
    elif state.probed == 0 or not state.tried:
        state = replace(state, cycle_runs=0, cycle_loss=state.loss)
    owed = wanted - state.probed
    if not worthwhile:  # all that is left is to renew the Jacobian before the verdict
        due, rows = (
            False,
            min(max(wanted, size // 2), convergence.sweep(state) - state.idle % convergence.sweep(state)),
        )
    elif costly or width > 1:
        due, rows = not fixed or owed < width, wanted
    else:
        due = owed <= wanted // 5
        rows = 1 if due else owed
    rows = width if fixed else min(width * max(1, round(rows / width)), max(state.capacity // 4, width))

    plan = Plan(state)
    trials = _trials(steps, step, max(1 + width // 12, width // (size + 1))) if due else []
    for trial in trials:
        plan.add(Role.TRIAL, trial.move, note=trial.gain)
    if _noise_in_doubt(state, worthwhile) and (width > 2 or not trials):
        survey.add_line(plan, probes.draw(state, model, 1, rng)[0])
    hopeful = state.rejected + state.crashed == 0 or 2 * size < width
    for anchor, away in [*enumerate(trial.length for trial in trials if hopeful), (CENTRE, 0.0)]:
        if (count := min(rows - len(plan), size)) > 0:
            for probe in probes.draw(state, model, count, rng, away):
                plan.add(Role.PROBE, probe, anchor)
    return plan.adopted()


def _probes_per_trial(state: MemoryState) -> int:
    """An eighth of the runs remembered, as each probe then changes the model less, but no needless ones."""
    known, size = len(state.points) - 1, state.relevance.size
    count = max(min(known // 8, math.ceil(size / 3)), 1)
    if known < size:
        return min(max(count, 3 if state.tried else 8), size - known + state.probed)
    return count


def _encore(state: MemoryState, step: Step) -> bool:
    """Whether another trial, with no probes first, promises as much per run as the last cycle gave."""
    if not state.cycle_runs or state.cycle_loss <= 0 or state.loss <= 0:
        return False
    rate = math.log(state.cycle_loss / state.loss) / state.cycle_runs
    promised = -math.log(max(1 - step.gain / state.loss, 1e-12))
    return step.doubt < 0.2 and promised > 0.5 * rate and state.rejected < 3


def _trials(steps: BoxedSteps, first: Step, count: int) -> list[Step]:
    trials = [first]
    for share in _RADII:
        if len(trials) >= count:
            break
        other = steps.within(share * first.length)
        if other.gain > 0 and all(abs(other.length - trial.length) > 0.1 * trial.length for trial in trials):
            trials.append(other)
    return trials


def _noise_in_doubt(state: MemoryState, worthwhile: bool) -> bool:
    stuck = not worthwhile or state.rejected >= 3 or state.idle >= convergence.sweep(state)
    return stuck and state.unchecked >= min(convergence.sweep(state), 50)
