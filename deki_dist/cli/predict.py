"""`deki predict`: run a calibration's posterior draws through a scenario."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from deki_dist.cli.common import AsJson, quoted, reserved_stdout, to_json
from deki_dist.cli.run import (
    AcceptModelChange,
    Address,
    Backend,
    Duplicates,
    MaxWait,
    Retries,
    Timeout,
    Workers,
)

if TYPE_CHECKING:
    from deki_dist.report.prediction import Prediction


def predict(
    folder: Annotated[Path, Argument(help="The run folder of a calibration that has draws.")],
    scenario: Annotated[
        Path, Argument(help="A file with [simulator], a problem file or a PEST control file.")
    ],
    out: Annotated[
        Path | None, Option(help="Its folder. Default: predictions/NAME in the run folder.")
    ] = None,
    new_parameter: Annotated[
        list[str] | None, Option(help="A name that the scenario adds on purpose, although it looks misspelt.")
    ] = None,
    backend: Backend = None,
    address: Address = None,
    workers: Workers = None,
    retries: Retries = None,
    timeout: Timeout = None,
    duplicates: Duplicates = None,
    max_wait: MaxWait = None,
    accept_model_change: AcceptModelChange = False,
    retry_failed: Annotated[
        bool, Option("--retry-failed", help="Run the draws again that failed in an earlier go.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Run the posterior draws through another scenario. Repeat the command to go on after a stop."""
    arguments = dict(locals())
    from deki_dist.runtime.prediction.predict import SETTINGS, Stopped, prediction_of
    from deki_dist.runtime.stop_request import Interrupted

    # Scenarios that are each a problem.toml are told apart by their folders.
    name = scenario.resolve().parent.name if scenario.name == "problem.toml" else scenario.resolve().stem
    out = (out or folder / "predictions" / name).absolute()
    with reserved_stdout() as stdout:
        try:
            prediction = prediction_of(
                folder,
                scenario,
                {name: value for name, value in arguments.items() if name in SETTINGS},
                new_parameters=new_parameter or (),
                out=out,
                default_backend="local",
                accept_model_change=accept_model_change,
                retry_failed=retry_failed,
                progress=True,
            )
        except (Interrupted, Stopped) as stop:
            if as_json:
                print(to_json({"forecasts": None, "stop_reason": "stopped", "folder": str(out)}), file=stdout)
            print("Stopped. Repeat the command to go on.", file=sys.stderr)
            raise Exit(128 + stop.signal_number if isinstance(stop, Interrupted) else 0) from None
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
    from deki_dist.cli.summary import forecast_table

    return "\n".join(
        [
            f"{prediction.succeeded:,} of {len(prediction.outputs):,} posterior draws gave outputs in this scenario.",
            forecast_table(prediction.observed, prediction.rows, prediction.columns),
            "",
            f"Forecasts: {quoted(out / 'forecasts.csv')}",
            f"Each draw: {quoted(out / 'draws.csv')}",
        ]
    )
