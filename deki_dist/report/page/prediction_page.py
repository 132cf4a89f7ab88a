"""A prediction's report.html."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.arrays import Indices
from deki_dist.findings import counted
from deki_dist.report.page.frame import save_page
from deki_dist.report.plots import fans, scenario
from deki_dist.report.plots.style import BLUE, inline, styled
from deki_dist.report.prediction import Prediction
from deki_dist.report.wording import forecast_cells, title_of

_MOST_ROWS = 24


def write_prediction_page(prediction: Prediction, folder: Path) -> None:
    try:
        pictures = draw_pictures(prediction)
    except Exception:
        logging.getLogger("deki_dist").exception(
            "The prediction is saved, but its pictures could not be made."
        )
        pictures = {}
    background, draws = prediction.background, len(prediction.outputs)
    source = f" of {title_of(Path(background.calibration))}" if background and background.calibration else ""
    save_page(
        folder / "report.html",
        "prediction",
        title=title_of(folder),
        prediction=prediction,
        tone="bad" if 2 * prediction.succeeded < draws else "unsure" if prediction.warnings else "good",
        headline=f"{prediction.succeeded:,} of {counted(draws, 'draw')} gave outputs in this scenario",
        summary=f"The scenario was run at each posterior draw{source}. {prediction.changes_sentence()}",
        cells=_cells(prediction, prediction.leading(prediction.rows, _MOST_ROWS)),
        **pictures,
    )


def _cells(prediction: Prediction, rows: Indices) -> list[list[str]]:
    """With the calibration's own median and range, where it has the same output."""
    cells = forecast_cells(prediction.observed, rows, prediction.columns(rows))
    if prediction.background:
        baseline = dict(
            zip(
                ("posterior_5", "posterior_50", "posterior_95"),
                prediction.background.baseline[:, rows],
                strict=True,
            )
        )
        before = forecast_cells(prediction.observed, rows, baseline)
        before[0] = [f"calibration's {'median' if each == 'median' else '90%'}" for each in before[0]]
        cells = [line + more[1:] for line, more in zip(cells, before, strict=True)]
    return cells


def draw_pictures(prediction: Prediction) -> dict[str, Any]:
    observed, background = prediction.observed, prediction.background
    history = background.history if background else None
    rows = prediction.rows[np.isfinite(prediction.outputs[:, prediction.rows]).any(axis=0)]
    timed, singles = fans.series_and_singles(observed, rows)
    with_history = {observed.sites.labels[code] for code in np.unique(history.sites)} if history else set()
    sites = [(site, rows[own]) for site, own in timed.items() if own.size > 1 or site in with_history]

    def bands(own: Indices) -> list[fans.Band]:
        before = (
            [fans.Band("calibration", scenario.BASELINE, background.baseline[:, own])] if background else []
        )
        return [fans.Band.of_draws("scenario", BLUE, prediction.outputs[:, own]), *before]

    pictures: dict[str, Any] = {"sites": len(sites), "most_sites": fans.MOST_SITES}
    with styled():
        if sites:
            shown = dict(sites[: fans.MOST_SITES])
            pictures["fans"] = inline(scenario.fan_charts(observed, prediction.outputs, shown, history))
        if (singles := rows[singles]).size:
            first = prediction.leading(singles, fans.MOST_SPREADS)
            pictures["spreads"] = inline(scenario.spreads(observed.names_of(first), bands(first)))
            if (others := np.setdiff1d(singles, first)).size:
                pictures["in_order"] = inline(scenario.in_order(observed.names_of(others), bands(others)))
    return pictures
