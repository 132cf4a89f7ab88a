"""How a result shows itself in a notebook."""

from collections.abc import Sequence
from html import escape
from typing import Any

from deki_dist.analysis.forecasts import Outlook
from deki_dist.report.plots import draws, progress, series, style
from deki_dist.store.records import Step

_MOST_ROWS = 20


def notebook_html(
    verdict: Sequence[str],
    tables: Sequence[Any],
    history: Sequence[Step],
    fitted: int,
    outlook: Outlook | None,
) -> str:
    """`verdict` is a headline and its remarks, and `tables` are DataFrames."""
    with style.styled():
        figures = (
            {"Loss against simulator runs and wall time": progress.loss(history, fitted)} if history else {}
        )
        if outlook is not None:
            observed, outputs = outlook.observed, outlook.outputs
            residuals = (outputs - observed.observations) / observed.noise_sd
            figure = series.series(observed, outputs, outlook.ranges()) or progress.fit(
                observed, outputs, residuals
            )
            figures = {"Simulated and observed values": figure} | figures
            if ranges := draws.forecasts(outlook):
                figures = {"The forecasts and their ranges": ranges} | figures
        images = [
            f'<img src="{style.inline(f)}" alt="{alt}" style="max-width: 100%">' for alt, f in figures.items()
        ]
    remarks = "".join(f"<li>{escape(line)}</li>" for line in verdict[1:])
    table = "".join(
        frame.to_html(max_rows=_MOST_ROWS, border=0, float_format="{:.5g}".format) for frame in tables
    )
    return f"<div><h3>{escape(verdict[0])}</h3><ul>{remarks}</ul>{table}{''.join(images)}</div>"
