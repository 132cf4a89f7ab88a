"""The run that `deki check` makes, and what it prints about it."""

import contextlib
import math
import signal
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from deki_dist.analysis.expected_runs import expected_runs
from deki_dist.analysis.learnt import is_estimated
from deki_dist.analysis.voice import worded
from deki_dist.arrays import Array
from deki_dist.cli.tables import printable, table
from deki_dist.errors import InputError, RunError, SimulatorError
from deki_dist.files.text import decode
from deki_dist.methods.remembering import Fitting
from deki_dist.models.commands.command import Command
from deki_dist.models.commands.inputs import ParametersJson, Template
from deki_dist.models.commands.runner import spelt
from deki_dist.models.exchange import InputFile
from deki_dist.models.readers.output_file import describe as describe_file
from deki_dist.problem.digits import significant_digits
from deki_dist.problem.priors.constraints.constraints import usual_start
from deki_dist.problem.problem import Problem
from deki_dist.runtime.coordination.calibration import Calibration
from deki_dist.runtime.coordination.coordinates import Coordinates
from deki_dist.runtime.entry.arguments import new_calibration
from deki_dist.runtime.pools.machine import local_workers
from deki_dist.runtime.pools.worker import Outcome, OutputSpec, Worker, describe
from deki_dist.store.kept_files import write_files
from deki_dist.store.origin import Origin
from deki_dist.store.records import Caller, duration
from deki_dist.times.axis import spelt as spelt_times

_ROWS = 10
_BIG_COPY = 50 * 2**20


class CheckReport:
    """One or two runs at the starting point, in this process."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        if isinstance(problem.defaults.get("out"), str):
            del problem.defaults["out"]  # nothing is written, so it may be in use
        self._calibration = new_calibration(problem, {}, default_backend="local")
        self._calibration.method.start(self._calibration.setup)
        self._simulator = self._calibration.simulator
        self._start = _first_point(self._calibration)

    def paragraphs(self, *, twice: bool) -> Iterator[str]:
        """The account, each part as soon as it is known. A failed run is a RunError."""
        yield self._parameters()
        if isinstance(self._simulator, Command):
            yield self._command(self._simulator)
        try:
            started = time.perf_counter()
            worker = Worker(self._simulator, OutputSpec.of(self._problem))
            set_up = time.perf_counter() - started
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            raise RunError(f"The simulator could not be set up: {describe(error)}") from None
        with contextlib.closing(worker):
            first = self._run(worker)
            yield from self._files(first.files)
            values = _values(first, "The run")
            notes = (*self._problem.notes, *first.notes)
            if told := [f"  {note.text}" for note in notes if not note.is_doubt]:
                yield "\n".join(["How the model was matched to the observations:", *told])
            yield from (f"Warning: {note.text}" for note in notes if note.is_doubt)
            yield self._misfits(values)
            for finding in self._problem.scoring.findings_at_start(values):
                yield f"Warning: {finding.sentence} {worded(finding.remedy, Caller(source=self._problem.loaded_from))}"
            if (absent := (self._problem.validate | self._problem.forecast) & ~np.isfinite(values)).any():
                yield (
                    f"Warning: the run gave no value for {absent.sum():,} output(s) that are not fitted, as "
                    f"{self._problem.observation_names[int(absent.argmax())]!r}."
                )
            seconds = first.seconds
            if twice:
                second = self._run(worker)
                yield self._repeatability(values, _values(second, "The second run"), first.printed)
                seconds = second.seconds
        yield self._time(seconds, set_up)

    def _run(self, worker: Worker) -> Outcome:
        limit = None if self._simulator.enforces_timeout else self._simulator.timeout
        if limit is None:
            return worker.run(self._start)

        def expire(*_: object) -> None:
            raise SimulatorError(f"the simulator timed out after {limit:g} s")

        before = signal.signal(signal.SIGALRM, expire)
        signal.setitimer(signal.ITIMER_REAL, min(limit, 1e8))
        try:
            return worker.run(self._start)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, before)

    def _parameters(self) -> str:
        problem, names = self._problem, self._problem.prior.names
        lower, upper = problem.prior.bounds()
        shown = range(min(len(names), _ROWS))
        rows = [(names[i], *(f"{column[i]:.6g}" for column in (self._start, lower, upper))) for i in shown]
        fitted = int(problem.fitted.sum())
        return (
            f"{problem.source} is valid: {len(names):,} parameters with {problem.prior.size:,} unknowns, and "
            f"{problem.fitted.size:,} observations, of which {fitted:,} are fitted.{_uses(problem)}\n"
            + table(("parameter", "start", "lower", "upper"), rows, len(names))
        )

    def _command(self, command: Command) -> str:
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
            names = self._problem.prior.names
            if unused := set.intersection(*(file.unused(len(names)) for file in templates)):
                lines.append(
                    f"Warning: {len(unused)} parameter(s) are in no template, as {names[min(unused)]!r}."
                    + "".join(f" The model finds them only in {file.path}." for file in others)
                )
        return "\n".join(lines)

    def _files(self, files: Mapping[str, bytes]) -> Iterator[str]:
        if not isinstance(self._simulator, Command):
            return
        for verb, group in (("Wrote", self._simulator.inputs), ("Read", self._simulator.outputs)):
            for path, file in list({file.path: file for file in group if file.path in files}.items())[:5]:
                filled = file.filled_lines(self._start) if isinstance(file, InputFile) else None
                shown = _excerpt(files[path]) if not filled else _numbered(files[path], filled)
                yield f"{verb} {describe_file(path)}:\n{shown}"

    def _misfits(self, values: Array) -> str:
        problem = self._problem
        fitted, residuals = np.flatnonzero(problem.fitted), problem.residuals(values)
        misfits = (values - problem.observations)[fitted] / problem.noise_sd[fitted]
        misfits[misfits * problem.inequality[fitted] > 0] = 0
        rows = [
            (
                problem.observation_names[i],
                *(f"{column[i]:.6g}" for column in (values, problem.observations, problem.noise_sd)),
                f"{misfits[k]:+.3g}",
            )
            for k in np.argsort(-np.abs(misfits), kind="stable")[:_ROWS].tolist()
            for i in [int(fitted[k])]
        ]
        with np.errstate(over="ignore"):
            loss = residuals @ residuals / 2
        return (
            f"The loss at the start is {loss:.6g}; a fit within the noise would give about {fitted.size / 2:g}. "
            + "Each sd that is to be estimated is only a first guess here. "
            * is_estimated(problem.scoring.saved())
            + "The worst misfits:\n"
            + table(("observation", "simulated", "observed", "sd", "misfit/sd"), rows, fitted.size)
        )

    def _repeatability(self, first: Array, second: Array, printed: Array | None) -> str:
        problem = self._problem
        digits = significant_digits(first[problem.fitted] if printed is None else printed)
        precision = "full precision" if digits is None else f"{digits} significant digits here"
        precision += " before they are interpolated" * (printed is not None)
        changes = np.where(problem.fitted, np.abs(second - first) / problem.noise_sd, 0)
        if not changes.any():
            return f"The simulator is repeatable: a second run gave the same outputs. They have {precision}."
        worst = int(np.argmax(changes))
        return (
            f"The simulator is not repeatable: a second run changed {np.count_nonzero(changes):,} outputs, and "
            f"{problem.observation_names[worst]!r} most, by {changes[worst]:.3g} times its sd. If it draws "
            f"random numbers, fix their seed. Its outputs have {precision}."
        )

    def _time(self, seconds: float, set_up: float) -> str:
        options = self._calibration.options
        workers = options.workers or 1
        if options.backend != "serial" and not options.workers:
            with contextlib.suppress(InputError):  # a cluster may have what this machine lacks
                workers = local_workers(self._simulator.resources, None)
        budget = options.max_runs or math.inf
        fewest, most = (min(runs, budget) for runs in expected_runs(self._problem, options.draws))
        if not isinstance(self._calibration.method, Fitting) and options.max_runs:
            fewest = most = budget
        times = " to ".join(
            dict.fromkeys(duration(set_up + seconds * runs / workers) for runs in (fewest, most))
        )
        runs = f"{fewest:,} to " * (fewest < most) + "the budget of " * (most == budget) + f"{most:,} runs"
        return (
            f"One run took {seconds:.3g} s, after {set_up:.3g} s of set-up. Estimated total time for {runs} on "
            f"{workers} worker{'s' * (workers > 1)}: {times}."
        )


def _first_point(calibration: Calibration) -> Array:
    """Where the calibration begins: at its start, at the reused run that it repeats, or at the prior's centre."""
    problem, origin = calibration.problem, calibration.origin or Origin()
    if origin.repeated is not None:
        return origin.repeated
    point = origin.start if origin.given is None else origin.given[0]
    if point is None:
        return usual_start(problem.prior, problem.constraints)
    on_axes = origin.on_axes and isinstance(calibration.method, Fitting)
    return Coordinates(problem.prior, problem.constraints, on_axes=on_axes).to_user(point)


def _values(outcome: Outcome, which: str) -> Array:
    if outcome.values is not None:
        return outcome.values
    message = f"{which} failed: {outcome.error}"
    if outcome.files:
        folder = Path(tempfile.mkdtemp(prefix="deki-check-"))
        write_files(folder, outcome.files)
        message += f"\nIts files and logs are in {folder}"
    raise RunError(message)


def _uses(problem: Problem) -> str:
    held, forecasts = int(problem.validate.sum()), int(problem.forecast.sum())
    text = f" {held:,} are held out for validation." * bool(held) + f" {forecasts:,} are forecasts." * bool(
        forecasts
    )
    if (schedule := problem.schedule) and not schedule.implicit:
        ends = spelt_times(
            np.array([np.nanmin(problem.times), np.nanmax(problem.times)]), schedule.times.kind
        )
        text += f"\nThey are at {len(schedule.sites.labels):,} site(s), from {ends[0]} to {ends[1]}."
    return text


def _numbered(content: bytes, filled: Sequence[int]) -> str:
    """The lines of a file that were filled in, each with its number."""
    lines = decode(content).split("\n")
    shown = [
        f"  {number:>{len(str(filled[-1]))}}: {printable(line[:160])}{' ...' * (len(line) > 160)}"
        for number in filled[: 2 * _ROWS]
        for line in [lines[number - 1].rstrip()]
    ]
    return "\n".join(
        shown + [f"  and {len(filled) - len(shown):,} more filled lines"] * (len(filled) > len(shown))
    )


def _excerpt(content: bytes) -> str:
    if content.startswith(b"\x93NUMPY") or "\0" in (text := decode(content[: 2**16])):
        return f"  ({len(content):,} bytes that are not text)"
    lines = text.splitlines()
    shown = [f"  {printable(line[:100])}{' ...' * (len(line) > 100)}" for line in lines[: _ROWS + 2]]
    return "\n".join(shown + ["  ..."] * (len(lines) > len(shown)))
