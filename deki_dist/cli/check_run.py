"""The run that `deki check` makes in its own process, and what it shows of the files."""

import contextlib
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from deki_dist.arrays import Array
from deki_dist.cli.tables import printable
from deki_dist.errors import InputError, RunError, SimulatorError
from deki_dist.files.text import decode
from deki_dist.models.commands.command import Command
from deki_dist.models.commands.inputs import ParametersJson, Template
from deki_dist.models.commands.runner import spelt
from deki_dist.models.exchange import InputFile
from deki_dist.models.readers.output_file import describe as describe_file
from deki_dist.notes import Note
from deki_dist.problem.simulator import Simulator
from deki_dist.processes.system import host
from deki_dist.runtime.options import Options
from deki_dist.runtime.pools.machine import local_workers
from deki_dist.runtime.pools.worker import Outcome, OutputSpec, Worker, describe
from deki_dist.store.kept_files import write_files

ROWS = 10
_BIG_COPY = 50 * 2**20


class CheckRun:
    """A simulator, and the named values at which it is run."""

    def __init__(self, simulator: Simulator, names: Sequence[str], point: Array) -> None:
        self._simulator, self._names, self._point = simulator, names, point
        self.set_up_seconds = 0.0

    @contextlib.contextmanager
    def worker(self, spec: OutputSpec, which: str = "The simulator") -> Iterator[Worker]:
        try:
            started = time.perf_counter()
            worker = Worker(self._simulator, spec)
            self.set_up_seconds = time.perf_counter() - started
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            raise RunError(f"{which} could not be set up: {describe(error)}") from None
        with contextlib.closing(worker):
            yield worker

    def run(self, worker: Worker) -> Outcome:
        limit = None if self._simulator.enforces_timeout else self._simulator.timeout
        if limit is None:
            return worker.run(self._point)

        def expire() -> None:
            raise SimulatorError(f"the simulator timed out after {limit:g} s")

        with host.alarm(limit, expire):
            return worker.run(self._point)

    def command(self) -> Iterator[str]:
        if not isinstance(command := self._simulator, Command):
            return
        copied = command.listing.copied()
        size = sum(entry.size for entry in copied)
        lines = [f"Running in a copy of {command.folder} ({len(copied):,} files, {size / 1e6:.3g} MB):"]
        lines += [f"  $ {spelt(step)}" for step in command.steps]
        if size > _BIG_COPY:
            largest = max(copied, key=lambda entry: entry.size).path
            lines.append(f"Every run copies this much. Put read-only files, as {largest}, under link.")
        templates = [file for file in command.inputs if isinstance(file, Template)]
        others = [file for file in command.inputs if not isinstance(file, Template)]
        if templates and all(isinstance(file, ParametersJson) for file in others):
            names = self._names
            if unused := set.intersection(*(file.unused(len(names)) for file in templates)):
                lines.append(
                    f"Warning: {len(unused)} parameter(s) are in no template, as {names[min(unused)]!r}."
                    + "".join(f" The model finds them only in {file.path}." for file in others)
                )
        yield "\n".join(lines)

    def files(self, files: Mapping[str, bytes]) -> Iterator[str]:
        if not isinstance(self._simulator, Command):
            return
        for verb, group in (("Wrote", self._simulator.inputs), ("Read", self._simulator.outputs)):
            for path, file in list({file.path: file for file in group if file.path in files}.items())[:5]:
                filled = file.filled_lines(self._point) if isinstance(file, InputFile) else None
                shown = _excerpt(files[path]) if not filled else _numbered(files[path], filled)
                yield f"{verb} {describe_file(path)}:\n{shown}"


def values_of(outcome: Outcome, which: str) -> Array:
    if outcome.values is not None:
        return outcome.values
    message = f"{which} failed: {outcome.error}"
    if outcome.files:
        folder = Path(tempfile.mkdtemp(prefix="deki-check-"))
        write_files(folder, outcome.files)
        message += f"\nIts files and logs are in {folder}"
    raise RunError(message)


def matching(notes: Sequence[Note], to: str) -> Iterator[str]:
    if told := [f"  {note.text}" for note in notes if not note.is_doubt]:
        yield "\n".join([f"How the model was matched to {to}:", *told])
    yield from (f"Warning: {note.text}" for note in notes if note.is_doubt)


def workers_for(options: Options, simulator: Simulator) -> int:
    if options.backend != "serial" and not options.workers:
        with contextlib.suppress(InputError):  # a cluster may have what this machine lacks
            return local_workers(simulator.resources, None)
    return options.workers or 1


def _numbered(content: bytes, filled: Sequence[int]) -> str:
    """The lines of a file that were filled in, each with its number."""
    lines = decode(content).split("\n")
    shown = [
        f"  {number:>{len(str(filled[-1]))}}: {printable(line[:160])}{' ...' * (len(line) > 160)}"
        for number in filled[: 2 * ROWS]
        for line in [lines[number - 1].rstrip()]
    ]
    return "\n".join(
        shown + [f"  and {len(filled) - len(shown):,} more filled lines"] * (len(filled) > len(shown))
    )


def _excerpt(content: bytes) -> str:
    if content.startswith(b"\x93NUMPY") or "\0" in (text := decode(content[: 2**16])):
        return f"  ({len(content):,} bytes that are not text)"
    lines = text.splitlines()
    shown = [f"  {printable(line[:100])}{' ...' * (len(line) > 100)}" for line in lines[: ROWS + 2]]
    return "\n".join(shown + ["  ..."] * (len(lines) > len(shown)))
