"""A sample's report.html."""

from pathlib import Path

import numpy as np

from deki_dist.analysis.sampled import Sampled
from deki_dist.arrays import Indices
from deki_dist.report.page.frame import save_page
from deki_dist.report.plots import sampled_outputs, sampled_parameters
from deki_dist.report.plots.style import inline, styled
from deki_dist.report.wording import leading, range_text, title_of

_MOST_ROWS, _MOST_FIELDS = 15, 4
#: A picture has this many panels, and the page so many such pictures of one kind.
_PANELS, _PAGES = 12, 5
#: A flat array of fewer parameters than this is shown in the table, and not as a field.
_FEWEST_CELLS = 8


def save_sample_page(sample: Sampled, folder: Path) -> None:
    sizes = {name: cells.stop - cells.start for name, (cells, _) in sample.fields.items()}
    fields = [name for name, size in sizes.items() if size >= _FEWEST_CELLS][:_MOST_FIELDS]
    with styled():
        field_pictures = [(name, inline(sampled_parameters.field(sample, name))) for name in fields]
        failing = inline(sampled_parameters.failures(sample)) if sample.failing else None
    reach, forecasts = sample.reach, np.flatnonzero(sample.observed.forecast)
    far = np.append(reach.outside, reach.unreached[~reach.is_outside[reach.unreached]])
    save_page(
        folder / "report.html",
        "sample",
        title=title_of(folder),
        sample=sample,
        tone="bad" if reach.outside.size and sample.from_prior else "unsure" if sample.warnings else "good",
        pictures=output_pictures(sample, _PAGES),
        more_sites=len(sampled_outputs.series_panels(sample)[_PANELS * _PAGES :]),
        far=_output_cells(sample, far[:_MOST_ROWS], are_data=True) if far.size else None,
        more_far=far[_MOST_ROWS:].size,
        forecasts=_output_cells(sample, leading(sample.observed, forecasts, _MOST_ROWS), are_data=False),
        more_forecasts=forecasts.size > _MOST_ROWS,
        failing=failing,
        causes=[["cause", "runs"], *([cause, f"{count:,}"] for cause, count in sample.failures.items())],
        fields=field_pictures,
        **_parameter_cells(sample, fields),
    )


def output_pictures(sample: Sampled, pages: int) -> list[str]:
    """The series, and then the other outputs: each by name if they are few, and else group by group."""
    rows, figures = sampled_outputs.other_rows(sample), []
    are_few = rows.size <= sampled_outputs.MOST_NAMED
    groups = [] if are_few else sampled_outputs.group_panels(sample, rows)
    if not are_few:
        rows = sample.reach.outside[np.isin(sample.reach.outside, rows)][:_MOST_ROWS]
    with styled():
        for panels, in_time in ((sampled_outputs.series_panels(sample), True), (groups, False)):
            for first in range(0, min(len(panels), pages * _PANELS), _PANELS):
                figures.append(sampled_outputs.fans(sample, panels[first : first + _PANELS], in_time=in_time))
        if rows.size:
            figures.append(sampled_outputs.strips(sample, rows))
        return list(map(inline, figures))


def _output_cells(sample: Sampled, rows: Indices, *, are_data: bool) -> list[list[str]]:
    ranges, (least, greatest) = sample.ranges, sample.extremes
    columns = {"datum" if are_data else "forecast": sample.observed.names_of(rows)}
    if are_data:
        columns["observed"] = [f"{value:.6g}" for value in sample.observed.observations[rows]]
    else:
        columns["median"] = [f"{value:.6g}" for value in ranges.median[rows]]
        columns["90%"] = list(map(range_text, ranges.lower[rows], ranges.upper[rows]))
    columns[f"all {sample.noun}s"] = list(map(range_text, least[rows], greatest[rows]))
    if are_data:
        columns["noise sd beyond them"] = [f"{value:+,.1f}" for value in sample.reach.beyond[rows]]
        columns["too far for chance" if sample.from_prior else "far outside"] = [
            "yes" if is_so else "no" for is_so in sample.reach.is_outside[rows]
        ]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _parameter_cells(sample: Sampled, fields: list[str]) -> dict[str, object]:
    """Those that vary and are in no picture, and the count of those that do not vary."""
    low, high = sample.parameters.min(axis=0), sample.parameters.max(axis=0)
    listed = high > low
    for name in fields:
        listed[sample.fields[name][0]] = False
    places, best = np.flatnonzero(listed).tolist(), sample.parameters[sample.best]
    rows = [
        [sample.names[at], range_text(low[at], high[at]), f"{best[at]:.6g}"]
        for at in places[: 2 * _MOST_ROWS]
    ]
    return {
        "parameters": [["parameter", f"all {sample.noun}s", f"closest {sample.noun}"], *rows],
        "more_parameters": len(places) - len(rows),
        "constant": int(np.sum(high == low)),
    }
