"""The simulator of a PEST problem: its commands, and after their outputs the prior information."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from deki_dist.arrays import Array, digest
from deki_dist.errors import InputError
from deki_dist.loading.pest.control.equations import Equations
from deki_dist.loading.pest.control.sections import ControlFile
from deki_dist.loading.pest.model.batch import Translator
from deki_dist.loading.pest.model.batch_survey import Surveyor
from deki_dist.loading.pest.paths import Folder
from deki_dist.models.commands.command import Command
from deki_dist.models.commands.runner import CommandRunner
from deki_dist.problem.simulator import Outputs, ProblemLayout
from deki_dist.processes.system import shell


class Commands(NamedTuple):
    """All but the `steps` are as a Unix shell takes them, so that the model is the same on every system."""

    lines: list[str]
    translated: list[str]
    steps: list[str]


def read_commands(control: ControlFile, model_files: Iterable[str]) -> Commands:
    folder, lines, written = control.folder, [], []
    translator = (Surveyor if shell.RUNS_BATCH_FILES else Translator)(folder, model_files)
    for line in control.lines("model command line"):
        place = control.place(line.number)
        written.append(folder.unquoted(line.text))
        lines.append(folder.command(line.text, place))
        if translator.is_needed(line.text):
            translator.add(line.text, place)
        else:
            translator.pass_on(line.text, lines[-1], place)
    if not (steps := written if shell.RUNS_BATCH_FILES else translator.steps):
        raise InputError(
            f"{control.path} has no command that runs a program. Give one under '* model command line'."
        )
    return Commands(lines, translator.steps, steps)


class PestCommand(Command):
    """A `Command` whose problem ends in one observation for each of the `equations`."""

    #: The control file's commands, before batch files are replaced by their steps.
    lines: Sequence[str] = ()

    def __init__(self, commands: Commands, equations: Equations, home: Folder, **settings: Any) -> None:
        if home.from_root(".") != ".":
            self.start_in = home.from_root(".")
            self.parts = (self.start_in, *sorted(map(home.from_root, home.reached)))
        self._translated = commands.translated
        super().__init__(steps=commands.steps, folder=home.root, parameters_file=None, **settings)
        self.equations, self.lines = equations, commands.lines

    def _mentions(self) -> str:
        return "\n".join(self._translated)

    def for_problem(self, problem: ProblemLayout) -> Command:
        bound = super().for_problem(problem)
        read = len(bound.names) - self.equations.values.size
        bound.names, bound.fitted = bound.names[:read], bound.fitted[:read]
        return bound

    def build(self) -> CommandRunner:
        return _Runner(self)

    def fingerprint(self) -> dict[str, str]:
        # Batch files count as files of the model, so a better translation does not stand in the way of a resume.
        written = {"the command": digest(self.lines, [])} if self.lines else {}
        return super().fingerprint() | written | {"the prior information": self.equations.fingerprint()}


class _Runner(CommandRunner):
    def __init__(self, command: PestCommand) -> None:
        super().__init__(command)
        self._equations = command.equations

    def __call__(self, parameters: Array) -> Outputs:
        outputs = super().__call__(parameters)
        sides = self._equations(np.asarray(parameters, dtype=float))
        return replace(outputs, values=np.concatenate([outputs.values, sides]))
