"""How a result shows itself in a notebook."""

from collections.abc import Sequence
from html import escape

import numpy as np

from deki_dist.report import wording
from deki_dist.report.parameter_choice import field_cells, telling
from deki_dist.report.plots import overview, style

_MOST_ROWS = 20
_DESCRIPTIONS = {
    "forecasts": "The forecasts and their ranges",
    "fields": "The recovered field",
    "series": "Observed and simulated series at each site",
    "phi": "Φ by group",
    "fit": "Simulated against observed values, and the weighted residuals",
    "loss": "Loss against simulator runs and wall time",
}


def notebook_html(result: overview.Plottable, headline: str, remarks: Sequence[str]) -> str:
    with style.styled():
        parts = overview.leading(result, overview.pictures(result))
        images = "".join(
            f'<img src="{style.inline(figure)}" alt="{_DESCRIPTIONS[name]}" style="max-width: 100%">'
            for name, part in parts.items()
            if (figure := part(style.blank_figure))
        )
    items = "".join(f"<li>{escape(line)}</li>" for line in remarks)
    return f"<div><h3>{escape(headline)}</h3><ul>{items}</ul>{_forecasts(result)}{_parameters(result)}{images}</div>"


def _forecasts(result: overview.Plottable) -> str:
    if not result.observed or not (every := (outlook := result.outlook).forecast_rows).size:
        return ""
    rows, sampled = wording.leading(outlook.observed, every, _MOST_ROWS), bool(outlook.sampled_prior)
    cells = wording.forecast_cells(outlook.observed, rows, outlook.columns(rows), sampled_prior=sampled)
    return f"<p>{escape(outlook.basis_sentence())}</p>{_table(cells, every.size, 'forecast_table')}"


def _parameters(result: overview.Plottable) -> str:
    """The cells of fields are listed only if there is nothing else."""
    known, single = result.uncertainty, ~field_cells(result.names, result.fields)
    informed = known.informed if known else np.zeros(single.size)
    rows = telling(single if single.any() else ~single, informed, _MOST_ROWS)
    cells = wording.without_empty(wording.parameter_columns(result.names, result.parameters, known, rows))
    return _table(cells, single.size, "parameter_table")


def _table(cells: Sequence[Sequence[str]], total: int, method: str) -> str:
    def line(tag: str, row: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"

    headings, *rows = cells
    body = "".join(line("td", row) for row in rows)
    note = f"<p>These are {len(rows)} of {total:,}. <code>{method}()</code> has them all.</p>"
    return f"<table><thead>{line('th', headings)}</thead><tbody>{body}</tbody></table>{note * (len(rows) < total)}"
