"""What an inversion has found so far, in the user's units."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from deki_dist.analysis import range_findings
from deki_dist.analysis.describing import field_images, field_spreads
from deki_dist.analysis.diagnosis import diagnose
from deki_dist.analysis.forecasts import FEWEST_DRAWS, Outlook
from deki_dist.analysis.learnt import phimlim_of
from deki_dist.analysis.parameter_ranges import summarise
from deki_dist.analysis.verdict import misfit_limit
from deki_dist.findings import Finding, Gravity, Kind, Urge
from deki_dist.methods.several_starts import RIVAL
from deki_dist.problem.outcomes import Conclusions, Draws, Minimum
from deki_dist.report.result import Result
from deki_dist.runtime.coordination import coarse_model
from deki_dist.runtime.coordination.cutting import Cutting
from deki_dist.runtime.coordination.inversion import INCOMPLETE, Inversion
from deki_dist.runtime.coordination.ranges import Slopes
from deki_dist.store.observed import Observed
from deki_dist.store.records import Caller
from deki_dist.store.snapshot import Snapshot
from deki_dist.store.uncertainty import Uncertainty

#: Draws wait if χ² is this many times what the noise explains. Short of that, ranges are at most 1.4 times too narrow.
_GROSS_MISFIT = 2.0
#: The draws of that format gave the parameters' ranges from this many on, and a resume keeps them.
_FEWEST_OF_FORMAT_2 = 10


def estimate_of(inversion: Inversion, caller: Caller) -> Snapshot | None:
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
        caller=caller,
        prior_outputs=inversion.origin.prior_outputs,
        scoring=(saved := scoring.saved()) or None,
        noise_sd=scoring.sd if saved else None,
    )


def objection_to_draws(inversion: Inversion) -> str | None:
    """Why draws around this fit would be a waste of runs, if that is known."""
    if (estimate := inversion.estimate) is None:
        return None
    residuals = inversion.scoring.residuals(estimate.outputs)
    misfit = float(residuals @ residuals)
    if misfit > _GROSS_MISFIT * misfit_limit(residuals.size) and not phimlim_of(inversion.scoring.saved()):
        return "the misfit is far too large for the noise"
    if not inversion.verdict:
        return None
    found = diagnose(inversion.scoring, inversion.linear_fit(inversion.linearisation()), at_rest=True)
    faults = [each.kind for each in (*_hindrances(inversion), *found) if each.gravity is Gravity.FAULT]
    reasons = {
        Kind.MISSED_SIGNAL: "the model has missed the signal",
        Kind.SIMULATOR_NOISE: "the simulator's noise drowns its response",
    }
    return next((reasons[kind] for kind in faults if kind in reasons), None)


def conclusions_of(inversion: Inversion, runs: int, caller: Caller, *, draws_wanted: bool) -> Snapshot | None:
    """The estimate with its uncertainty, its draws and its findings. `runs` counts all that were made."""
    if (snapshot := estimate_of(inversion, caller)) is None or inversion.estimate is None:
        return None
    slopes, minima = Slopes(inversion, inversion.estimate), _minima(inversion)
    draws, doubts = _draws(inversion, runs)
    cutting = Cutting(inversion, inversion.estimate, slopes)
    uncertainty, linear = _uncertainty(inversion, slopes, cutting, draws), cutting.outputs(slopes.outputs())
    outlook = Outlook(
        Observed.of(inversion.problem).with_noise(snapshot.scoring), snapshot.outputs, draws, linear
    )
    found = [
        *(Finding(Kind.REMARK, Gravity.NOTE, remark) for remark in inversion.origin.remarks),
        *range_findings.of_the_prior(inversion.origin.prior_outputs),
        *_hindrances(inversion),
        *_left_out(inversion),
        *coarse_model.findings(inversion.fit),
        *diagnose(
            inversion.scoring,
            inversion.linear_fit(slopes.of_fit),
            at_rest=inversion.verdict is not None,
            uncertainty=uncertainty,
            at_start=inversion.start.found,
            region=inversion.coordinates.whole_region,
        ),
        *cutting.found,
        *(cutting.doubts if draws is None or len(draws) < FEWEST_DRAWS else ()),
        *_rivals(minima),
        *doubts,
        *_of_the_ranges(inversion, slopes, outlook),
    ]
    if uncertainty and inversion.is_regularised:
        names = inversion.problem.prior.names
        found += range_findings.away_from_the_estimate(names, snapshot.parameters, uncertainty, outlook)
    if draws_wanted and not inversion.order and (objection := objection_to_draws(inversion)):
        sentence = f"No posterior draws were made, since {objection}."
        remedy = f"{'Mend' if inversion.verdict else 'Finish'} the fit first, or insist with {{force_draws}}."
        found.append(Finding(Kind.DRAWS_WAIT, Gravity.DOUBT, sentence, remedy, (Urge.NO_DRAWS,)))
    return replace(
        snapshot,
        uncertainty=uncertainty,
        found=tuple(found),
        linear_outputs=linear,
        nearby=slopes.nearby(),
        draws=draws,
        minima=minima,
        field_spreads=field_spreads(inversion.problem, draws.parameters) if draws else {},
    )


def result_of(inversion: Inversion, snapshot: Snapshot, **course: Any) -> Result:
    problem = inversion.problem
    return Result.of(
        snapshot, Observed.of(problem), names=problem.prior.names, method=inversion.method.name, **course
    )


def for_export(inversion: Inversion, snapshot: Snapshot, runs: int) -> Conclusions:
    return Conclusions(
        parameters=snapshot.parameters,
        outputs=snapshot.outputs,
        scoring=snapshot.scoring or {},
        runs=runs,
        draws=snapshot.draws,
        sensitivity=Slopes(inversion, inversion.estimate).sensitivity() if inversion.estimate else None,
    )


def _uncertainty(
    inversion: Inversion, slopes: Slopes, cutting: Cutting, draws: Draws | None
) -> Uncertainty | None:
    if not (posterior := slopes.posterior()):
        return None
    linear = summarise(
        inversion.problem.prior, inversion.coordinates.posterior(posterior), inversion.setup.seed
    )
    linear = cutting.parameters(linear)
    if draws is None or len(draws) < (
        _FEWEST_OF_FORMAT_2 if inversion.origin.has_older_draws else FEWEST_DRAWS
    ):
        return linear
    lower, upper = np.quantile(draws.parameters, [0.05, 0.95], axis=0, method="weibull")
    return replace(
        linear, sd=(draws.parameters - draws.parameters[0]).std(axis=0, ddof=1), lower=lower, upper=upper
    )


def _of_the_ranges(inversion: Inversion, slopes: Slopes, outlook: Outlook) -> Iterator[Finding]:
    yield from range_findings.not_finite(outlook)
    if inversion.fitting:
        needed = 0 if inversion.drawing else inversion.runs_for_ranges
        yield from range_findings.without_range(
            outlook, slopes.measured, needed, at_rest=bool(inversion.verdict)
        )
    if inversion.verdict:
        yield from range_findings.of_the_held_out(outlook)
    if inversion.origin.has_older_draws and inversion.scoring.for_ranges() is not inversion.scoring:
        yield Finding(
            Kind.REGULARISATION,
            Gravity.DOUBT,
            "An older release began these draws and counted the regularisation as data, so the ranges are too narrow.",
            "Calibrate again with {reuse} and {draws}.",
        )


def _hindrances(inversion: Inversion) -> list[Finding]:
    if not inversion.fitting or inversion.verdict == "converged":
        return []
    cause = inversion.fitting.hindrance(inversion.fit.state, stalled=bool(inversion.verdict))
    if cause is None and (prospect := inversion.fitting.prospect(inversion.fit.state)).verdict == "stalled":
        sentence = (
            f"The fit ended with the draws, when a check put its loss about {prospect.gain:.1g} above the least. "
            "That is near enough for them."
        )
        remedy = "To polish the estimate, give the method a smaller tolerance."
        cause = Finding(Kind.STALLED, Gravity.NOTE, sentence, remedy) if inversion.verdict else None
    return [cause] if cause else []


def _left_out(inversion: Inversion) -> Iterator[Finding]:
    if inversion.verdict and (left_out := inversion.coordinates.axes.left_out) > INCOMPLETE:
        yield Finding(
            Kind.STALLED,
            Gravity.DOUBT,
            f"The fit leaves out a field's finest modes, with {left_out:.1%} of its prior variance, "
            "so the loss may not be the very least. Posterior draws include them.",
        )


def _minima(inversion: Inversion) -> tuple[Minimum, ...]:
    found: list[Minimum] = []
    for run_id, point, starts, at_rest in (
        inversion.fitting.minima(inversion.fit.state) if inversion.fitting else ()
    ):
        misfit = float(np.sum(inversion.scoring.residuals(inversion.fit.kept[run_id].outputs) ** 2))
        parameters, loss = inversion.coordinates.to_user(point), (misfit + float(point @ point)) / 2
        at_rest |= not found and bool(inversion.verdict)  # the best search may have ended with the draws
        found.append(Minimum(parameters=parameters, loss=loss, misfit=misfit, starts=starts, at_rest=at_rest))
    return tuple(found)


def _rivals(minima: tuple[Minimum, ...]) -> Iterator[Finding]:
    losses = [
        f"{other.loss:.4g}" for other in minima[1:] if other.at_rest and other.loss < minima[0].loss + RIVAL
    ]
    if losses:
        yield Finding(
            Kind.OTHER_MINIMA,
            Gravity.DOUBT,
            f"Other minima fit about as well: their losses are {', '.join(losses)}, and the best is "
            f"{minima[0].loss:.4g}. Ranges and draws describe the best one alone, so they are too narrow.",
            "To see another, calibrate with it as the {start}.",
        )


def _draws(inversion: Inversion, runs: int) -> tuple[Draws | None, list[Finding]]:
    stage, order, sampler = inversion.drawing, inversion.order, inversion.sampler
    if stage is None or order is None:
        return None, []
    harvest, seed, cut_short = sampler.harvest(stage.state), inversion.setup.seed, bool(stage.queries)
    found = list(range_findings.of_the_count(harvest.ids.size, order.count, cut_short=cut_short))
    if not (ids := harvest.ids.tolist()):
        return None, found
    outputs = np.array([stage.kept[run_id].outputs for run_id in ids])
    pairs = zip(harvest.points, ids, strict=True)
    draws = Draws(
        parameters=np.array(
            [inversion.coordinates.draw_to_user(at, seed, sampler.draw_of(i)) for at, i in pairs]
        ),
        outputs=outputs,
        misfit=np.array([np.sum(inversion.range_scoring.residuals(row) ** 2) for row in outputs]),
        asked=order.count,
        dropped=harvest.dropped,
        runs=runs - order.fit_runs,
        trust=harvest.trust,
        constraints=constraints.texts if (constraints := inversion.problem.constraints) else (),
    )
    tangent, short = stage.state.tangent, cut_short or harvest.out_of_runs
    found += range_findings.of_the_fit(
        draws,
        harvest.dropped if harvest.lost is None else harvest.lost,
        tangent.least_misfit,
        tangent.freedom + 2 * tangent.box.touched(tangent.point),  # each adds an exponential variable
        cut_short=short,
    )
    if harvest.doubt and not any(each.kind is Kind.POOR_DRAWS for each in found):
        remedy = (
            "{Resume} with a larger {max_runs}."
            if short
            else "Treat the ranges as rough, or narrow the prior."
        )
        found.append(
            Finding(Kind.POOR_DRAWS, Gravity.DOUBT, harvest.doubt, remedy, (Urge.MORE_RUNS,) * short)
        )
    return draws, found
