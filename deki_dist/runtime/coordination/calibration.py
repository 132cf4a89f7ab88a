"""Everything that a coordinator is given, once it has been checked."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from deki_dist.errors import InputError
from deki_dist.methods.method import Method, Setup
from deki_dist.models.folder_simulator import FolderSimulator
from deki_dist.problem.problem import Problem
from deki_dist.problem.simulator import Simulator
from deki_dist.runtime.options import Options
from deki_dist.runtime.pools.worker import as_simulator
from deki_dist.store.calibration_folder import CalibrationFolder


@dataclass(frozen=True, kw_only=True)
class Calibration:
    problem: Problem
    method: Method[Any]
    setup: Setup
    options: Options
    folder: CalibrationFolder | None
    #: True if the folder already holds this calibration.
    resumed: bool = False
    #: The simulator's fingerprint when the arguments were checked.
    model: Mapping[str, str]

    @property
    def simulator(self) -> Simulator:
        if self.problem.simulator is None:
            raise InputError("This problem has no simulator. Give it one, or drive it with AskTell.")
        simulator = as_simulator(self.problem.simulator)
        if isinstance(simulator, FolderSimulator):
            simulator = copy.copy(simulator)
            simulator.pinned = self.model
        if self.options.timeout is not None:
            simulator = copy.copy(simulator)
            simulator.timeout = self.options.timeout
        return simulator


def changed_parts(recorded: Mapping[str, str], current: Mapping[str, str]) -> str:
    """What differs or is gone. Files that have only been added change nothing that earlier runs relied on."""
    changed = [part for part, digest in recorded.items() if current.get(part) != digest]
    return ", ".join(changed[:10]) + (f" and {len(changed) - 10} more" if len(changed) > 10 else "")
