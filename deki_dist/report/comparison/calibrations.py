"""Two calibrations: their parameters, fits, held-out scores and forecasts, matched by name."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from deki_dist.analysis.shared_outputs import SharedOutputs
from deki_dist.arrays import Array, Indices
from deki_dist.errors import InputError
from deki_dist.report.comparison.comparison import (
    Comparison,
    Table,
    label_columns,
    numbers,
    range_columns,
    range_texts,
    span,
    texts,
)
from deki_dist.report.comparison.fits import Fit, Likeness, groups_table, totals_table
from deki_dist.report.wording import leading, number_columns, without_empty

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHIFT = (
    "The shift is B − A, and its sd is taken as √(sd A² + sd B²). That is only a scale, and no test, if the two "
    "share data."
)
_MOST_DRAWN = 16


def compare_calibrations(a: Fit, b: Fit) -> Comparison:
    shared = SharedOutputs.of(a.observed, b.observed)
    likeness = Likeness(a, b, shared)
    in_a, in_b = set(a.result.names), set(b.result.names)
    if not (shared.second.size or in_a & in_b):
        raise InputError(
            f"{a.folder} and {b.folder} have no parameter and no output in common. Compare others."
        )
    is_forecast = a.observed.forecast[shared.first] | b.observed.forecast[shared.second]
    misfits, losses = likeness.why_not_misfits(), likeness.why_not_losses()
    warnings = [
        f"{name}: {verdict.headline}. See its report."
        for name, verdict in (("A", a.result.verdict), ("B", b.result.verdict))
        if verdict.tone == "bad"
    ]
    if misfits:
        summary = f"Their χ² and their losses are not comparable, because {misfits}."
    elif losses:
        summary = (
            "They fit the same data with the same noise, so their χ² are comparable. "
            f"Their losses are not, because {losses}."
        )
    else:
        summary = "They have the same data, noise and prior, so their χ² and their losses are comparable."
    if (shared.by_position & is_forecast).any():
        warnings.append(
            "Forecasts that are called only y0, y1, … were matched by position. Check that they are alike."
        )

    def fit_figures() -> Iterator["Figure"]:
        from deki_dist.report.plots.compared import fit_figures

        return fit_figures(a.result.outlook, b.result.outlook, shared.sites)

    tables = [
        totals_table(a, b, likeness),
        _forecasts(a, b, shared.first[is_forecast], shared.second[is_forecast]),
        _parameters(a, b),
        groups_table(a, b, likeness, "fit", fit_figures),
        groups_table(a, b, likeness, "validate"),
    ]
    return Comparison(
        headline="Two calibrations",
        folders=(a.folder, b.folder),
        sides=(f"{a.result.verdict.headline}.", f"{b.result.verdict.headline}."),
        summary=summary,
        is_alike=not misfits,
        warnings=warnings + shared.doubts,
        only={"a": _only(a, in_b, shared.first), "b": _only(b, in_a, shared.second)},
        tables=tables,
        facts={"kind": "calibrations", "misfits_comparable": not misfits, "losses_comparable": not losses},
    )


def _only(fit: Fit, other_parameters: set[str], shared: Indices) -> dict[str, list[str]]:
    observed = fit.observed
    kinds = {"observations": observed.fitted | observed.validate, "forecasts": observed.forecast}
    return {"parameters": [name for name in fit.result.names if name not in other_parameters]} | {
        kind: observed.names_of(np.setdiff1d(np.flatnonzero(mask), shared)) for kind, mask in kinds.items()
    }


def _shifts(a: Array, sd_a: Array, b: Array, sd_b: Array) -> dict[str, Array]:
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        shift, scale = b - a, np.hypot(sd_a, sd_b)
        return {
            "shift": shift,
            "shift_in_sd": np.where((scale > 0) & (scale < np.inf), shift / scale, np.nan),
        }


def _shift_texts(shown: dict[str, Any]) -> dict[str, list[str]]:
    return {"shift": numbers(shown["shift"], "+.3g"), "in sd": numbers(shown["shift_in_sd"], "+.1f")}


def _parameters(a: Fit, b: Fit) -> Table:
    places = {name: place for place, name in enumerate(b.result.names)}
    pairs = [(place, places[name]) for place, name in enumerate(a.result.names) if name in places]
    first, second = np.array(pairs, dtype=int).reshape(-1, 2).T
    columns = {"name": texts(a.result.names)[first]}
    for side, result, rows in (("a", a.result, first), ("b", b.result, second)):
        known, unknown = result.uncertainty, np.full(rows.size, np.nan)
        columns[side] = result.parameters[rows]
        for key, part in (("sd", "sd"), ("5", "lower"), ("95", "upper")):
            columns[f"{side}_{key}"] = getattr(known, part)[rows] if known else unknown
    columns |= _shifts(columns["a"], columns["a_sd"], columns["b"], columns["b_sd"])

    def telling(most: int) -> Indices:
        """All of a few. Of many: fixed ones that differ, and then the largest shifts, in sd if there are any."""
        if first.size <= most:
            return np.arange(first.size)
        size, is_fixed = np.abs(columns["shift"]), (columns["a_sd"] == 0) & (columns["b_sd"] == 0)
        in_sd = np.nan_to_num(np.abs(columns["shift_in_sd"]), nan=-1)
        relative = size / np.maximum(np.abs(columns["a"]) + np.abs(columns["b"]), np.finfo(float).tiny)
        return np.lexsort((-relative, -in_sd, ~(is_fixed & (size > 0))))[:most]

    def cells(most: int) -> list[list[str]]:
        rows = telling(most)
        shown = {key: column[rows] for key, column in columns.items()}
        values = {"A": [shown["a"]], "B": [shown["b"]], "both": span(shown, "a", "b")}
        found, estimates = {"parameter": shown["name"]}, number_columns(values, "both")
        for side in "AB":
            sds = numbers(shown[f"{side.lower()}_sd"], ".3g")
            found |= {side: estimates[side], f"sd {side}": ["fixed" if sd == "0" else sd for sd in sds]}
        return without_empty(found | _shift_texts(shown))

    def figures() -> Iterator["Figure"]:
        from deki_dist.report.plots import compared

        yield from compared.fields(a.snapshot.fields, b.snapshot.fields)
        rows = telling(_MOST_DRAWN)
        if (rows := rows[np.isfinite(columns["shift_in_sd"][rows])]).size:
            yield compared.shifts({key: column[rows] for key, column in columns.items()})

    return Table(
        key="parameters", title="Parameters", note=_SHIFT, columns=columns, cells=cells, figures=figures
    )


def _forecasts(a: Fit, b: Fit, first: Indices, second: Indices) -> Table:
    """A forecast's value is its median, or else its output at the estimate."""
    columns = label_columns(b.observed, second)
    for side, outlook, rows in (("a", a.result.outlook, first), ("b", b.result.outlook, second)):
        ranges = outlook.ranges(rows)
        columns[side] = np.where(np.isnan(ranges.median), outlook.outputs[rows], ranges.median)
        columns |= {
            f"{side}_sd": ranges.sd,
            **range_columns(side, ranges),
            f"{side}_basis": outlook.bases(rows),
        }
        del columns[f"{side}_50"]
    columns |= _shifts(columns["a"], columns["a_sd"], columns["b"], columns["b_sd"])

    def chosen(most: int) -> dict[str, Any]:
        places = np.searchsorted(second, leading(b.observed, second, most))
        return {key: column[places] for key, column in columns.items()}

    def cells(most: int) -> list[list[str]]:
        shown = chosen(most)
        return without_empty({"forecast": shown["name"]} | range_texts(shown, "a", "b") | _shift_texts(shown))

    def figures() -> Iterator["Figure"]:
        from deki_dist.report.plots import compared

        yield compared.forecast_ranges(chosen(compared.MOST_FORECASTS))

    bases = {"draws": "come from draws", "linearised": "are linearised", "estimate only": "are not known"}
    of_a, of_b = (bases[fit.result.outlook.ranges(slice(0)).basis] for fit in (a, b))
    note = f"The ranges {of_a}." if of_a == of_b else f"A's ranges {of_a}, and B's {of_b}."
    return Table(key="forecasts", title="Forecasts", note=note, columns=columns, cells=cells, figures=figures)
