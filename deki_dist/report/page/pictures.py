"""The figures of one report, ready to be put in its page."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from deki_dist.arrays import Array
from deki_dist.problem.outcomes import Draws
from deki_dist.report.contents import Contents, outlook_of
from deki_dist.report.page import figures
from deki_dist.report.page.html import telling_parameters
from deki_dist.report.plots import draws, progress, series
from deki_dist.report.plots.style import inline, png, styled
from deki_dist.store.description import Description
from deki_dist.store.saving import replacing
from deki_dist.store.snapshot import Snapshot

_MOST_FIELDS = 4


def draw_pictures(contents: Contents, folder: Path) -> dict[str, Any]:
    """The page's pictures by name. It also writes plot.png, if there is an estimate."""
    problem, snapshot = contents.problem, contents.snapshot
    with styled():
        pictures: dict[str, Any] = (
            {"timeline": inline(figures.timeline(contents))} if contents.last_runs else {}
        )
        if snapshot is None or not contents.history:
            return pictures
        with replacing(folder / "plot.png") as scratch:
            scratch.write_bytes(png(figures.overview(contents, snapshot)))
        rows = telling_parameters(contents, snapshot)
        free = [row for row in rows if problem.prior_upper[row] > problem.prior_lower[row]]
        drawable = [(name, image) for name, image in snapshot.fields.items() if image.size > 1]
        outlook = outlook_of(snapshot, problem)
        band = outlook.ranges()
        sites = series.series(problem, snapshot.outputs, band)
        forecasts = [draws.forecasts(outlook), series.further_forecasts(problem, snapshot.outputs, band)]
        if snapshot.draws:
            pictures |= _of_draws(problem, snapshot, snapshot.draws)
        return pictures | {
            "loss": inline(progress.loss(contents.history, int(problem.fitted.sum()))),
            "fit": inline(progress.fit(problem, snapshot.outputs, snapshot.residuals)),
            "forecast_pictures": [inline(figure) for figure in forecasts if figure],
            "series": sites and inline(sites),
            "sites_drawn": len(sites.axes) if sites else 0,
            "ranges": inline(figures.ranges(contents, snapshot, free)) if free else None,
            "fields": [
                (name, inline(figure))
                for name, image in drawable[:_MOST_FIELDS]
                for figure in _of_field(problem, snapshot, name, image)
            ],
            "more_fields": len(drawable[_MOST_FIELDS:]),
            "drawn_at": contents.status.runs,
        }


def _of_field(problem: Description, snapshot: Snapshot, name: str, estimate: Array) -> Iterator[Figure]:
    yield figures.field(name, estimate, problem.true_fields.get(name))
    if name in snapshot.field_spreads:
        yield figures.field_spread(name, snapshot.field_spreads[name])


def _of_draws(problem: Description, snapshot: Snapshot, found: Draws) -> dict[str, str]:
    """The misfits, and pairs of the parameters that the data inform most."""
    pictures = {"misfits": inline(draws.misfits(found.misfit, snapshot.misfit, int(problem.fitted.sum())))}
    if (varying := np.flatnonzero(np.ptp(found.parameters, axis=0))).size:
        informed = snapshot.uncertainty.informed[varying] if snapshot.uncertainty else np.zeros(varying.size)
        rows = np.sort(varying[np.argsort(-informed, kind="stable")[: draws.MOST_PAIRED]])
        names, truth = (
            [problem.names[row] for row in rows],
            None if problem.truth is None else problem.truth[rows],
        )
        pictures["pairs"] = inline(
            draws.pairs(names, found.parameters[:, rows], snapshot.parameters[rows], truth)
        )
    return pictures
