"""Running a command once: copy the model's folder, write the inputs, run the steps and read the outputs."""

import itertools
import os
import stat
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.errors import SimulatorError
from deki_dist.files.system.changing import remove_tree
from deki_dist.files.text import decode
from deki_dist.models.exchange import InputFile, Noted, OutputFile
from deki_dist.models.model_folder import Copier, ModelFolder
from deki_dist.models.readers.output_file import STDOUT_FILE, describe
from deki_dist.models.readers.plain_text import missing_names
from deki_dist.notes import Notes
from deki_dist.problem.labels import by_label
from deki_dist.problem.observations.returned import curves_of, has_curves
from deki_dist.problem.observations.schedule import Schedule, some_values
from deki_dist.problem.simulator import Outputs, Resources
from deki_dist.processes.commands import MAX_CAPTURE, PYTHON, Exit, ShellStep
from deki_dist.processes.environment import environment
from deki_dist.processes.system import Supervisor, shell

#: The most that one run sends back, in bytes and in files. It travels with the run's values.
KEPT_BYTES, KEPT_FILES = 16 * 2**20, 200
_SHOWN_LINES = 15


class CommandSettings(Protocol):
    """What a runner needs to know. `Command` explains each."""

    folder: Path
    start_in: str
    listing: ModelFolder
    steps: list[ShellStep]
    inputs: list[InputFile]
    outputs: list[OutputFile]
    env: dict[str, str]
    timeout: float | None
    resources: Resources
    names: Sequence[str]
    fitted: Mask
    schedule: Schedule | None

    def check_unchanged(self, paths: Iterable[str]) -> None: ...


class CommandRunner:
    """The function from parameters to outputs that a `Command` builds."""

    def __init__(self, command: CommandSettings) -> None:
        self._command = command
        self._copier = Copier(command.listing, command.folder)
        self._outputs = [output.for_worker(command.folder) for output in command.outputs]
        command.check_unchanged(entry.path for entry in command.listing.copied())
        self._names = command.names if command.schedule else list(command.names)
        self._environment = environment(command.resources, command.env)
        self._captures = any(output.path == STDOUT_FILE for output in command.outputs)
        self._supervisor = Supervisor()
        self._numbers = itertools.count(1)
        self._counts: list[int] | None = None

    def __call__(self, parameters: Array) -> Outputs:
        if not (self._supervisor.close.alive and self._supervisor.scratch.is_dir()):
            self._supervisor.close()
            self._supervisor = Supervisor()
        folder = self._supervisor.scratch / f"run-{next(self._numbers)}"
        ending = None
        try:
            self._prepare(folder, np.asarray(parameters, dtype=float))
            capture = folder / STDOUT_FILE if self._captures else None
            start = folder / self._command.start_in
            ending = self._supervisor.run(
                self._command.steps, start, self._environment, self._command.timeout, capture
            )
            self._refuse_bad_ending(ending, start)
            files = [output.locate(folder) for output in self._outputs]
            values, printed = self._read(files, notes := Notes())
            companions = [
                other
                for output, file in zip(self._outputs, files, strict=True)
                for other in output.companions(file)
            ]
            files += [folder / file.path for file in self._command.inputs] + companions
            return Outputs(values, _contents(folder, files), printed, notes.all())
        except SimulatorError as error:
            message = "\n".join(filter(None, [str(error), _last_words(ending)]))
            message = message.replace(f"{folder}{os.sep}", "").replace(str(folder), ".")
            raise SimulatorError(message, self._evidence(folder, ending, message)) from None
        finally:
            remove_tree(folder)

    def close(self) -> None:
        self._supervisor.close()

    def _prepare(self, folder: Path, parameters: Array) -> None:
        try:
            self._copier.copy_to(folder)
            self._command.check_unchanged(self._copier.touched())
            for path in {file.path for file in self._command.inputs} | {file.path for file in self._outputs}:
                if "/" in path:
                    (folder / path).parent.mkdir(parents=True, exist_ok=True)
            for file in self._command.inputs:
                (folder / file.path).write_bytes(file.render(parameters))
        except OSError as error:
            raise SimulatorError(f"the run's folder could not be set up: {error.strerror}\n{error}") from None

    def _refuse_bad_ending(self, ending: Exit, folder: Path) -> None:
        steps = self._command.steps
        who = "the command" if len(steps) == 1 else f"step {ending.step + 1}"
        if ending.trouble == "timeout":
            cause = f"{who} timed out after {self._command.timeout:g} s"
        elif ending.status is None:
            cause = f"{who} could not be started: {ending.trouble}"
        elif ending.status < 0:
            cause = f"{who} was killed by {shell.signal_name(-ending.status)}"
        elif ending.status:
            known = shell.meaning(ending.status)
            cause = f"{who} ended with exit status {ending.status}" + f" ({known})" * bool(known)
        elif self._captures and ending.printed > MAX_CAPTURE:
            cause = f"standard output is an output, but has more than {MAX_CAPTURE:,} bytes"
        else:
            return
        step = spelt(steps[ending.step])
        raise SimulatorError(f"{cause}\n$ {step}\n{shell.remedy(step, folder)}".rstrip())

    def _read(self, files: Sequence[Path], notes: Notes) -> tuple[Array, Array | None]:
        """The outputs and, if they are interpolated, some of the values that they come from."""
        readings, schedule, printed = [], self._command.schedule, None
        for output, file in zip(self._outputs, files, strict=True):
            if not file.is_file():
                raise SimulatorError(
                    f"the command ended without writing {output.path}\n{output.advice_if_absent()}".rstrip()
                )
            if isinstance(given := output.read(file), Noted):
                notes.add(given.notes)
            given = curves_of(given, schedule)
            readings.append((describe(output.path), by_label(given, self._command.names)))
        named = [(path, values) for path, values in readings if isinstance(values, Mapping)]
        if named and len(named) < len(readings):
            bare = next(path for path, values in readings if not isinstance(values, Mapping))
            raise SimulatorError(
                f"{named[0][0]} has names but {bare} has none; all outputs must be of one kind"
            )
        if schedule and any(has_curves(values) for _, values in named):
            values, printed = _from_series(named, schedule, notes)
        else:
            values = self._by_name(named) if named else self._in_order(readings)
        if (bad := self._command.fitted & ~np.isfinite(values)).any():
            first = int(np.argmax(bad))
            raise SimulatorError(
                f"{_listed(readings)}: the value of {self._names[first]!r} is not a finite number\n"
                f"It is {values[first]}."
            )
        return values, printed

    def _by_name(self, readings: Sequence[tuple[str, Mapping[str, Any]]]) -> Array:
        names = self._names
        merged: dict[str, Any] = {}
        for path, values in readings:
            if (both := merged.keys() & values.keys()) and (both := both.intersection(names)):
                raise SimulatorError(f"{path} gives {min(both)!r}, which an earlier output gave too")
            merged.update(values)
        if absent := missing_names(merged, names, self._command.fitted.tolist()):
            raise SimulatorError(f"{_listed(readings)}: there is no value for {absent}")
        return _real(_listed(readings), [merged.get(name, np.nan) for name in names], len(names))

    def _in_order(self, readings: Sequence[tuple[str, Any]]) -> Array:
        parts = [_real(path, values) for path, values in readings]
        counts, expected = [part.size for part in parts], len(self._names)
        if sum(counts) != expected:
            raise SimulatorError(
                f"{_listed(readings)}: there are {' + '.join(map(str, counts))} values, but {expected} are expected"
            )
        # One file too short and another too long would add up, and shift the values between them.
        self._counts = self._counts or counts
        if counts != self._counts:
            raise SimulatorError(f"{_listed(readings)}: they hold {counts} values, but before {self._counts}")
        return np.concatenate(parts)

    def _evidence(self, folder: Path, ending: Exit | None, message: str) -> dict[str, bytes]:
        """The failed run's folder, with what the run wrote first, and its command and logs."""

        def rank(file: Path) -> tuple[bool, int]:
            status = file.stat()
            return status.st_mtime_ns == self._copier.modified.get(
                file.relative_to(folder).as_posix()
            ), status.st_size

        found = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
        own = [file for file in itertools.islice(found, 10_000) if _is_plain(file)]
        files = _contents(folder, sorted(own, key=rank))
        steps = "".join(f"$ {spelt(step)}\n" for step in self._command.steps)
        status = "none" if ending is None or ending.status is None else ending.status
        files["deki-command.txt"] = f"{steps}exit status: {status}\n\n{message}\n".encode(errors="replace")
        if ending is not None:
            files.setdefault(STDOUT_FILE, ending.stdout)
            files["deki-stderr.txt"] = ending.stderr
        return files


def _from_series(
    readings: Sequence[tuple[str, Mapping[str, Any]]], schedule: Schedule, notes: Notes
) -> tuple[Array, Array]:
    merged: dict[str, Any] = {}
    for path, series in readings:
        for site in merged.keys() & series.keys():
            if not site or schedule.site_named(site):
                raise SimulatorError(
                    f"{path} gives {repr(site) if site else 'an unnamed series'}, which an earlier output gave too\n"
                    "Tell them apart with site_name."
                )
        merged.update(series)
    try:
        return schedule.sample(merged, notes), some_values(merged)
    except SimulatorError as error:
        raise SimulatorError(f"{_listed(readings)}: {error}") from None


def spelt(step: ShellStep) -> str:
    """A step as one would type it."""
    return (
        step
        if isinstance(step, str)
        else " ".join(word if word == PYTHON else shell.quote(word) for word in step)
    )


def _is_plain(file: Path) -> bool:
    try:
        return stat.S_ISREG(file.lstat().st_mode)
    except OSError:
        return False


def _listed(readings: Iterable[tuple[str, Any]]) -> str:
    return ", ".join(dict.fromkeys(path for path, _ in readings))


def _real(source: str, values: Any, size: int = -1) -> Array:
    try:
        if values is None or np.iscomplexobj(values):
            raise TypeError
        return np.ma.filled(np.array(values, dtype=float, subok=True), np.nan).reshape(size)
    except (TypeError, ValueError):
        raise SimulatorError(f"{source}: the values are not real numbers\nThey are {values!r:.200}") from None


def _last_words(ending: Exit | None) -> str:
    """The end of standard error, or if that is silent, of standard output."""
    for name, log in (("error", ending.stderr), ("output", ending.stdout)) if ending else ():
        if lines := decode(log).strip().splitlines()[-_SHOWN_LINES:]:
            return "\n".join([f"Its standard {name} ends:", *(f"  {line[-200:]}" for line in lines)])
    return ""


def _contents(folder: Path, files: Iterable[Path]) -> dict[str, bytes]:
    """As many of the files as fit the limits, in the order given, and a list of the others."""
    kept: dict[str, bytes] = {}
    room, left_out = KEPT_BYTES, []
    for file in dict.fromkeys(files):
        name = file.relative_to(folder).as_posix()
        try:
            if (size := file.stat().st_size) <= room and len(kept) < KEPT_FILES:
                kept[name], room = file.read_bytes(), room - size
            else:
                left_out.append(f"{name} ({size:,} bytes)\n")
        except OSError:
            continue  # a command may remove its inputs
    if left_out:
        heading = f"Left out, as a run keeps at most {KEPT_FILES} files and {KEPT_BYTES:,} bytes:\n"
        kept["deki-left-out.txt"] = "".join([heading, *left_out[:1000]]).encode(errors="replace")
    return kept
