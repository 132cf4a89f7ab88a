"""How a result shows itself in a notebook."""

from collections.abc import Sequence
from html import escape
from typing import Any

from deki_dist.arrays import Array
from deki_dist.store.observed import Observed
from deki_dist.store.plots import progress, series, style
from deki_dist.store.records import Step

_MOST_ROWS = 20


def notebook_html(
    verdict: Sequence[str],
    parameters: Any,
    history: Sequence[Step],
    fitted: int,
    observed: Observed | None,
    outputs: Array,
) -> str:
    """`verdict` is a headline and its remarks, and `parameters` a DataFrame."""
    with style.styled():
        figures = (
            {"Loss against simulator runs and wall time": progress.loss(history, fitted)} if history else {}
        )
        if observed is not None:
            residuals = (outputs - observed.observations) / observed.noise_sd
            figure = series.series(observed, outputs) or progress.fit(observed, outputs, residuals)
            figures = {"Simulated and observed values": figure} | figures
        images = [
            f'<img src="{style.inline(f)}" alt="{alt}" style="max-width: 100%">' for alt, f in figures.items()
        ]
    remarks = "".join(f"<li>{escape(line)}</li>" for line in verdict[1:])
    table = parameters.to_html(max_rows=_MOST_ROWS, border=0, float_format="{:.5g}".format)
    return f"<div><h3>{escape(verdict[0])}</h3><ul>{remarks}</ul>{table}{''.join(images)}</div>"
