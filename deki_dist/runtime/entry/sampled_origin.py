"""What a new calibration takes from the folder of a sample."""

from dataclasses import replace

import numpy as np

from deki_dist.analysis.forecasts import FEWEST_DRAWS, Ranges
from deki_dist.arrays import Array, Indices
from deki_dist.errors import InputError
from deki_dist.problem.names import how_other
from deki_dist.problem.outcomes import PriorOutputs
from deki_dist.problem.problem import Problem
from deki_dist.runtime.coordination.earlier_runs import most_runs, placed, prior_fingerprint, sampled_runs
from deki_dist.runtime.coordination.stage import scored
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.description import Description
from deki_dist.store.origin import Origin
from deki_dist.store.sets import KeptSets, sampled_rows

_NOT_FOR_FIELDS = "The fit of a field starts afresh, so it did not use the sample's runs."


def sampled_origin(
    problem: Problem, folder: CalibrationFolder, places: Indices, *, accept_model_change: bool
) -> Origin:
    """`places` has each output's place among the sample's, or −1."""
    kept = KeptSets.read(folder)
    by_row, tried = sampled_rows(folder)
    description = folder.description()
    if list(description.names) != list(problem.prior.names):
        raise InputError(
            f"{folder.path} holds a sample of {how_other(description.names, problem.prior.names)}, so its runs cannot "
            "be reused. List the parameters as its parameters.csv does, or go without reuse."
        )
    if not by_row:
        raise InputError(
            f"No run in {folder.path} has given outputs yet, so there is nothing to reuse. Repeat the sample first."
        )
    parameters = kept.parameters[list(by_row)]
    outputs = np.where(places >= 0, np.array(list(by_row.values()))[:, places], np.nan)
    origin = _with_runs(problem, parameters, outputs, description)
    is_own = kept.drawn_from == prior_fingerprint(problem.fingerprint()) and not kept.is_narrowed
    if is_own and len(outputs) >= FEWEST_DRAWS and (places >= 0).any():
        ranges = Ranges.of_draws(outputs)
        counts = np.sum(~np.isnan(outputs), axis=0)
        lacking = tried - int(counts[counts >= FEWEST_DRAWS].min(initial=len(outputs)))
        known = PriorOutputs(
            lower=ranges.lower,
            median=ranges.median,
            upper=ranges.upper,
            draws=len(outputs),
            tried=tried,
            lacking=lacking,
        )
        origin = replace(origin, prior_outputs=known)

    if origin.points is not None and origin.outputs is not None:
        misfits = _misfits(problem, origin.outputs) + np.sum(origin.points**2, axis=1)
        best = int(np.argmin(misfits))
        point, expected = origin.points[[best]], origin.outputs[[best]]
        row = next(at for at, each in enumerate(outputs) if np.array_equal(each, expected[0], equal_nan=True))
        repeated = parameters[row] if origin.parameters is None else origin.parameters[best]
    elif origin.prior_outputs:
        # A repeat only renews one of the origin's runs. With none of those, it is a check and stays out of the fit.
        size, row = problem.prior.axes().size, int(np.argsort(_misfits(problem, outputs))[0])
        origin = replace(origin, points=np.empty((0, size)), outputs=outputs[:0])
        point, expected, repeated = np.zeros((1, size)), outputs[[row]], parameters[row]
    else:
        return replace(origin, remarks=origin.remarks or (_NOT_FOR_FIELDS,))
    return (
        origin if accept_model_change else replace(origin, given=point, expected=expected, repeated=repeated)
    )


def at_places(known: PriorOutputs, places: Indices) -> PriorOutputs:
    lower, median, upper = (
        np.where(places >= 0, each[places], np.nan) for each in (known.lower, known.median, known.upper)
    )
    return replace(known, lower=lower, median=median, upper=upper)


def _with_runs(problem: Problem, parameters: Array, outputs: Array, description: Description) -> Origin:
    """The closest runs, unless the fit keeps to fewer axes than the prior has.

    The draws of a field have detail off those axes. A fit that followed them there would take several times the runs.
    """
    prior, misfits = problem.prior, _misfits(problem, outputs)
    if np.isnan(misfits).all():
        return Origin(
            remarks=("The sample lacks outputs that are now fitted, so the fit could not use its runs.",)
        )
    if prior.axes().size < prior.size:
        return Origin()
    rows = np.argsort(misfits)[: min(most_runs(description, prior), int(np.sum(~np.isnan(misfits))))][::-1]
    runs = sampled_runs(parameters[rows], outputs[rows], prior, description).within(
        prior, problem.constraints
    )
    if not len(runs.points):
        return Origin(
            remarks=("No run of the sample lies within this prior, so the fit could not use them.",)
        )
    origin = placed(runs, prior)
    return origin if origin.on_axes else Origin()


def _misfits(problem: Problem, outputs: Array) -> Array:
    return np.sum(scored(problem.scoring, outputs, singly=True) ** 2, axis=1)
