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
from deki_dist.findings import Finding, Gravity, Kind, Urge
from deki_dist.methods.memory import laplace
from deki_dist.methods.memory.frame import Frame
from deki_dist.methods.memory.queries import Answers, Role
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.surrogate import ROUND_OFF, Beliefs, Surrogate
from deki_dist.methods.posterior import Posterior

#: With this many checks, the estimate is under a fifth of the truth once in a hundred. Hence the margin.
CHECKS, _MARGIN = 8, 5.0
#: A fit is near its end once it has this many times the tolerance left to gain.
NEAR = 10.0
#: The tolerance is at most this share of the loss. A loss far below 1 means that the stated noise is no yardstick.
_SHARE_OF_LOSS = 0.05
#: Polishing ends at this share of the tolerance, or when a trial no longer cuts the expected gain by this factor.
_POLISHED, _QUICK = 1e-4, 3.0
#: A stall takes a run for each unknown, or a quarter of all runs, up to the first number; and then the second number
#: or two batches more.
LONGEST_SWEEP, _PATIENCE = 200, 20
#: Learning how a wall is tilted takes this many runs for each unknown.
_AT_WALL = 4
#: Noise does no harm if it blurs the loss by less than one posterior sd does, and is under this share of the data's.
_HARMLESS, _FAINT = 0.5, 0.03


@dataclass(frozen=True, kw_only=True)
class Progress:
    marked_loss: float = np.inf  # the loss when it last fell by the tolerance
    runs: int = 0
    stagnant: int = 0  # runs since then
    unchecked: int = 10**9  # runs since the last check
    overlooked: float = np.inf  # the gain that the last check found the model to overlook
    checked_loss: float = np.inf  # the loss at that check
    promise: float = np.inf  # the gain that the model expected at the last step since then
    tested_loss: float = np.inf  # the loss at which a verdict was last put to a test


@dataclass(frozen=True, kw_only=True)
class Cycle:
    """A cycle is some probes and the trials that follow them."""

    tried: bool = False  # whether any trial has been made on a model
    probed: int = 0  # probes answered since a trial was last sent out
    runs: int = 0  # runs in this cycle
    loss: float = 0.0  # the loss at its start

    def counted(self, answers: Answers, *, surveying: bool) -> "Cycle":
        probed = int(np.sum(answers.succeeded & answers.asked.having(Role.PROBE, Role.OUTER, Role.CHECK)))
        tried = self.tried or (bool(answers.trials.any()) and not surveying)
        return replace(self, tried=tried, probed=self.probed + probed, runs=self.runs + len(answers))


def tolerance(setting: float, loss: float) -> float:
    return max(min(setting, _SHARE_OF_LOSS * loss), 1e-24)


def negligible(tolerance: float) -> float:
    """An expected gain below which a check may pass."""
    return tolerance / _MARGIN


def is_poor(misfit: float, observations: int) -> bool:
    """Whether a residual of this norm is far more than noise."""
    return misfit**2 > 3 * observations + 10


def counted(
    progress: Progress, answers: Answers, runs: RunTree, model: Surrogate, tolerance: float
) -> Progress:
    """The progress after these answers, which `runs` and `model` already hold."""
    count = len(answers)
    progress = replace(
        progress,
        runs=progress.runs + count,
        stagnant=progress.stagnant + count,
        unchecked=progress.unchecked + count,
    )
    if model.loss < progress.marked_loss - tolerance - model.loss_error:
        progress = replace(progress, marked_loss=model.loss, stagnant=0)
    # Polishing goes on after a trial that failed, or that gained more than the model thought was left.
    outdone = answers.losses < answers.before.loss - progress.promise
    if (answers.trials & (outdone | ~answers.succeeded)).any():
        progress = replace(progress, promise=np.inf)
    if (checks := answers.asked.having(Role.CHECK)).any():
        anchor, checked_loss = answers.asked.anchors[checks][0], model.loss
        if anchor != answers.before.centre_id:  # a trial, which may have failed
            checked_loss = np.inf if (place := runs.find(anchor)) is None else runs.loss_of(place)
        progress = replace(
            progress,
            unchecked=0,
            overlooked=_overlooked(answers, runs, model),
            checked_loss=checked_loss,
            promise=np.inf,
        )
    if model.loss < progress.checked_loss - tolerance:  # the check was made somewhere else
        return replace(progress, overlooked=np.inf)
    return progress


def gain_left(progress: Progress, promise: float) -> float:
    """By the last check. `promise` is the gain that the model expects with no trust radius."""
    return float(np.sqrt(progress.overlooked) + np.sqrt(max(promise, 0))) ** 2


def has_converged(progress: Progress, promise: float, tolerance: float) -> bool:
    return gain_left(progress, promise) <= negligible(tolerance)


def is_worth_polishing(progress: Progress, model: Surrogate, promise: float, tolerance: float) -> bool:
    return max(_POLISHED * tolerance, model.loss_error) < promise < progress.promise / _QUICK


def has_stalled(progress: Progress, frame: Frame, tolerance: float, *, at_wall: bool) -> bool:
    """A check that came near to passing is worth twice the usual patience."""
    sweep = _AT_WALL * frame.unknowns if at_wall else max(frame.unknowns, progress.runs // 4)
    patience = max(_PATIENCE, 2 * frame.width) * (2 if progress.overlooked < tolerance else 1)
    return progress.stagnant >= min(sweep, LONGEST_SWEEP) + patience


def _is_noisy(beliefs: Beliefs, model: Surrogate, tolerance: float) -> bool:
    """Whether noise has been measured, by more than the survey's one line, that would keep a check from passing."""
    measured = len(beliefs.deviations) > 1 or beliefs.rounding >= beliefs.noise
    audible = model.whitened.any() and model.error > 10 * ROUND_OFF * np.linalg.norm(model.residual)
    return bool(measured and audible and model.loss_error > negligible(tolerance))


def hindrance(
    beliefs: Beliefs, model: Surrogate, setting: float, *, stalled: bool, at_wall: bool
) -> Finding | None:
    if stalled and at_wall:
        return Finding(
            Kind.WALL,
            Gravity.DOUBT,
            "The estimate lies next to parameters at which the simulator fails or its outputs jump, and the fit "
            "would be better beyond them.",
            "Look at the failed runs, or at the model's switches.",
        )
    drowned = model.error**2 > model.relevance.sum()
    if not (_is_noisy(beliefs, model, tolerance(setting, model.loss)) and (stalled or drowned)):
        return None
    noise = f"The simulator's own noise, about {model.error / np.sqrt(model.observations):.2g} of the data's noise sd,"
    if not drowned and model.loss_error < _HARMLESS and model.error**2 < _FAINT**2 * model.observations:
        sentence = f"{noise} blurs the loss by {model.loss_error:.2g}, which is too little to matter."
        return Finding(Kind.SIMULATOR_NOISE, Gravity.NOTE, sentence)
    effect = (
        "is as large as its response to the whole prior"
        if drowned
        else f"blurs the loss by {model.loss_error:.2g}"
    )
    return Finding(
        Kind.SIMULATOR_NOISE,
        Gravity.FAULT if drowned else Gravity.DOUBT,
        f"{noise} {effect}, and hides further gains.",
        "More runs would not help: tighten its solver's tolerances, print more digits, or fix its random seed.",
        (Urge.NO_MORE_RUNS,),
    )


def check_directions(model: Surrogate, rng: np.random.Generator) -> Array:
    return spanning_draws(laplace.posterior(model), CHECKS, rng)


def spanning_draws(posterior: Posterior, count: int, rng: np.random.Generator) -> Array:
    """At most d_u draws from N(0, H⁻¹), made from orthogonal normals so that d_u of them span everything."""
    size = posterior.mean.size
    normals = np.linalg.qr(rng.standard_normal((size, min(size, count))))[0].T * np.sqrt(size)
    normals *= rng.choice([-1.0, 1.0], (len(normals), 1))
    return replace(posterior, mean=np.zeros(size)).transform(normals)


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
