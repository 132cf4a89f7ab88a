"""report.html: one file with its figures inside, and no script."""

import base64
import warnings
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from deki_dist.store.calibration_folder import Snapshot
from deki_dist.store.contents import Contents
from deki_dist.store.records import duration
from deki_dist.store.report import figures
from deki_dist.store.report.verdict import at_bound, judge
from deki_dist.store.saving import replacing

_MOST_PARAMETERS, _MOST_RESIDUALS, _MOST_FIELDS = 30, 10, 4


def write_report(contents: Contents, folder: Path) -> None:
    """Write report.html, and plot.png if there is an estimate."""
    with matplotlib.rc_context(figures.STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still show such names
        parts = {"timeline": _inline(figures.timeline(contents))} if contents.last_runs else {}
        if contents.snapshot is not None and contents.history:
            parts |= _estimate_parts(contents, contents.snapshot)
            with replacing(folder / "plot.png") as scratch:
                scratch.write_bytes(figures.png(figures.overview(contents, contents.snapshot)))
    pages = jinja2.Environment(loader=jinja2.PackageLoader(__package__ or "", "."), autoescape=True)
    pages.filters |= {"number": _number, "grouped": "{:,}".format, "duration": duration}
    html = pages.get_template("report.html.jinja").render(
        calibration=contents, verdict=judge(contents), **parts
    )
    with replacing(folder / "report.html") as scratch:
        scratch.write_text(html, encoding="utf-8", errors="replace")


def _estimate_parts(contents: Contents, snapshot: Snapshot) -> dict[str, Any]:
    problem, bounded = contents.problem, at_bound(contents, snapshot)
    rows = _telling_parameters(contents, snapshot, bounded)
    free = [row for row in rows if problem.prior_upper[row] > problem.prior_lower[row]]
    used = np.flatnonzero(problem.fitted)
    drawable = [(name, image) for name, image in snapshot.fields.items() if image.size > 1]
    return {
        "loss": _inline(figures.loss(contents)),
        "fit": _inline(figures.fit(contents, snapshot)),
        "ranges": _inline(figures.ranges(contents, snapshot, free)) if free else None,
        "fields": [
            (name, _inline(figures.field(name, image, problem.true_fields.get(name))))
            for name, image in drawable[:_MOST_FIELDS]
        ],
        "more_fields": len(drawable[_MOST_FIELDS:]),
        "parameter_rows": rows,
        "bounded": bounded,
        "worst_rows": used[
            np.argsort(-np.abs(snapshot.residuals[used]), kind="stable")[:_MOST_RESIDUALS]
        ].tolist(),
    }


def _telling_parameters(contents: Contents, snapshot: Snapshot, bounded: Any) -> list[int]:
    """All of a few. Of many: some at a bound, then those best informed, or else those that moved most."""
    problem = contents.problem
    if snapshot.parameters.size <= _MOST_PARAMETERS:
        return list(range(snapshot.parameters.size))
    if snapshot.uncertainty is not None:
        score = snapshot.uncertainty.informed
    else:
        width = problem.prior_upper - problem.prior_lower
        score = np.abs(snapshot.parameters - problem.start) / np.where(width > 0, width, np.inf)
    best = np.argsort(-score, kind="stable")[:_MOST_PARAMETERS]
    return list(dict.fromkeys([*np.flatnonzero(bounded)[:10].tolist(), *best.tolist()]))[:_MOST_PARAMETERS]


def _inline(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(figures.png(figure)).decode()


def _number(value: float, digits: int = 5) -> str:
    return f"{value:.{digits}g}".replace("-", "−")
