"""Running a calibration from the command line, and saying how it went."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import typer

from deki_dist.cli.common import quoted, to_json
from deki_dist.cli.summary import advice_lines, as_data, as_text
from deki_dist.errors import InputError, RunError
from deki_dist.runtime.coordination.calibration import Calibration
from deki_dist.runtime.entry.launch import NoEstimate, launch
from deki_dist.runtime.stop_request import Interrupted
from deki_dist.store.calibration_folder import JOURNAL
from deki_dist.store.records import StopReason


def calibrate(calibration: Calibration, stdout: TextIO, *, detach: bool, as_json: bool) -> None:
    calibration = replace(calibration, command_line=True)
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
        print(to_json((as_data(result) if result else nothing) | {"folder": str(folder)}), file=stdout)
    elif result:
        print(as_text(result, folder), file=stdout)
    if result:
        print(*advice_lines(result), sep="\n", file=sys.stderr)
    if result is None or result.stop_reason is StopReason.STOPPED:
        print(f"Stopped. Go on with: deki resume {name}", file=sys.stderr)
    raise typer.Exit(exit_status)
