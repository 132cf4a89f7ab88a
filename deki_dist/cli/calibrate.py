"""Running a calibration from the command line, and saying how it went."""

import sys
from pathlib import Path
from typing import Any, TextIO

import typer

from deki_dist.cli.common import quoted, to_json
from deki_dist.errors import InputError, RunError
from deki_dist.runtime.coordination.calibration import Calibration
from deki_dist.runtime.entry.launch import NoEstimate, launch
from deki_dist.runtime.stop_request import Interrupted
from deki_dist.store.calibration_folder import JOURNAL
from deki_dist.store.noise_table import noise_lines, noise_rows
from deki_dist.store.records import duration
from deki_dist.store.result import Result, StopReason

_SHOWN_PARAMETERS = 12


def calibrate(calibration: Calibration, stdout: TextIO, *, detach: bool, as_json: bool) -> None:
    folder = calibration.folder.path if calibration.folder else Path()
    name = quoted(folder)
    if detach:
        if calibration.options.address is None:
            raise InputError("--detach needs --address: a private Ray would end with this command.")
        from deki_dist.runtime.ray.driver import run_detached

        run_detached(calibration)
        text = f"Running on the cluster. Follow it with: deki status {name}\nEnd it with: deki stop {name}"
        print(to_json({"folder": str(folder), "state": "running"}) if as_json else text, file=stdout)
        return

    print(
        f"{calibration.method.name} on the {calibration.options.backend} backend, in {name}", file=sys.stderr
    )
    exit_status, result = 0, None
    try:
        result = launch(calibration, progress=True)
    except Interrupted as interruption:
        exit_status, result = 128 + interruption.signal_number, interruption.result
    except NoEstimate:
        pass
    except RunError as error:
        if (folder / JOURNAL).exists():
            error.add_note(f"Once that is mended, go on with: deki resume {name}")
        raise
    if as_json:
        nothing = {
            "parameters": None,
            "loss": None,
            "method": calibration.method.name,
            "stop_reason": StopReason.STOPPED,
        }
        print(to_json((_as_data(result) if result else nothing) | {"folder": str(folder)}), file=stdout)
    elif result:
        print(_as_text(result, folder), file=stdout)
    for warning in result.warnings if result else ():
        print(f"Warning: {warning}", file=sys.stderr)
    if result is None or result.stop_reason is StopReason.STOPPED:
        print(f"Stopped. Go on with: deki resume {name}", file=sys.stderr)
    raise typer.Exit(exit_status)


def _as_data(result: Result) -> dict[str, Any]:
    uncertainty = result.uncertainty
    return {
        "parameters": dict(zip(result.names, result.parameters.tolist(), strict=True)),
        "sd": uncertainty and dict(zip(result.names, uncertainty.sd.tolist(), strict=True)),
        "explored": uncertainty and uncertainty.explored,
        "loss": result.loss,
        "misfit": result.misfit,
        "runs": result.runs,
        "steps": result.steps,
        "method": result.method,
        "stop_reason": result.stop_reason,
        "failures": result.failures,
        "warnings": result.warnings,
        "noise": noise_rows(result.scoring),
    }


def _as_text(result: Result, folder: Path) -> str:
    lines = [
        result.stop_reason.advice,
        f"Loss {result.loss:.6g} after {result.runs:,} runs in {result.steps:,} steps "
        f"({duration(result.history[-1].wall_time)}).",
        *(f"  {count} run(s) failed: {cause}" for cause, count in result.failures.items()),
        "",
    ]
    shown = range(min(len(result.names), _SHOWN_PARAMETERS))
    width = max(len(result.names[i]) for i in shown)
    for i in shown:
        sd = f" ± {result.uncertainty.sd[i]:.2g}" if result.uncertainty else ""
        lines.append(f"  {result.names[i]:{width}}  {result.parameters[i]:>12.6g}{sd}")
    if len(result.names) > len(shown):
        lines.append(f"  and {len(result.names) - len(shown):,} more")
    lines += noise_lines(result.scoring)
    lines += ["", f"Estimate: {quoted(folder / 'parameters.csv')}"]
    if result.stop_reason is not StopReason.STOPPED:
        lines.append(f"Report:   {quoted(folder / 'report.html')}")
    return "\n".join(lines)
