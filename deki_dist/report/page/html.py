"""A calibration's report.html."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.analysis import bounds
from deki_dist.analysis.forecasts import FEWEST_DRAWS
from deki_dist.analysis.scores import scores, share_inside
from deki_dist.arrays import Mask
from deki_dist.report.contents import Contents, outlook_of
from deki_dist.report.minima_table import minima_cells
from deki_dist.report.noise_table import noise_cells
from deki_dist.report.page.frame import save_page
from deki_dist.report.page.opening import opening
from deki_dist.report.wording import draws_sentence, forecast_cells, leading
from deki_dist.store.snapshot import Snapshot

_MOST_PARAMETERS, _MOST_RESIDUALS, _MOST_SCORES, _MOST_FORECASTS = 30, 10, 40, 20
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
        **pictures,
        **(_tables(contents, snapshot) if snapshot is not None and contents.history else {}),
    )


def _tables(contents: Contents, snapshot: Snapshot) -> dict[str, Any]:
    used = np.flatnonzero(contents.problem.fitted)
    worst = np.argsort(-np.abs(snapshot.residuals[used]), kind="stable")[:_MOST_RESIDUALS]
    outlook = outlook_of(snapshot, contents.problem)
    groups = scores(outlook, snapshot.phi, snapshot.residuals)
    shown = leading(contents.problem, outlook.forecast_rows, _MOST_FORECASTS)
    return {
        "outlook": outlook,
        "fewest_draws": FEWEST_DRAWS,
        "held_inside": share_inside(outlook.held_out_inside()),
        "forecasts": forecast_cells(contents.problem, shown, outlook.columns(shown)),
        "draws_sentence": snapshot.draws is not None and draws_sentence(snapshot.draws, used.size),
        "parameter_rows": telling_parameters(contents, snapshot),
        "bounded": at_bound(contents, snapshot),
        "minima": minima_cells(snapshot.minima, contents.problem.names),
        "noise": noise_cells(snapshot.scoring),
        "worst_rows": used[worst].tolist(),
        "scores": groups[:_MOST_SCORES],
        "more_scores": len(groups[_MOST_SCORES:]),
        "unused": int(
            (~(contents.problem.fitted | contents.problem.validate | contents.problem.forecast)).sum()
        ),
    }


def at_bound(contents: Contents, snapshot: Snapshot) -> Mask:
    problem = contents.problem
    ranges = (problem.prior_lower, problem.prior_upper), (problem.lower_bound, problem.upper_bound)
    return bounds.at_bound(snapshot.parameters, problem.start, *ranges, snapshot.uncertainty)


def telling_parameters(contents: Contents, snapshot: Snapshot) -> list[int]:
    """All of a few. Of many: some at a bound, then those best informed, or else those that moved most."""
    problem, bounded = contents.problem, at_bound(contents, snapshot)
    if snapshot.parameters.size <= _MOST_PARAMETERS:
        return list(range(snapshot.parameters.size))
    if snapshot.uncertainty is not None:
        score = snapshot.uncertainty.informed
    else:
        width = problem.prior_upper - problem.prior_lower
        score = np.abs(snapshot.parameters - problem.start) / np.where(width > 0, width, np.inf)
    best = np.argsort(-score, kind="stable")[:_MOST_PARAMETERS]
    return list(dict.fromkeys([*np.flatnonzero(bounded)[:10].tolist(), *best.tolist()]))[:_MOST_PARAMETERS]
