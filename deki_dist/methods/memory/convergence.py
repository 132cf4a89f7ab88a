"""When more runs would not help.

A model that expects no gain may only be out of date, so convergence is put to a test. Let g be the error in the model's
gradient of the loss, and H the Hessian. The gain that the model overlooks is gᵀH⁻¹g / 2. For a direction s drawn from
N(0, H⁻¹), the square of g · s has the mean gᵀH⁻¹g, and one probe measures g · s. So a handful of such *checks* estimate
that gain, however many unknowns there are. With as many checks as unknowns, they renew the Jacobian outright.

The verdict is "converged" if that gain and the one that the model expects are together well below the tolerance. It is
"stalled" if no check passes, and the loss has not fallen by the tolerance for a long while.
"""

from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.memory import laplace
from deki_dist.methods.memory.frame import Frame
from deki_dist.methods.memory.queries import Answers, Role
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.surrogate import ROUND_OFF, Surrogate

#: With this many checks, the estimate is under a fifth of the truth once in a hundred. Hence the margin.
CHECKS, _MARGIN = 8, 5.0
#: The tolerance is at most this share of the loss. A loss far below 1 means that the stated noise is no yardstick.
_SHARE_OF_LOSS = 0.05
#: Polishing ends at this share of the tolerance, or when a trial no longer cuts the expected gain by this factor.
_POLISHED, _QUICK = 1e-4, 3.0
#: A stall takes a run for each unknown, or a quarter of all runs, up to the first number; and then the second number
#: or two batches more.
_LONGEST_SWEEP, _PATIENCE = 200, 20
#: Along a wall every gain takes failed trials, so only this many times the tolerance counts as progress.
_AT_WALL = 4.0


@dataclass(frozen=True, kw_only=True)
class Progress:
    marked_loss: float = np.inf  # the loss when it last fell by the tolerance
    runs: int = 0
    stagnant: int = 0  # runs since then
    walled: bool = False  # whether it has met a wall since then
    unchecked: int = 10**9  # runs since the last check
    overlooked: float = np.inf  # the gain that the last check found the model to overlook
    checked_loss: float = np.inf  # the loss at that check
    promise: float = np.inf  # the gain that the model expected at the last step since then
    coarse: bool = False  # whether its probes have been long enough for roughness that matters
    lines: int = 0  # how many have tested a suspicion of noise
    next_line: int = 0  # the count of runs from which another may
    reopened_loss: float = np.inf  # the loss at which it last began again


def tolerance(setting: float, model: Surrogate) -> float:
    return max(min(setting, _SHARE_OF_LOSS * model.loss), 1e-24)


def negligible(setting: float, model: Surrogate) -> float:
    """An expected gain below which a check may pass."""
    return tolerance(setting, model) / _MARGIN


def counted(
    progress: Progress, answers: Answers, runs: RunTree, model: Surrogate, setting: float, *, at_wall: bool
) -> Progress:
    """The progress after these answers, which `runs` and `model` already hold."""
    count, limit = len(answers), tolerance(setting, model)
    progress = replace(
        progress,
        runs=progress.runs + count,
        stagnant=progress.stagnant + count,
        unchecked=progress.unchecked + count,
    )
    progress = replace(progress, walled=progress.walled or at_wall)
    if model.loss < progress.marked_loss - (_AT_WALL if progress.walled else 1) * limit - model.loss_error:
        progress = replace(progress, marked_loss=model.loss, stagnant=0, walled=at_wall)
    if answers.asked.having(Role.CHECK).any():
        overlooked = _overlooked(answers, runs, model)
        return replace(progress, unchecked=0, overlooked=overlooked, checked_loss=model.loss, promise=np.inf)
    if model.loss < progress.checked_loss - limit:  # the check was made somewhere else
        return replace(progress, overlooked=np.inf)
    return progress


def has_converged(progress: Progress, model: Surrogate, promise: float, setting: float) -> bool:
    """`promise` is the gain that the model expects with no trust radius."""
    return (np.sqrt(progress.overlooked) + np.sqrt(max(promise, 0))) ** 2 <= negligible(setting, model)


def is_worth_polishing(progress: Progress, model: Surrogate, promise: float, setting: float) -> bool:
    least = max(_POLISHED * tolerance(setting, model), model.loss_error)
    return least < promise < progress.promise / _QUICK


def has_stalled(progress: Progress, frame: Frame, times: int = 1) -> bool:
    sweep = min(max(frame.unknowns, 0 if progress.walled else progress.runs // 4), _LONGEST_SWEEP)
    return progress.stagnant >= times * (sweep + max(_PATIENCE, 2 * frame.width))


def is_within_reach(model: Surrogate, promise: float, setting: float) -> bool:
    """Whether a check may soon pass, which is worth twice the usual patience."""
    return promise < tolerance(setting, model) and _MARGIN * model.loss_error < negligible(setting, model)


def hindrance(model: Surrogate, *, stalled: bool, at_wall: bool, setting: float) -> str | None:
    drowned = model.error**2 > model.relevance.sum()
    silent = not model.whitened.any() or model.error <= 10 * ROUND_OFF * np.linalg.norm(model.residual)
    if stalled and at_wall:
        return (
            "The estimate lies next to parameters at which the simulator fails or its outputs jump, and the fit "
            "would be better beyond them. Look at the failed runs, or at the model's switches."
        )
    if model.loss_error < negligible(setting, model) or not (stalled or drowned) or silent:
        return None
    return (
        f"The simulator's own noise, about {model.error / np.sqrt(model.observations):.2g} of the data's noise sd, "
        + (
            "is as large as its response to the whole prior"
            if drowned
            else f"blurs the loss by {model.loss_error:.2g}"
        )
        + ", and hides further gains. More runs would not help: tighten its solver's tolerances, print more digits, "
        "or fix its random seed."
    )


def check_directions(model: Surrogate, rng: np.random.Generator) -> Array:
    """Draws from N(0, H⁻¹), made from orthogonal normals so that d_u of them span everything."""
    size = model.point.size
    normals = np.linalg.qr(rng.standard_normal((size, min(size, CHECKS))))[0].T * np.sqrt(size)
    normals *= rng.choice([-1.0, 1.0], (len(normals), 1))
    return replace(laplace.posterior(model), mean=np.zeros(size)).transform(normals)


def _overlooked(answers: Answers, runs: RunTree, model: Surrogate) -> float:
    """The gain that is still overlooked after these checks, from how the other runs mispredict them."""
    checks = answers.asked[answers.asked.having(Role.CHECK)]
    newer = np.maximum(*(runs.ids[end] for end in runs.edges()))
    rows, edges = np.nonzero(checks.ids[:, None] == newer)
    size = model.point.size
    if 2 * rows.size <= min(size, CHECKS) or (size <= CHECKS and rows.size < size):  # too many have failed
        return np.inf
    columns = model.whitener[:, edges]
    scale = np.linalg.norm(columns, axis=0)
    errors = np.linalg.lstsq(columns / scale, model.whitened @ model.residual)[0] / scale / checks.notes[rows]
    noise = 2 * (model.loss_error / checks.notes[rows]) ** 2
    unchecked_share = max(1 - rows.size / size, 0)
    return float(unchecked_share * np.mean(errors**2) + (1 - unchecked_share) * np.mean(noise)) / 2
