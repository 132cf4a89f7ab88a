"""A calibration's report.html."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from deki_dist.analysis.forecasts import FEWEST_DRAWS
from deki_dist.analysis.scores import scores, share_inside
from deki_dist.report.contents import Contents, outlook_of
from deki_dist.report.minima_table import minima_cells
from deki_dist.report.noise_table import noise_cells
from deki_dist.report.page.frame import save_page
from deki_dist.report.page.opening import opening
from deki_dist.report.page.tables import Shown, group_cells, model_cells, parameter_cells, residual_cells
from deki_dist.report.parameter_choice import SMALL_ARRAY
from deki_dist.report.wording import draws_sentence, forecast_cells, leading
from deki_dist.store.snapshot import Snapshot

_MOST_SCORES, _MOST_FORECASTS = 40, 20
#: How often a browser loads the page of a running calibration again.
RELOAD_SECONDS = 10


def write_page(contents: Contents, folder: Path, pictures: Mapping[str, Any]) -> None:
    """Write report.html, with whichever pictures there are."""
    snapshot = contents.snapshot
    save_page(
        folder / "report.html",
        "report",
        calibration=contents,
        verdict=opening(contents),
        reload=RELOAD_SECONDS if contents.status.state in ("starting", "running") else None,
        written=time.strftime("%Y-%m-%d %H:%M:%S %Z"),
        models=model_cells(contents.efforts),
        **pictures,
        **(_tables(contents, snapshot) if snapshot is not None and contents.history else {}),
    )


def _tables(contents: Contents, snapshot: Snapshot) -> dict[str, Any]:
    problem, outlook = contents.problem, outlook_of(snapshot, contents.problem)
    groups, shown = scores(outlook, snapshot.phi, snapshot.residuals), Shown.of(problem, snapshot)
    ahead, sampled = leading(problem, outlook.forecast_rows, _MOST_FORECASTS), bool(outlook.sampled_prior)
    return {
        "order": _order(snapshot, shown),
        "outlook": outlook,
        "fewest_draws": FEWEST_DRAWS,
        "held_inside": share_inside(outlook.held_out_inside()),
        "forecasts": forecast_cells(problem, ahead, outlook.columns(ahead), sampled_prior=sampled),
        "draws_sentence": snapshot.draws is not None and draws_sentence(snapshot.draws, problem.fitted.sum()),
        "shown": shown,
        "singles": parameter_cells(problem, snapshot, shown.singles),
        "cells": parameter_cells(problem, snapshot, shown.cells),
        "minima": minima_cells(snapshot.minima, problem.names),
        "noise": noise_cells(snapshot.scoring),
        "residuals": residual_cells(problem, snapshot),
        "groups": group_cells(groups[:_MOST_SCORES], snapshot.phi),
        "more_scores": len(groups[_MOST_SCORES:]),
        "unused": int((~problem.needed).sum()),
    }


def _order(snapshot: Snapshot, shown: Shown) -> list[str]:
    """What this problem's user looks for comes first, and how the calibration went comes last."""
    all_listed = 0 < shown.singles.size == (~shown.is_cell).sum()
    middle = ["parameters", "fit"] if all_listed and not snapshot.phi else ["fit", "parameters"]
    has_map = any(image.size > SMALL_ARRAY for image in snapshot.fields.values())
    answers = ["fields", "series", *middle] if has_map else ["series", *middle, "fields"]
    return ["forecasts", *answers, "minima", "noise", "draws", "loss"]
