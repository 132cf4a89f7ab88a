"""A comparison's page and its CSV files. Their names are none that a run folder has."""

import logging
from pathlib import Path

from deki_dist.files.system.changing import withdraw
from deki_dist.report.comparison.comparison import Comparison, Table
from deki_dist.report.page.frame import save_page
from deki_dist.report.plots.style import inline, styled
from deki_dist.report.result_files import write_csv
from deki_dist.report.wording import title_of

PAGE = "comparison.html"
_KEYS = ("totals", "forecasts", "parameters", "fits", "held_out", "outputs")
_MOST_ROWS = 24


def write_comparison(comparison: Comparison, out: Path) -> Path:
    """Write only the page if `out` ends in .html, and else the page and the tables into it. Gives the page's path."""
    page = out if out.suffix.lower() in (".html", ".htm") else out / PAGE
    page.parent.mkdir(parents=True, exist_ok=True)
    tables = {table.key: table for table in comparison.tables if len(table)}
    for key in _KEYS if page != out else ():
        if key in tables:
            write_csv(out / f"compared_{key}.csv", tables[key].columns)
        else:  # an earlier comparison may have left one
            withdraw(out / f"compared_{key}.csv")
    names = [title_of(folder) for folder in comparison.folders]
    save_page(
        page,
        "comparison",
        title=" and ".join(names),
        comparison=comparison,
        sides=zip("AB", names, comparison.sides, strict=True),
        sections=[(table, table.cells(_MOST_ROWS), _pictures(table)) for table in tables.values()],
        has_files=page != out,
    )
    return page


def _pictures(table: Table) -> list[str]:
    try:
        with styled():
            return [inline(figure) for figure in table.figures()]
    except Exception:
        logging.getLogger("deki_dist").exception("The pictures under %r could not be made.", table.title)
        return []
