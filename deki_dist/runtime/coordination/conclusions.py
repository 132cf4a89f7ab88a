"""What an inversion has found so far, in the user's units."""

from dataclasses import replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.algebra import svd
from deki_dist.methods.linearisation import Linearisation
from deki_dist.methods.several_starts import RIVAL
from deki_dist.problem.findings import Draws, Findings, LinearFit, LinearOutputs, Minimum, Sensitivity
from deki_dist.runtime.coordination.inversion import INCOMPLETE, Inversion
from deki_dist.store.description import field_images, field_spreads
from deki_dist.store.diagnosis import diagnose
from deki_dist.store.observed import Observed
from deki_dist.store.result import Result
from deki_dist.store.snapshot import Snapshot
from deki_dist.store.uncertainty import Uncertainty, summarise

#: Fewer draws than this say less about a parameter's range than the linearisation does.
_FEWEST_DRAWS = 10
#: The draws fit badly if their median χ² exceeds the estimate's by this many times what a posterior draw's does, plus
#: this.
_POOR_FIT, _LEEWAY = 2.5, 5.0


def estimate_of(inversion: Inversion) -> Snapshot | None:
    """The estimate alone, which is quick to make."""
    if (estimate := inversion.estimate) is None:
        return None
    problem, scoring = inversion.problem, inversion.scoring
    parameters, whitened = inversion.coordinates.to_user(estimate.point), scoring.residuals(estimate.outputs)
    fitted, residuals = problem.fitted, np.zeros(problem.fitted.size)
    plain = (estimate.outputs[fitted] - problem.observations[fitted]) / scoring.sd[fitted]
    residuals[fitted] = np.where(whitened == 0, 0, plain)  # a met inequality has no residual
    return Snapshot(
        parameters=parameters,
        outputs=estimate.outputs,
        residuals=residuals,
        loss=estimate.loss,
        misfit=float(whitened @ whitened),
        phi=scoring.phi(estimate.outputs),
        fields=field_images(problem, parameters),
        uncertainty=None,
        scoring=(saved := scoring.saved()) or None,
        noise_sd=scoring.sd if saved else None,
    )


def conclusions_of(inversion: Inversion, runs: int) -> Snapshot | None:
    """The estimate with its uncertainty, its draws and its warnings. `runs` counts all that were made."""
    if (snapshot := estimate_of(inversion)) is None:
        return None
    tangent = inversion.linearisation()
    fit = inversion.linear_fit(tangent)
    (draws, doubts), minima = _draws(inversion, runs, snapshot.misfit), _minima(inversion)
    uncertainty, hindrances = _uncertainty(inversion, draws), _hindrances(inversion)
    diagnosis = diagnose(
        inversion.scoring, fit, at_rest=inversion.verdict is not None, uncertainty=uncertainty
    )
    return replace(
        snapshot,
        uncertainty=uncertainty,
        remarks=(
            *inversion.origin.remarks,
            *hindrances,
            *_left_out(inversion),
            *diagnosis,
            *_rivals(minima),
            *doubts,
        ),
        hindered=bool(hindrances),
        linear_outputs=_linear_outputs(tangent, inversion.fit.outputs(), fit) if tangent else None,
        draws=draws,
        minima=minima,
        field_spreads=field_spreads(inversion.problem, draws.parameters) if draws else {},
    )


def result_of(inversion: Inversion, snapshot: Snapshot, **course: Any) -> Result:
    problem = inversion.problem
    return snapshot.result(
        Observed.of(problem), names=problem.prior.names, method=inversion.method.name, **course
    )


def findings_of(inversion: Inversion, snapshot: Snapshot) -> Findings:
    sensitivity, embed = None, inversion.coordinates.axes.embed
    if tangent := inversion.linearisation():
        directions, slopes = tangent.jacobian(inversion.fit.outputs())
        sensitivity = Sensitivity(
            point=embed(tangent.point), directions=embed(directions), slopes=slopes, explored=tangent.explored
        )
    return Findings(
        parameters=snapshot.parameters,
        outputs=snapshot.outputs,
        noise_sd=inversion.scoring.sd,
        draws=snapshot.draws,
        sensitivity=sensitivity,
    )


def _uncertainty(inversion: Inversion, draws: Draws | None) -> Uncertainty | None:
    if not (posterior := inversion.method.posterior(inversion.fit.state)):
        return None
    linear = summarise(
        inversion.problem.prior, inversion.coordinates.posterior(posterior), inversion.setup.seed
    )
    if draws is None or len(draws) < _FEWEST_DRAWS:
        return linear
    lower, upper = np.quantile(draws.parameters, [0.05, 0.95], axis=0, method="weibull")
    return replace(
        linear, sd=(draws.parameters - draws.parameters[0]).std(axis=0, ddof=1), lower=lower, upper=upper
    )


def _linear_outputs(tangent: Linearisation, outputs: dict[int, Array], fit: LinearFit) -> LinearOutputs:
    with np.errstate(invalid="ignore", over="ignore"):
        slopes, position = tangent.response(outputs)
        turn, values, _ = svd(np.transpose(np.linalg.qr(fit.response.T, mode="r")), full_matrices=True)
        left = 1 / np.sqrt(1 + np.pad(values, (0, len(turn) - values.size)) ** 2)
        return LinearOutputs(
            prior_mean=fit.outputs - position @ slopes,
            prior_sd=np.linalg.norm(slopes, axis=0),
            sd=np.linalg.norm((turn * left).T @ slopes, axis=0),
        )


def _hindrances(inversion: Inversion) -> list[str]:
    if not inversion.fitting or inversion.verdict == "converged":
        return []
    cause = inversion.fitting.hindrance(inversion.fit.state, stalled=bool(inversion.verdict))
    return [cause] if cause else []


def _left_out(inversion: Inversion) -> list[str]:
    if not (inversion.verdict and (left_out := inversion.coordinates.axes.left_out) > INCOMPLETE):
        return []
    return [
        f"The fit leaves out a field's finest modes, with {left_out:.1%} of its prior variance, "
        "so the loss may not be the very least. Posterior draws include them."
    ]


def _minima(inversion: Inversion) -> tuple[Minimum, ...]:
    found = []
    for run_id, point, starts, at_rest in (
        inversion.fitting.minima(inversion.fit.state) if inversion.fitting else ()
    ):
        misfit = float(np.sum(inversion.scoring.residuals(inversion.fit.kept[run_id].outputs) ** 2))
        parameters, loss = inversion.coordinates.to_user(point), (misfit + float(point @ point)) / 2
        found.append(Minimum(parameters=parameters, loss=loss, misfit=misfit, starts=starts, at_rest=at_rest))
    return tuple(found)


def _rivals(minima: tuple[Minimum, ...]) -> list[str]:
    losses = [
        f"{other.loss:.4g}" for other in minima[1:] if other.at_rest and other.loss < minima[0].loss + RIVAL
    ]
    if not losses:
        return []
    return [
        f"Other minima fit about as well: their losses are {', '.join(losses)}, and the best is "
        f"{minima[0].loss:.4g}. Ranges and draws describe the best one alone, so they are too narrow. "
        "To see another, calibrate with it as the start."
    ]


def _draws(inversion: Inversion, runs: int, misfit: float) -> tuple[Draws | None, list[str]]:
    stage, order, sampler = inversion.drawing, inversion.order, inversion.sampler
    if stage is None or order is None:
        return None, []
    harvest, seed = sampler.harvest(stage.state), inversion.setup.seed
    ids, doubts = harvest.ids.tolist(), [harvest.doubt] if harvest.doubt else []
    if len(ids) < order.count:
        remedy = (
            "Resume with a larger --max-runs or --max-time."
            if stage.queries
            else "The other candidates failed or would not fit."
        )
        doubts.append(
            f"There are only {len(ids)} of the {order.count} posterior draws that were asked for. {remedy}"
        )
    if not ids:
        return None, doubts[-1:]
    outputs = np.array([stage.kept[run_id].outputs for run_id in ids])
    pairs = zip(harvest.points, ids, strict=True)
    draws = Draws(
        parameters=np.array(
            [inversion.coordinates.draw_to_user(at, seed, sampler.draw_of(i)) for at, i in pairs]
        ),
        outputs=outputs,
        misfit=np.array([np.sum(inversion.scoring.residuals(row) ** 2) for row in outputs]),
        asked=order.count,
        dropped=harvest.dropped,
        runs=runs - order.fit_runs,
        trust=harvest.trust,
    )
    if harvest.dropped > len(ids):
        doubts.append(
            f"Most candidates for the posterior draws were dropped: {harvest.dropped}, against "
            f"{len(ids)} kept. They failed or could not be made to fit, so the ranges may be too narrow."
        )
    expected = misfit + stage.state.tangent.freedom
    if (median := float(np.median(draws.misfit))) > misfit + _POOR_FIT * (expected - misfit) + _LEEWAY:
        doubts.append(
            f"The posterior draws fit the data badly: their median χ² is {median:.4g}, where about "
            f"{expected:.4g} is expected. "
            "Their ranges may be too wide."
            + (" Resume with a larger --max-runs or --max-time." if stage.queries else "")
        )
    return draws, doubts
