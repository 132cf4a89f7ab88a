"""An explanation's report.html."""

from pathlib import Path
from typing import Any

from deki_dist.report import explanation_cells as cells
from deki_dist.report.explanation import Explanation
from deki_dist.report.page.frame import save_page
from deki_dist.report.plots import explanation as plots
from deki_dist.report.plots.fields import MOST_FIELDS
from deki_dist.report.plots.style import inline, styled
from deki_dist.report.wording import title_of

_MOST_LISTED, _MOST_DRAWN = 20, 4


def write_page(found: Explanation, folder: Path) -> None:
    with styled():
        parts = [_part(found, at) for at in found.leading(_MOST_DRAWN)]
    save_page(
        folder / "report.html",
        "explanation",
        title=title_of(folder),
        headline=found.headline(),
        basis=found.basis_sentence(),
        warnings=found.warnings,
        summary=found.summary_cells(_MOST_LISTED),
        total=len(found.forecasts),
        parts=parts,
        has_field=any(own.maps for own in found.effects),
        has_candidates=bool(found.candidates),
        exported=found.exported,
        failures=found.failures,
    )


def _part(found: Explanation, at: int) -> dict[str, Any]:
    sensitivity, worth = found.sensitivity_columns(at), found.worth_columns(at)
    mapped = [name for name, (entries, shape) in found.grids.items() if entries is None or len(shape) > 1]
    return {
        "name": found.forecasts[at],
        "sd": cells.sd_text(found.worth.sd[0, at], found.worth.sd_error[0, at]),
        "drivers": len(found.parameters) > 1 and inline(plots.drivers(sensitivity)),
        "maps": [inline(plots.field_map(name, *found.images(name, at)[:2])) for name in mapped[:MOST_FIELDS]],
        "sensitivity": cells.sensitivity_cells(sensitivity),
        "worth": (figure := plots.worth(worth)) and inline(figure),
        "sites": [cells.worth_cells(worth, measured=measured) for measured in (False, True)],
    }
