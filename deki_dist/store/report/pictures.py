"""The figures of one report, ready to be put in its page."""

from pathlib import Path
from typing import Any

from deki_dist.store.contents import Contents
from deki_dist.store.plots import progress, series
from deki_dist.store.plots.style import inline, png, styled
from deki_dist.store.report import figures
from deki_dist.store.report.page import telling_parameters
from deki_dist.store.saving import replacing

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
        sites = series.series(problem, snapshot.outputs)
        return pictures | {
            "loss": inline(progress.loss(contents.history, int(problem.fitted.sum()))),
            "fit": inline(progress.fit(problem, snapshot.outputs, snapshot.residuals)),
            "series": sites and inline(sites),
            "sites_drawn": len(sites.axes) if sites else 0,
            "ranges": inline(figures.ranges(contents, snapshot, free)) if free else None,
            "fields": [
                (name, inline(figures.field(name, image, problem.true_fields.get(name))))
                for name, image in drawable[:_MOST_FIELDS]
            ],
            "more_fields": len(drawable[_MOST_FIELDS:]),
            "drawn_at": contents.status.runs,
        }
