"""Everything that a coordinator is given, once it has been checked."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from deki_dist.arrays import Array
from deki_dist.errors import InputError, SimulatorError
from deki_dist.methods.coarse.two_models import TwoModels
from deki_dist.methods.memory.deki_memory import DekiMemory
from deki_dist.methods.method import Method, Setup
from deki_dist.methods.several_starts import SeveralStarts
from deki_dist.models.folder_simulator import FolderSimulator
from deki_dist.models.model_folder import FOREIGN
from deki_dist.models.python_code.with_names import with_names
from deki_dist.problem.priors.constraints.constraints import CONSTRAINTS
from deki_dist.problem.problem import Problem
from deki_dist.problem.simulator import Forward, Simulator
from deki_dist.runtime.options import Options
from deki_dist.runtime.pools.pair import Pair
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.origin import Origin
from deki_dist.store.outage import disk_patience
from deki_dist.store.records import Caller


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
    #: The same for the coarse model, or None if the calibration began without one.
    coarse: Mapping[str, str] | None = None
    #: The searches that go side by side, each by `method`.
    starts: int = 1
    #: Of a new calibration. A resumed one finds it in its folder.
    origin: Origin | None = None
    #: The runs and seconds that the fit may take, if the budgets must also pay for draws.
    fit_budget: tuple[float, float] | None = None
    #: True if the simulator has given outputs in a run that this calibration's journal does not have.
    has_worked: bool = False
    command_line: bool = False
    #: As set where the calibration is launched, which a coordinator on Ray would not see.
    disk_patience: float = field(default_factory=disk_patience)

    def __post_init__(self) -> None:
        wishes = {
            "draws": self.options.draws,
            "asynchronous": self.options.asynchronous,
            "starts": self.starts > 1,
        }
        check_method(self.problem, self.method, wishes)
        if self.coarse is not None:
            check_takes_coarse(self.method, self.starts, "max_coarse_runs = 0")

    @property
    def caller(self) -> Caller:
        return Caller(
            source=self.problem.loaded_from,
            command_line=self.command_line,
            can_resume=self.folder is not None,
        )

    @property
    def whole_method(self) -> Method[Any]:
        return composed(self.method, self.starts, coarse=self.coarse is not None)

    @property
    def coarse_budget(self) -> float:
        """There is none for a coarse model that has been taken out of the problem since the start."""
        most = self.options.max_coarse_runs
        return 0 if self.problem.coarse is None else math.inf if most is None else most

    @property
    def simulator(self) -> Simulator:
        """What each worker builds."""
        if self.problem.simulator is None:
            raise InputError("This problem has no simulator. Give it one, or drive it with AskTell.")
        real = self._prepared(self.problem.simulator, self.model)
        real.timeout = self.options.timeout or real.timeout
        if self.coarse is None:
            return real
        coarse = self._prepared(self.problem.coarse or _absent, self.coarse)
        coarse.timeout = coarse.timeout or real.timeout
        return Pair(real, coarse)

    def _prepared(self, given: Forward | Simulator, fingerprint: Mapping[str, str]) -> Simulator:
        simulator = copy.copy(with_names(given, self.problem.prior))
        if isinstance(simulator, FolderSimulator):
            simulator.pinned = fingerprint
        return simulator


def _absent(parameters: Array) -> Array:
    raise SimulatorError("the problem has no coarse model")


def check_method(problem: Problem, method: Method[Any], wishes: Mapping[str, object]) -> None:
    """The paper's methods forget their runs, and so can do none of these."""
    must_learn = problem.scoring.learns and not problem.scoring.can_stay
    for wish, wanted in {**wishes, "noise that is learnt from the fit": must_learn}.items():
        if wanted and not isinstance(method, DekiMemory):
            raise InputError(
                f"The method {method.name!r} does not remember its runs, so it cannot take {wish}. "
                "Use 'auto', or go without."
            )


def check_takes_coarse(method: Method[Any], starts: int, way_out: str) -> None:
    if starts > 1 or not isinstance(method, DekiMemory):
        other = f"starts = {starts}" if starts > 1 else f"the method {method.name!r}"
        raise InputError(
            f"A coarse model serves one search of the default method, and so does not go with {other}. "
            f"To leave the coarse model out, set {way_out}."
        )


def composed(method: Method[Any], starts: int, *, coarse: bool = False) -> Method[Any]:
    if coarse and isinstance(method, DekiMemory):
        return TwoModels(method=method, ensemble_size=method.ensemble_size)
    if starts > 1 and isinstance(method, DekiMemory):
        return SeveralStarts(method=method, starts=starts, ensemble_size=method.ensemble_size)
    return method


def changed_parts(recorded: Mapping[str, str], current: Mapping[str, str]) -> str:
    """What differs or is gone. Added files change nothing that earlier runs relied on, but added constraints do."""
    changed = [
        part
        for part, digest in recorded.items()
        if digest != FOREIGN and current.get(part) not in (digest, FOREIGN)
    ]
    changed += [CONSTRAINTS] * (CONSTRAINTS in current and CONSTRAINTS not in recorded)
    return ", ".join(changed[:10]) + (f" and {len(changed) - 10} more" if len(changed) > 10 else "")
