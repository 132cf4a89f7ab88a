"""What is printed of a result, for people and as JSON."""

import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.analysis.forecasts import Outlook
from deki_dist.analysis.scores import Score, scores
from deki_dist.arrays import Array, Indices
from deki_dist.cli.common import quoted
from deki_dist.cli.tables import table
from deki_dist.report.minima_table import minima_cells
from deki_dist.report.noise_table import noise_lines, noise_rows
from deki_dist.report.result import Result
from deki_dist.report.wording import draws_sentence, forecast_cells, leading, phi_lines
from deki_dist.store.observed import Observed
from deki_dist.store.records import StopReason, duration

_SHOWN_PARAMETERS, _SHOWN_GROUPS, SHOWN_FORECASTS = 12, 8, 12
_LINE_WIDTH = 100


def as_data(result: Result) -> dict[str, Any]:
    uncertainty, outlook, draws = result.uncertainty, result.outlook, result.draws
    rows, verdict = outlook.forecast_rows, result.verdict
    forecasts = outlook.columns(rows) | {"basis": outlook.bases(rows)}
    return {
        "parameters": dict(zip(result.names, result.parameters.tolist(), strict=True)),
        "sd": uncertainty and dict(zip(result.names, uncertainty.sd.tolist(), strict=True)),
        "explored": uncertainty and uncertainty.explored,
        "loss": result.loss,
        "misfit": result.misfit,
        "phi": result.phi,
        "runs": result.runs,
        "coarse_runs": result.coarse_runs,
        "steps": result.steps,
        "method": result.method,
        "stop_reason": result.stop_reason,
        "failures": result.failures,
        "warnings": result.warnings,
        "verdict": {key: getattr(verdict, key) for key in ("tone", "headline", "next_step")},
        "findings": [
            {
                "kind": each.kind,
                "gravity": each.gravity.name.lower(),
                "sentence": each.sentence,
                "remedy": each.remedy,
            }
            for each in verdict.findings
        ],
        "minima": [
            asdict(each) | {"parameters": dict(zip(result.names, each.parameters.tolist(), strict=True))}
            for each in result.minima
        ],
        "noise": noise_rows(result.scoring),
        "groups": [asdict(score) for score in scores(outlook, result.phi)],
        "forecasts": by_name(outlook.observed, rows, forecasts),
        "draws": None
        if draws is None
        else {"count": len(draws), "misfit": draws.misfit.tolist()}
        | {key: getattr(draws, key) for key in ("asked", "dropped", "runs", "trust")},
    }


def by_name(observed: Observed, rows: Indices, columns: dict[str, Array]) -> dict[str, dict[str, Any]]:
    records = zip(*(column.tolist() for column in columns.values()), strict=True)
    return {
        name: dict(zip(columns, record, strict=True))
        for name, record in zip(observed.names_of(rows), records, strict=True)
    }


def as_text(result: Result, folder: Path) -> str:
    outlook = result.outlook
    runs = f"real and {result.coarse_runs:,} coarse runs" if result.coarse_runs else "runs"
    lines = [
        f"{result.verdict.headline}.".replace("Converged", "It converged"),
        f"Loss {result.loss:.6g} after {result.runs:,} {runs} in {result.steps:,} steps "
        f"({duration(result.history[-1].wall_time)}).",
        *phi_lines(result.phi),
        *(f"  {count} run(s) failed: {cause}" for cause, count in result.failures.items()),
        "",
        *_parameter_lines(result),
        *_group_lines(scores(outlook, result.phi), "Φ" if result.phi else "χ²"),
        *noise_lines(result.scoring),
    ]
    if result.minima:
        headings, *cells = minima_cells(result.minima, result.names)
        lines += ["", table(headings, cells, len(result.minima))]
    if result.draws is not None:
        said = f"{draws_sentence(result.draws, result.fitted_observations)} {result.draws.trust}"
        lines += ["", *textwrap.wrap(said, _LINE_WIDTH)]
    files = {"Estimate": "parameters.csv"}
    if outlook.forecast_rows.size:
        lines += _forecast_lines(outlook)
        files["Forecasts"] = "forecasts.csv"
    if result.stop_reason is not StopReason.STOPPED:
        files["Report"] = "report.html"
    width = max(map(len, files)) + 1
    return "\n".join([*lines, "", *(f"{key + ':':{width}} {quoted(folder / files[key])}" for key in files)])


def advice_lines(result: Result) -> list[str]:
    """The warnings, and last the one thing to do."""
    return [*(f"Warning: {warning}" for warning in result.warnings), f"Next step: {result.verdict.next_step}"]


def _parameter_lines(result: Result) -> list[str]:
    shown = range(min(len(result.names), _SHOWN_PARAMETERS))
    width = max(len(result.names[i]) for i in shown)
    lines = []
    for i in shown:
        sd = f" ± {result.uncertainty.sd[i]:.2g}" if result.uncertainty else ""
        lines.append(f"  {result.names[i]:{width}}  {result.parameters[i]:>12.6g}{sd}")
    if len(result.names) > len(shown):
        lines.append(f"  and {len(result.names) - len(shown):,} more")
    return lines


def _group_lines(groups: list[Score], misfit: str) -> list[str]:
    """The groups that fit worst come first."""
    unnamed = "others" if any(score.group for score in groups) else "all"
    rows = [
        (
            score.group or unnamed,
            "fitted" if score.use == "fit" else "held out",
            f"{score.count:,}",
            *("" if np.isnan(value) else f"{value:.4g}" for value in (score.chi2, score.rmse)),
        )
        for score in groups[:_SHOWN_GROUPS]
    ]
    return ["", table(("group", "data", "count", misfit, "RMSE"), rows, len(groups))]


def _forecast_lines(outlook: Outlook) -> list[str]:
    observed, rows = outlook.observed, outlook.forecast_rows
    shown, sampled = leading(observed, rows, SHOWN_FORECASTS), bool(outlook.sampled_prior)
    headings, *cells = forecast_cells(observed, shown, outlook.columns(shown), sampled_prior=sampled)
    said = textwrap.wrap(f"Forecasts. {outlook.basis_sentence()}", _LINE_WIDTH)
    return ["", *said, table(headings, cells, rows.size)]
