"""`deki predict`: run a calibration's posterior draws through a scenario."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Unpack

from typer import Argument, Option

from deki_dist.cli.common import AsJson, NewParameter, quoted, repeatable, to_json
from deki_dist.cli.flags import AcceptModelChange, RetryFailed, with_flags
from deki_dist.cli.streams import reserved_stdout
from deki_dist.cli.tables import table
from deki_dist.runtime.settings import WorkerSettings

if TYPE_CHECKING:
    from deki_dist.report.prediction import Prediction


@with_flags
def predict(
    folder: Annotated[Path, Argument(help="The run folder of a calibration that has draws.")],
    scenario: Annotated[
        Path, Argument(help="A file with [simulator], a problem file or a PEST control file.")
    ],
    out: Annotated[
        Path | None, Option(help="Its folder. Default: predictions/NAME in the run folder.")
    ] = None,
    new_parameter: NewParameter = None,
    accept_model_change: AcceptModelChange = False,
    retry_failed: RetryFailed = False,
    as_json: AsJson = False,
    **settings: Unpack[WorkerSettings],
) -> None:
    """Run the posterior draws through another scenario. Repeat the command to go on after a stop."""
    from deki_dist.runtime.prediction.predict import prediction_of

    # Scenarios that are each a problem.toml are told apart by their folders.
    name = scenario.resolve().parent.name if scenario.name == "problem.toml" else scenario.resolve().stem
    out = (out or folder / "predictions" / name).absolute()
    with reserved_stdout() as stdout:
        with repeatable(stdout, out, "forecasts", as_json=as_json):
            prediction = prediction_of(
                folder,
                scenario,
                settings,
                new_parameters=new_parameter or (),
                out=out,
                default_backend="local",
                accept_model_change=accept_model_change,
                retry_failed=retry_failed,
                progress=True,
            )
        print(to_json(_as_data(prediction, out)) if as_json else _as_text(prediction, out), file=stdout)


def _as_data(prediction: "Prediction", out: Path) -> dict[str, Any]:
    from deki_dist.cli.summary import by_name

    rows = prediction.rows
    return {
        "forecasts": by_name(prediction.observed, rows, prediction.columns(rows)),
        "outputs": prediction.outputs[:, rows].tolist(),
        "failures": prediction.failures,
        "warnings": prediction.warnings,
        "folder": str(out),
    }


def _as_text(prediction: "Prediction", out: Path) -> str:
    from deki_dist.cli.summary import SHOWN_FORECASTS
    from deki_dist.report.wording import forecast_cells

    shown = prediction.leading(prediction.rows, SHOWN_FORECASTS)
    headings, *cells = forecast_cells(prediction.observed, shown, prediction.columns(shown))
    return "\n".join(
        [
            f"{prediction.succeeded:,} of {len(prediction.outputs):,} posterior draws gave outputs in this scenario.",
            *filter(None, [prediction.changes_sentence()]),
            table(headings, cells, prediction.rows.size),
            "",
            f"Forecasts: {quoted(out / 'forecasts.csv')}",
            f"Each draw: {quoted(out / 'draws.csv')}",
            f"Report:    {quoted(out / 'report.html')}",
        ]
    )
