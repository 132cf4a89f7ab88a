"""A worker builds its simulator once and then serves many runs. It is the same in every pool."""

import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from deki_dist.arrays import Array
from deki_dist.errors import SimulatorError
from deki_dist.notes import Note, Notes
from deki_dist.problem import by_name
from deki_dist.problem.labels import by_label
from deki_dist.problem.observations.returned import curves_of, has_curves
from deki_dist.problem.observations.schedule import Schedule, some_values
from deki_dist.problem.problem import Problem
from deki_dist.problem.simulator import Forward, Outputs, Simulator
from deki_dist.runtime.pools.pair import ForCoarse, Pair

#: A worker starts no further run of a chunk after this long, so that a lost worker takes little with it.
CHUNK_SECONDS = 0.25
_LONGEST_ERROR = 8_000


@dataclass(frozen=True)
class OutputSpec:
    """What a simulator must return."""

    names: Sequence[str]
    fitted: NDArray[np.bool_]
    schedule: Schedule | None = None
    must_be_finite: bool = True

    @classmethod
    def of(cls, problem: Problem) -> "OutputSpec":
        return cls(problem.observation_names, problem.fitted, problem.schedule, problem.must_be_finite)

    def arrange(self, returned: Any, notes: Notes | None = None) -> Array:
        """A private copy of the outputs in the observations' order. Raises `SimulatorError` if there is none."""
        if has_curves(returned := curves_of(returned, self.schedule)) and self.schedule:
            return self.schedule.sample(returned, notes)
        if isinstance(returned := by_label(returned, self.names), Mapping):
            if absent := [
                n for n, used in zip(self.names, self.fitted, strict=True) if used and n not in returned
            ]:
                raise SimulatorError(f"the simulator returned no output named {absent[0]!r}")
            returned = [returned.get(name, np.nan) for name in self.names]
        try:
            if returned is None or np.iscomplexobj(returned):
                raise TypeError
            values = np.atleast_1d(np.ma.filled(np.array(returned, dtype=float, subok=True), np.nan))
        except (TypeError, ValueError):
            raise SimulatorError(
                f"the simulator did not return real numbers\nIt gave {returned!r:.200}"
            ) from None
        if values.shape != self.fitted.shape:
            raise SimulatorError(
                f"the simulator returned shape {values.shape}, but the observations have shape {self.fitted.shape}"
            )
        return np.asarray(values)

    def read(self, returned: Any, notes: Notes | None = None) -> Array:
        """As `arrange`, and the fitted outputs must be finite, or at least numbers."""
        values = self.arrange(returned, notes)
        if (bad := self.fitted & (~np.isfinite(values) if self.must_be_finite else np.isnan(values))).any():
            first = int(bad.argmax())
            raise SimulatorError(f"an output is not finite\n{self.names[first]!r} is {values[first]}")
        return values


@dataclass(frozen=True, slots=True)
class Outcome:
    """How a run ended: with `values`, or with an `error` whose first line is the cause."""

    values: Array | None
    error: str | None
    seconds: float
    files: Mapping[str, bytes] = field(default_factory=dict)
    #: If `values` are interpolated, some of the values that the model itself gave.
    printed: Array | None = None
    notes: tuple[Note, ...] = ()


class Function(Simulator):
    """A plain callable as a simulator."""

    def __init__(self, forward: Forward) -> None:
        self._forward = forward

    def build(self) -> Forward:
        return lambda parameters: self._forward(parameters)  # hides any `close`: the callable is the user's


def as_simulator(simulator: Forward | Simulator) -> Simulator:
    return simulator if isinstance(simulator, Simulator) else Function(simulator)


class Worker:
    def __init__(self, simulator: Forward | Simulator, spec: OutputSpec) -> None:
        self._forward = as_simulator(simulator).build()
        self._spec = spec
        self._coarse = _CoarseWorker(simulator, spec) if isinstance(simulator, Pair) else None

    def run(self, parameters: Array) -> Outcome:
        started = time.perf_counter()
        files: Mapping[str, bytes] = {}
        try:
            printed, notes = None, None
            returned = self._forward(parameters.copy())
            if isinstance(returned, Outputs):
                files, printed, notes = _as_bytes(returned.files), returned.printed, Notes(returned.notes)
                returned = returned.values
            elif has_curves(returned := curves_of(returned, self._spec.schedule)):
                printed, notes = some_values(returned), Notes()
            values = self._spec.read(returned, notes)
            return Outcome(
                values, None, time.perf_counter() - started, files, printed, notes.all() if notes else ()
            )
        except (Exception, SystemExit) as error:
            files = _as_bytes(error.files) or files if isinstance(error, SimulatorError) else files
            return Outcome(None, describe(error), time.perf_counter() - started, files)

    def run_chunk(self, chunk: Sequence[Array]) -> Iterator[tuple[Outcome, bool]]:
        """Each outcome, and whether another follows. Runs that are not as cheap as expected cut it short.

        So do two failures in a row, since the worker itself may be their cause.
        """
        deadline, failures = time.perf_counter() + CHUNK_SECONDS, 0
        run = self._coarse.runner(coarse=isinstance(chunk, ForCoarse)) if self._coarse else None
        for left, parameters in zip(reversed(range(len(chunk))), chunk, strict=True):
            outcome = (run or self.run)(parameters)
            failures = failures + 1 if outcome.error else 0
            more = left > 0 and failures < 2 and time.perf_counter() < deadline
            yield outcome, more
            if not more:
                return

    def close(self) -> None:
        if close := getattr(self._forward, "close", None):
            close()
        if self._coarse:
            self._coarse.close()


class _CoarseWorker:
    """If the coarse model cannot be built, each of its runs fails, and the real simulator is served all the same."""

    def __init__(self, pair: Pair, spec: OutputSpec) -> None:
        self._cores = {False: pair.real.resources.cores, True: pair.coarse.resources.cores}
        self._threads = pair.resources.cores
        self._worker: Worker | None = None
        try:
            self._worker = Worker(pair.coarse, spec)
        except (Exception, SystemExit) as error:
            self._error = f"it could not be set up: {describe(error)}"

    def runner(self, *, coarse: bool) -> Callable[[Array], Outcome] | None:
        """Limit the numerical libraries to that model's cores. Gives the coarse model's `run`, if it is meant."""
        if self._threads != self._cores[coarse]:
            self._threads = self._cores[coarse]
            threadpool_limits(self._threads)
        if not coarse:
            return None
        return self._worker.run if self._worker else lambda _: Outcome(None, self._error, 0.0)

    def close(self) -> None:
        if self._worker:
            self._worker.close()


def _as_bytes(files: Mapping[str, bytes | str]) -> dict[str, bytes]:
    def encoded(content: object) -> bytes:
        return (
            bytes(content)
            if isinstance(content, bytes | bytearray)
            else str(content).encode(errors="replace")
        )

    return {str(name): encoded(content) for name, content in files.items()}


def describe(error: BaseException) -> str:
    """An error as text whose first line is the cause."""
    if isinstance(error, SimulatorError):
        text = str(error) or "the simulator failed"
    else:
        frames = traceback.extract_tb(error.__traceback__)
        wrappers = (__file__, by_name.__file__)
        trace = "".join(traceback.format_list([frame for frame in frames if frame.filename not in wrappers]))
        text = f"{type(error).__name__}: {error}\n{trace}".rstrip()
    half = _LONGEST_ERROR // 2
    return text if len(text) <= _LONGEST_ERROR else f"{text[:half]}\n[...]\n{text[-half:]}"
