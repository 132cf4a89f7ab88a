"""`deki compare`: set two calibrations, or two scenarios, side by side."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from deki_dist.cli.common import AsJson, quoted, to_json
from deki_dist.cli.tables import printable, table
from deki_dist.errors import InputError

if TYPE_CHECKING:
    from deki_dist.report.comparison.comparison import Comparison
    from deki_dist.report.comparison.scenarios import Side

_SHOWN_ROWS, _LINE_WIDTH = 12, 100


def compare(
    a: Annotated[Path, Argument(help="The folder of a calibration or of a prediction.")],
    b: Annotated[Path, Argument(help="Another. Differences are B less A.")],
    out: Annotated[
        Path | None,
        Option(help="A FILE.html, or a folder for the page and CSV files. Default: comparisons/NAME in B."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Compare two calibrations, two predictions, or a calibration and one of its predictions. It makes no runs."""
    from deki_dist.report.comparison.files import write_comparison

    comparison = comparison_of(a.absolute(), b.absolute())
    out = (out or b / "comparisons" / a.resolve().name).absolute()
    try:
        page = write_comparison(comparison, out)
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}. Choose another place with --out.") from error
    print(to_json(_as_data(comparison, page)) if as_json else _as_text(comparison, page))


def comparison_of(a: Path, b: Path) -> "Comparison":
    from deki_dist.report.comparison.calibrations import compare_calibrations
    from deki_dist.report.comparison.fits import Fit
    from deki_dist.report.comparison.scenarios import compare_scenarios
    from deki_dist.runtime.prediction.stored import job_in
    from deki_dist.store.records import PREDICTION, TABLE_JOBS, job_of

    jobs = {folder: job_in(folder) for folder in (a, b)}
    if a.samefile(b):
        raise InputError(f"A and B are both {a}. Give two different folders.")
    for folder, job in jobs.items():
        if job in TABLE_JOBS and job != PREDICTION:
            raise InputError(
                f"{folder} holds {job_of(job)}. Compare two calibrations, two predictions, or a calibration and "
                "one of its predictions."
            )
    if PREDICTION not in jobs.values():
        return compare_calibrations(Fit.read(a), Fit.read(b))
    return compare_scenarios(
        *(_side(folder, is_prediction=job == PREDICTION) for folder, job in jobs.items())
    )


def _side(folder: Path, *, is_prediction: bool) -> "Side":
    from deki_dist.report.comparison.scenarios import Side
    from deki_dist.report.contents import load_result
    from deki_dist.runtime.prediction.stored import identity_of, load_prediction

    if is_prediction:
        return Side.of_prediction(folder, load_prediction(folder), identity_of(folder))
    return Side.of_calibration(folder, load_result(folder))


def _as_data(comparison: "Comparison", page: Path) -> dict[str, Any]:
    return {
        **comparison.facts,
        **dict(zip("ab", map(str, comparison.folders), strict=True)),
        "summary": comparison.summary,
        "warnings": comparison.warnings,
        "only": comparison.only,
        **{part.key: part.records() for part in comparison.tables},
        "page": str(page),
    }


def _as_text(comparison: "Comparison", page: Path) -> str:
    def wrapped(text: str) -> list[str]:
        return textwrap.wrap(printable(text), _LINE_WIDTH, break_long_words=False, break_on_hyphens=False)

    sides = zip("AB", comparison.folders, comparison.sides, strict=True)
    lines = [printable(f"{letter} is {quoted(folder)}. {sentence}") for letter, folder, sentence in sides]
    for sentence in (comparison.summary, *comparison.only_sentences()):
        lines += wrapped(sentence)
    for part in filter(len, comparison.tables):
        headings, *cells = part.cells(_SHOWN_ROWS)
        lines += ["", *wrapped(f"{part.title}. {part.note}"), table(headings, cells, len(part))]
    warnings = [line for warning in comparison.warnings for line in wrapped(f"Warning: {warning}")]
    return "\n".join([*lines, *[""] * bool(warnings), *warnings, "", f"Report: {quoted(page)}"])
