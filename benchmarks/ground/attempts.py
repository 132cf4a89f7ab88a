"""One solver on one case, with every run written down by the simulator itself."""

import contextlib
import re
import time
import warnings
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from benchmarks.ground.cases import Case, make_case
from benchmarks.ground.oracle import finite
from benchmarks.ground.smooth import Array, Smooth

PEERS = ("DFO-LS", "SciPy")
#: Every solver may spend this many runs for each unknown, and as many more.
BUDGET = 100
#: What a warning may blame, and the words by which it is known.
_BLAMES = {"noise": "own noise", "wall": "simulator fails|outputs jump"}


@dataclass
class Attempt:
    case: str
    unknowns: int
    least: float  # the oracle's
    blur: float
    runs: int = 0
    #: The count of runs and the true loss, at each run whose loss seemed the least so far.
    progress: list[tuple[int, float]] = field(default_factory=list)
    least_run: float = np.inf  # as the simulator gave it
    returned: float = np.inf  # likewise
    final: float = np.inf  # the true loss of what was returned
    verdict: str = "max_runs"
    blamed: list[str] = field(default_factory=list)
    seconds: float = 0.0


class _Spent(Exception):
    """A peer has used up its budget."""


def recorded(solver: str, name: str) -> dict[str, object]:
    return asdict(attempt(solver, name))


def attempt(solver: str, name: str) -> Attempt:
    """`solver` is a peer, or the number of workers that the product plans for."""
    case, began = make_case(name), time.process_time()
    record = Attempt(name, case.model.truth.size, case.least, case.blur)

    def simulator(parameters: Array) -> Array:
        record.runs += 1
        outputs = case.simulator(parameters)
        if (loss := case.model.loss(parameters, outputs)) < record.least_run:
            record.least_run = loss
            record.progress.append((record.runs, case.true_loss(parameters, outputs)))
        return outputs

    def residuals(point: Array) -> Array:
        if record.runs >= BUDGET * (record.unknowns + 1):
            raise _Spent
        return finite(case.model.residuals(point, simulator(case.model.to_user(point))))

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        if solver in PEERS:
            with contextlib.suppress(_Spent):
                _peer(solver, residuals, case)
                record.verdict = "converged"
            record.returned, record.final = record.least_run, record.progress[-1][1]
        else:
            _ours(int(solver), simulator, case, record)
    record.seconds = time.process_time() - began
    return record


def _peer(solver: str, residuals: object, case: Case) -> None:
    """With default settings, in whitened coordinates, and with the prior as further residuals."""
    import dfols
    from scipy.optimize import least_squares

    start = np.zeros(case.model.truth.size) if case.start is None else case.model.whitened(case.start)
    if solver == "SciPy":
        least_squares(residuals, start, max_nfev=10**6)
    else:
        np.random.seed(0)
        dfols.solve(residuals, start, maxfun=10**6, do_logging=False)


def problem_of(model: Smooth, simulator: object, **more: object) -> Any:
    """Through the public interface alone, so that any checkout can be measured."""
    from deki_dist import Gaussian, Parameter, Problem

    limits = enumerate(zip(model.centre - model.width, model.centre + model.width, strict=True))
    bounded = [Parameter(f"p{place}", lower=lower, upper=upper) for place, (lower, upper) in limits]
    prior = bounded if model.bounded else Gaussian(model.centre, model.width)
    return Problem(simulator, model.observed, model.sd, prior, **more)


def _ours(workers: int, simulator: object, case: Case, record: Attempt) -> None:
    from deki_dist import solve

    model = case.model
    problem = problem_of(model, simulator)
    result = solve(
        problem,
        seed=int(record.case.split("/")[2]),
        workers=workers,
        max_runs=BUDGET * (record.unknowns + 1),
        start=None if case.start is None else dict(zip(problem.prior.names, case.start, strict=True)),
    )
    record.returned = model.loss(result.parameters, result.outputs)
    record.final, record.verdict = case.true_loss(result.parameters, result.outputs), str(result.stop_reason)
    record.blamed = [kind for kind, words in _BLAMES.items() if re.search(words, " ".join(result.warnings))]
