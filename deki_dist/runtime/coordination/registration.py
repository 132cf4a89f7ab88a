"""Writing a calibration's settings to its folder, just before its coordinator starts."""

import contextlib
from dataclasses import asdict, replace
from typing import Any

from deki_dist.analysis.describing import described
from deki_dist.errors import InputError
from deki_dist.files.system.changing import remove
from deki_dist.files.system.names import relative
from deki_dist.methods.registry import settings_of
from deki_dist.runtime.coordination.calibration import Calibration, changed_parts
from deki_dist.runtime.coordination.migration.folders import upgrade
from deki_dist.runtime.coordination.progress import Watch
from deki_dist.store.calibration_folder import LAUNCH
from deki_dist.store.records import Status


class Claim(contextlib.ExitStack):
    """A launcher's claim on the folder. It lasts until the coordinator, which then holds the folder, gives a status."""

    def ended_by(self, watch: Watch) -> Watch:
        def end_and_watch(status: Status) -> None:
            self.close()
            watch(status)

        return end_and_watch


def registered(calibration: Calibration, workers: int, claim: Claim | None = None) -> Calibration:
    """Fix the worker count that a new method plans for, make the last checks, and record the settings.

    With `claim`, another launcher that comes before this one's coordinator is at work is refused, and changes nothing.
    """
    if not calibration.resumed:
        calibration = replace(calibration, setup=replace(calibration.setup, workers=workers))
        _check_budget(calibration)
    if (folder := calibration.folder) is None:
        return calibration
    if not calibration.resumed:
        folder.make()
    if claim is not None:
        claim.enter_context(folder.claimed())
    source = calibration.problem.source
    settings: dict[str, Any] = {"options": asdict(calibration.options), "simulator": calibration.model}
    settings["fit_budget"] = calibration.fit_budget
    if calibration.coarse is not None and calibration.problem.coarse is not None:
        settings["coarse"] = calibration.coarse
    if source is not None or not calibration.resumed:
        settings["source"] = source and str(source)
        settings["relative_source"] = source and relative(source.resolve(), folder.path.resolve())
    if not calibration.resumed:
        settings["method"], settings["method_settings"] = (
            calibration.method.name,
            settings_of(calibration.method),
        )
        settings["seed"], settings["planned_workers"] = calibration.setup.seed, calibration.setup.workers
        settings["starts"], settings["noise"] = calibration.starts, calibration.problem.loaded_noise
        if loaded := calibration.problem.loaded_coarse:
            settings["loaded_coarse"] = loaded
        settings["problem"] = calibration.problem.fingerprint()
        folder.create(settings, described(calibration.problem), calibration.origin)
        return replace(calibration, origin=None)
    last = folder.status()
    with folder.writing(), folder.locked():
        remove(folder.path / LAUNCH)  # so that Ray restarts no earlier coordinator
        try:
            folder.description()
        except InputError:
            folder.save_description(described(calibration.problem))
        upgrade(folder, calibration)
        with folder.journal() as journal:
            changed = changed_parts(journal.settings()["simulator"], settings["simulator"])
            if not changed:
                del settings["simulator"]  # files that have appeared since the start are clutter
            if not changed_parts(journal.settings().get("coarse", {}), settings.get("coarse", {})):
                settings.pop("coarse", None)
            if changed or last.state == "failed":  # the cause may be mended: try those runs afresh
                settings["forgiven_until"] = journal.run_count()
            journal.set(**settings, restarts=0, last_restart=None)
        folder.clear_stop()
        folder.save_in_flight(None)
        folder.save_status(
            Status(
                method=last.method,
                runs=last.runs,
                coarse_runs=last.coarse_runs,
                steps=last.steps,
                loss=last.loss,
            )
        )
    return calibration


def _check_budget(calibration: Calibration) -> None:
    state = calibration.whole_method.start(calibration.setup)
    budget = calibration.options.max_runs
    if (
        budget is not None
        and not calibration.method.divisible
        and (batch := len(calibration.method.ask(state))) > budget
    ):
        raise InputError(
            f"max_runs is {budget}, but one step of {calibration.method.name!r} takes {batch} runs. "
            "Raise max_runs or lower ensemble_size."
        )
