"""A result's pictures by name, and the leading ones as one figure."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Protocol

import numpy as np
from matplotlib.figure import Figure

from deki_dist.analysis.forecasts import Outlook
from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.problem.outcomes import Draws
from deki_dist.report.parameter_choice import SMALL_ARRAY, field_cells
from deki_dist.report.plots import draws, fields, progress, series
from deki_dist.report.plots.style import Blank, stacked, styled
from deki_dist.store.observed import Observed
from deki_dist.store.records import Step
from deki_dist.store.uncertainty import Uncertainty

Part = Callable[[Blank], Figure | None]
#: Of the linearised samples, so many are drawn.
_MOST_SAMPLES = 300


class Plottable(Protocol):
    """What is drawn of a `Result`."""

    @property
    def names(self) -> Sequence[str]: ...
    @property
    def parameters(self) -> Array: ...
    @property
    def uncertainty(self) -> Uncertainty | None: ...
    @property
    def draws(self) -> Draws | None: ...
    @property
    def fields(self) -> Mapping[str, Array]: ...
    @property
    def field_spreads(self) -> Mapping[str, Mapping[str, Array]]: ...
    @property
    def observed(self) -> Observed | None: ...
    @property
    def outlook(self) -> Outlook: ...
    @property
    def misfit(self) -> float: ...
    @property
    def phi(self) -> Mapping[str, float] | None: ...
    @property
    def fitted_observations(self) -> int: ...
    @property
    def history(self) -> Sequence[Step]: ...
    @property
    def runs(self) -> int: ...


def plot(result: Plottable, what: str | None) -> Figure:
    """The picture of this name, or else the leading ones."""
    if not (known := pictures(result)):
        raise InputError("This result has nothing to plot yet.")
    if what is not None and (not isinstance(what, str) or what not in known):
        raise InputError(f"This result has no plot {what!r:.60}. It has {', '.join(map(repr, known))}.")
    with styled():
        return stacked(list(leading(result, known).values()) if what is None else known[what])


def leading(result: Plottable, known: Mapping[str, Sequence[Part]]) -> dict[str, Part]:
    """The first part of each picture that a user looks for first. The loss comes last."""
    passed_over = {"parameters", "draws"} | ({"fit"} if "series" in known else set())
    if all(image.size <= SMALL_ARRAY for image in result.fields.values()):
        passed_over.add("fields")
    return {name: parts[0] for name, parts in known.items() if name not in passed_over}


def pictures(result: Plottable) -> dict[str, list[Part]]:
    """Those that this result has, in the order of the report. None is drawn yet."""
    outlook, fitted = result.outlook if result.observed else None, result.fitted_observations
    found: dict[str, list[Part]] = {}
    if outlook and draws.forecasts_shown(outlook).size:
        found["forecasts"] = [partial(draws.forecasts, outlook)]
    for name in fields.drawable(result.fields)[: fields.MOST_FIELDS]:
        found.setdefault("fields", []).append(partial(fields.field, name, result.fields[name], None))
        if name in result.field_spreads:
            found["fields"].append(partial(fields.field_spread, name, result.field_spreads[name]))
    if outlook and series.worst_sites(outlook.observed, outlook.outputs):
        found["series"] = [partial(_series, outlook)]
    if result.phi:
        found["phi"] = [partial(progress.phi_by_group, result.phi)]
    if pairs := _pairs(result):
        found["parameters"] = [pairs]
    if outlook:
        found["fit"] = [partial(_fit, outlook)]
    if result.draws:
        found["draws"] = [partial(draws.misfits, result.draws.misfit, result.misfit, fitted)]
    if result.history:
        began = progress.runs_before(result.draws, result.runs)
        found["loss"] = [partial(progress.loss, result.history, fitted, began)]
    return found


def _series(outlook: Outlook, blank: Blank) -> Figure | None:
    return series.series(outlook.observed, outlook.outputs, outlook.ranges(), outlook.sampled_prior, blank)


def _fit(outlook: Outlook, blank: Blank) -> Figure:
    observed, outputs = outlook.observed, outlook.outputs
    return progress.fit(observed, outputs, (outputs - observed.observations) / observed.noise_sd, blank)


def _pairs(result: Plottable) -> Part | None:
    """From the draws, or else from the linearised samples."""
    drawn, known = result.draws, result.uncertainty
    if drawn:
        varies, values, label = np.ptp(drawn.parameters, axis=0) > 0, lambda: drawn.parameters, "draws"
    elif known:
        varies, values, label = known.sd > 0, lambda: known.samples[:_MOST_SAMPLES], "linearised samples"
    else:
        return None
    if not (rows := draws.paired(varies & ~field_cells(result.names, result.fields), known)).size:
        return None
    names = [result.names[row] for row in rows.tolist()]
    return lambda blank: draws.pairs(names, values()[:, rows], result.parameters[rows], None, label, blank)
