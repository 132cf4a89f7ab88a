"""An executable as a simulator."""

import copy
import os
import shlex
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from deki_dist.arrays import digest
from deki_dist.checks import positive_number
from deki_dist.errors import InputError
from deki_dist.files.system.names import folded, relative
from deki_dist.models.commands.inputs import PLACEHOLDER, ParametersJson
from deki_dist.models.commands.runner import CommandRunner
from deki_dist.models.exchange import InputFile, OutputFile
from deki_dist.models.folder_simulator import FolderSimulator
from deki_dist.models.model_folder import ModelFolder, relative_path
from deki_dist.models.readers.output_file import Output
from deki_dist.problem.observations.schedule import Schedule
from deki_dist.problem.simulator import ProblemLayout, Resources
from deki_dist.processes.commands import ShellStep
from deki_dist.processes.system import shell

Place = str | os.PathLike[str]

#: A larger model must link its data, since this much is copied for every run.
MAX_COPIED_BYTES = 4 * 2**30


class Command(FolderSimulator):
    """A program that runs in a fresh copy of `folder`, reads its parameters from files and writes its outputs.

    `command` is a line for the shell or a list of a program and its arguments; `steps` is several of those.
    Each run finds `parameters_file` and the `inputs`, and must write the `outputs`. Files that match a pattern
    in `link` are shared instead of copied, and those in `exclude` are left out. Changes to the `untracked`
    files do not count as changes of the model. `timeout` is in seconds, for all steps together.
    """

    enforces_timeout = True
    schedule: Schedule | None = None
    #: A subclass can start the steps in a subfolder, and limit the model to some files and folders of `folder`.
    start_in = "."
    parts: Sequence[str] = (".",)

    def __init__(
        self,
        command: ShellStep | None = None,
        *,
        steps: Sequence[ShellStep] | None = None,
        folder: Place = ".",
        outputs: Sequence[Place | OutputFile] = ("outputs.json",),
        inputs: Sequence[InputFile] = (),
        parameters_file: str | None = "parameters.json",
        link: Sequence[str] = (),
        exclude: Sequence[str] = (),
        untracked: Sequence[Place] = (),
        env: Mapping[str, str] | None = None,
        timeout: float | None = None,
        resources: Resources | None = None,
    ) -> None:
        self.folder = Path(folder).resolve()
        self.steps = _steps(command, steps, self.folder)
        positive_number("timeout", timeout)
        self.timeout = None if timeout is None else float(timeout)
        self.resources = resources or Resources()
        self.env = {str(name): str(value) for name, value in (env or {}).items()}
        for name, value in self.env.items():
            if not name or "=" in name or "\0" in name + value:
                raise InputError(f"env cannot set a variable {name!r} to {value!r}.")

        self.inputs = [*([ParametersJson(parameters_file)] if parameters_file else []), *_several(inputs)]
        self.outputs = [o if isinstance(o, OutputFile) else Output(o) for o in _several(outputs)]
        if len(self.outputs) > 1:
            self.outputs = [o.among_others() if isinstance(o, Output) else o for o in self.outputs]
        self.listing = ModelFolder(
            self.folder,
            link=_several(link),
            exclude=_several(exclude),
            fresh=_exchanged_paths(self.inputs, self.outputs),
            companions=[pattern for output in self.outputs for pattern in output.companion_patterns()],
            untracked=[relative(self.folder / path, self.folder) for path in _several(untracked)],
            command=self._mentions(),
            start_in=self.start_in,
            parts=self.parts,
        )
        copied = self.listing.copied()
        if (size := sum(entry.size for entry in copied)) > MAX_COPIED_BYTES:
            raise InputError(
                f"Each run would copy {size:,} bytes of {self.folder}, but the limit is {MAX_COPIED_BYTES:,}. "
                f"Put large files, as {max(copied, key=lambda entry: entry.size).path}, under link or exclude."
            )
        #: The observations' names and which of them are fitted, once a `Problem` holds this command.
        self.names: Sequence[str] = ()
        self.fitted = np.ones(0, dtype=bool)

    def _mentions(self) -> str:
        """The text in which the names of the files that the command uses are sought."""
        return "\n".join(map(_text, self.steps))

    def for_problem(self, problem: ProblemLayout) -> "Command":
        for name in map(str.strip, PLACEHOLDER.findall(" ".join(map(_text, self.steps)))):
            if name in problem.prior.names:
                raise InputError(
                    f"The command holds {{{{{name}}}}}, but only templates are filled. Move the line to a script, "
                    'list that under templates, and run it, as "sh run.sh" or "run.bat".'
                )
        bound = copy.copy(self)
        bound.names, bound.fitted = problem.observation_names, problem.fitted
        bound.schedule = getattr(problem, "schedule", None)
        bound.inputs = [file.for_problem(problem) for file in self.inputs]
        bound.outputs = [file.for_problem(problem) for file in self.outputs]
        return bound

    def build(self) -> CommandRunner:
        if not self.names:
            raise InputError("A Command learns its names from a Problem: build problem.simulator instead.")
        return CommandRunner(self)

    def files(self) -> list[Path]:
        return self.listing.shipped()

    def disown(self, tests: Mapping[str, Callable[[Path], bool]]) -> None:
        self.listing.disown(self.folder, tests)

    def fingerprint(self) -> dict[str, str]:
        settings = [f"{name}={value}" for name, value in sorted(self.env.items())]
        return {
            "the command": digest([_text(step) for step in self.steps], settings),
            "the input files": digest([f"{file.path}:{file.fingerprint()}" for file in self.inputs]),
            "the way outputs are read": digest(
                [f"{file.path}:{file.fingerprint()}" for file in self.outputs]
            ),
            **self.listing.fingerprint(self.folder),
        }


def _text(step: ShellStep) -> str:
    """A spelling that is the same on every system."""
    return step if isinstance(step, str) else shlex.join(step)


def _several(given: object) -> list:  # type: ignore[type-arg]
    return list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]


def _steps(command: ShellStep | None, steps: Sequence[ShellStep] | None, folder: Path) -> list[ShellStep]:
    if (command is None) == (steps is None):
        raise InputError("Give either command, or steps for several commands, and not both.")
    given = _several(steps) if command is None else [command]
    if isinstance(command, list | tuple) and any(isinstance(part, list | tuple) for part in command):
        given = list(command)
    checked: list[ShellStep] = []
    for step in given or [[]]:
        words = [os.fspath(word) if isinstance(word, Path) else word for word in _several(step)]
        if not (
            words and all(isinstance(word, str) and "\0" not in word for word in words) and words[0].strip()
        ):
            raise InputError(f"A command must be a text or a list of texts, but got {step!r:.80}.")
        if not isinstance(step, str) and " " in words[0] and not (folder / words[0]).exists():
            raise InputError(
                f"A command given as a list starts with its program, but there is no program {words[0]!r}. "
                "Give each argument as an item of its own, or several commands as steps."
            )
        checked.append(step if isinstance(step, str) else words)
        if objection := shell.objection(checked[-1]):
            raise InputError(f"The command {step!r:.80} cannot run here: {objection}")
    return checked


def _exchanged_paths(inputs: Sequence[InputFile], outputs: Sequence[OutputFile]) -> set[str]:
    if not outputs:
        raise InputError('outputs must name at least one file, or "stdout".')
    written: dict[str, str] = {}  # by the name as this system compares it
    for file in inputs:
        if not isinstance(file, InputFile):
            raise InputError(f"Each of the inputs must be a Template, but got {file!r:.60}.")
        if folded(path := relative_path("An input file", file.path)) in written:
            raise InputError(f"Two inputs are both written to {path}. Give each a file of its own.")
        written[folded(path)] = path
    read = {relative_path("An output", file.path) for file in outputs}
    if both := {path for path in read if folded(path) in written}:
        raise InputError(
            f"{min(both)} is both an input and an output, so a run that wrote nothing would look like a result. "
            "Let the command copy it to another name."
        )
    return {*written.values(), *read}
