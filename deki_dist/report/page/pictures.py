"""The figures of one report, ready to be put in its page."""

from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.files.system.changing import publishing
from deki_dist.problem.outcomes import Draws
from deki_dist.report.contents import Contents, outlook_of
from deki_dist.report.page import figures
from deki_dist.report.page.tables import Shown
from deki_dist.report.plots import draws, fields, progress, series
from deki_dist.report.plots.style import inline, png, styled
from deki_dist.store.description import Description
from deki_dist.store.snapshot import Snapshot


def draw_pictures(contents: Contents, folder: Path) -> dict[str, Any]:
    """The page's pictures by name. It also writes plot.png, if there is an estimate."""
    problem, snapshot = contents.problem, contents.snapshot
    with styled():
        pictures: dict[str, Any] = (
            {"timeline": inline(figures.timeline(contents))} if contents.last_runs else {}
        )
        if snapshot is None or not contents.history:
            return pictures
        began = progress.runs_before(snapshot.draws, (contents.result or contents.status).runs)
        with publishing(folder / "plot.png") as scratch:
            scratch.write_bytes(png(figures.overview(contents, snapshot, began)))
        shown, outlook = Shown.of(problem, snapshot), outlook_of(snapshot, problem)
        free = [row for row in shown.singles.tolist() if problem.prior_upper[row] > problem.prior_lower[row]]
        bands = outlook.ranges(), outlook.sampled_prior
        sites = series.series(problem, snapshot.outputs, *bands)
        forecasts = [draws.forecasts(outlook), series.further_forecasts(problem, snapshot.outputs, *bands)]
        if snapshot.draws:
            pictures |= _of_draws(problem, snapshot, snapshot.draws, shown)
        return (pictures | _of_fields(problem, snapshot)) | {
            "loss": inline(progress.loss(contents.history, int(problem.fitted.sum()), began)),
            "fit": inline(progress.fit(problem, snapshot.outputs, snapshot.residuals)),
            "forecast_pictures": [inline(figure) for figure in forecasts if figure],
            "series": sites and inline(sites),
            "sites_drawn": len(sites.axes) if sites else 0,
            "ranges": inline(figures.ranges(contents, snapshot, free)) if free else None,
            "drawn_at": contents.status.runs,
        }


def _of_fields(problem: Description, snapshot: Snapshot) -> dict[str, Any]:
    names, drawn = fields.drawable(snapshot.fields), []
    for name in names[: fields.MOST_FIELDS]:
        drawn.append((name, inline(fields.field(name, snapshot.fields[name], problem.true_fields.get(name)))))
        if name in snapshot.field_spreads:
            drawn.append((name, inline(fields.field_spread(name, snapshot.field_spreads[name]))))
    return {"fields": drawn, "more_fields": len(names[fields.MOST_FIELDS :])}


def _of_draws(problem: Description, snapshot: Snapshot, found: Draws, shown: Shown) -> dict[str, str]:
    """The misfits, and pairs of the single parameters that the data inform most."""
    pictures = {"misfits": inline(draws.misfits(found.misfit, snapshot.misfit, int(problem.fitted.sum())))}
    varies = np.ptp(found.parameters, axis=0) > 0
    if (rows := draws.paired(varies & ~shown.is_cell, snapshot.uncertainty)).size:
        names = [problem.names[row] for row in rows]
        truth = None if problem.truth is None else problem.truth[rows]
        pictures["pairs"] = inline(
            draws.pairs(names, found.parameters[:, rows], snapshot.parameters[rows], truth)
        )
    return pictures
