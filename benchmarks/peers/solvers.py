"""The solvers, behind one interface that counts their runs and their rounds.

The peers work in the same whitened coordinates as our methods, which is the scaling that their manuals ask for,
and the least-squares solvers get the prior as further residuals.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from benchmarks.peers.problems import error_of, forward_of
from deki_dist import AskTell, Problem
from deki_dist.arrays import Array

WORKERS = 16
BUDGET = 2000
#: What a peer is told where the simulator fails. None of them takes NaN.
PENALTY = 1e8


class Enough(Exception):
    """The solver has reached the goal or used up its budget."""


class Meter:
    """Runs the simulator for a solver. A round is one batch of at most 16 runs."""

    def __init__(self, problem: Problem, goal: float, budget: float, seconds: float) -> None:
        self.problem, self.size, self.budget = problem, problem.prior.size, budget
        self._forward, self._goal, self._deadline = forward_of(problem), goal, time.process_time() + seconds
        self.runs = self.rounds = 0
        self.timed_out = False
        #: (runs, rounds, loss) at each new least loss.
        self.progress: list[tuple[int, int, float]] = []
        self.best = problem.prior.to_user(np.zeros(self.size))
        self._room = 0
        self._together = False

    @contextlib.contextmanager
    def batch(self, joins_last: bool = False) -> Iterator[None]:
        """The runs made in this block do not depend on each other."""
        self._together, self._room = True, self._room if joins_last else 0
        yield
        self._together = False

    def run(self, parameters: Array, *, free: bool = False) -> Array:
        self.timed_out = time.process_time() > self._deadline
        if self.timed_out or (self.runs >= self.budget and not free):
            raise Enough
        if not free:
            if not (self._together and self._room):
                self.rounds, self._room = self.rounds + 1, WORKERS
            self.runs, self._room = self.runs + 1, self._room - 1
        outputs = self._forward(parameters)
        with np.errstate(all="ignore"):
            misfit, distance = self.problem.residuals(outputs), self.problem.prior.to_whitened(parameters)
            loss = float(misfit @ misfit + distance @ distance) / 2
        if loss < (self.progress[-1][2] if self.progress else math.inf):
            self.progress.append((self.runs, self.rounds, loss))
            self.best = parameters
        if loss <= self._goal:
            raise Enough
        return outputs

    def misfit(self, point: Array, *, free: bool = False) -> Array:
        with np.errstate(all="ignore"):
            residuals = self.problem.residuals(self.run(self.problem.prior.to_user(point), free=free))
        return np.clip(np.nan_to_num(residuals, nan=PENALTY), -PENALTY, PENALTY)

    def residuals(self, point: Array) -> Array:
        return np.concatenate([self.misfit(point), point])


def ours(method: str, workers: int, meter: Meter, seed: int) -> None:
    search = AskTell(meter.problem, method, seed=seed, workers=workers)
    while not search.done:
        with meter.batch():
            outputs = [meter.run(parameters) for parameters in search.ask()]
        search.tell(outputs)


def scipy_least_squares(meter: Meter, seed: int, start: Array | None = None, **options: float | str) -> None:
    """The default trust-region method and differences. Each Jacobian is one batch, the first with the start."""
    from scipy.optimize import least_squares

    def together(function: Callable[[Array], Array], points: Iterable[Array]) -> list[Array]:
        with meter.batch(joins_last=meter.runs == 1):
            return [function(point) for point in points]

    start = np.zeros(meter.size) if start is None else start
    least_squares(meter.residuals, start, workers=together, **({"max_nfev": 10**6} | options))


def dfo_ls(meter: Meter, seed: int) -> None:
    """The defaults. Its first d_u + 1 runs are one batch, and each later run depends on the one before."""
    import dfols

    def residuals(point: Array) -> Array:
        with meter.batch(joins_last=meter.runs <= meter.size):
            return meter.residuals(point)

    np.random.seed(seed)
    dfols.solve(residuals, np.zeros(meter.size), maxfun=10**6, do_logging=False)


def cma_es(meter: Meter, seed: int) -> None:
    """The default population, started with the prior's spread. Each generation is one batch."""
    import cma

    strategy = cma.CMAEvolutionStrategy(np.zeros(meter.size), 1.0, {"seed": seed + 1, "verbose": -9})
    while not strategy.stop():
        points = strategy.ask()
        with meter.batch():
            losses = [float(np.sum(meter.residuals(point) ** 2)) / 2 for point in points]
        strategy.tell(points, losses)


def es_mda(budget: int, meter: Meter, seed: int, assimilations: int = 5) -> Array:
    """The default five assimilations of one batch each. The ensemble's mean is scored free of charge."""
    from iterative_ensemble_smoother import ESMDA

    rng = np.random.default_rng([seed, 0xE5])
    count = int(meter.problem.fitted.sum())
    smoother = ESMDA(np.ones(count), np.zeros(count), alpha=assimilations, seed=rng)
    members = rng.standard_normal((meter.size, budget // assimilations))
    for _ in range(assimilations):
        with meter.batch():
            responses = np.array([meter.misfit(member) for member in members.T])
        alive = np.abs(responses).max(axis=1) < PENALTY  # members that fail are dropped, as is the practice
        if alive.sum() < 2:
            break
        smoother.prepare_assimilation(Y=responses[alive].T)
        members = smoother.assimilate_batch(X=members[:, alive])
        meter.misfit(members.mean(axis=1), free=True)
    return members.mean(axis=1)


SOLVERS: dict[str, Callable[[Meter, int], object]] = {
    "deki-memory": partial(ours, "auto", 1),
    "deki-memory/16": partial(ours, "auto", WORKERS),
    "deki": partial(ours, "deki", 1),
    "eki": partial(ours, "eki", 1),
    "least_squares": scipy_least_squares,
    "DFO-LS": dfo_ls,
    "CMA-ES": cma_es,
    **{f"ES-MDA/{budget}": partial(es_mda, budget) for budget in (100, 400, 1600)},
}


def reference(problem: Problem) -> dict[str, float]:
    """The starting loss, and the least loss as SciPy finds it from the truth."""
    meter = Meter(problem, -math.inf, math.inf, math.inf)
    meter.misfit(np.zeros(meter.size))
    start = problem.prior.to_whitened(problem.truth)
    large = {"tr_solver": "lsmr", "ftol": 1e-6} if meter.size > 500 else {"ftol": 1e-12}
    scipy_least_squares(meter, 0, start, **large)
    return {"start": meter.progress[0][2], "least": meter.progress[-1][2]}


def attempt(solver: str, problem: Problem, seed: int, goal: float, seconds: float) -> dict[str, object]:
    """One solver on one problem, until it stops, reaches the loss `goal` or uses up its budget."""
    needs_jacobians = solver in ("least_squares", "DFO-LS")
    meter = Meter(problem, goal, max(BUDGET, 5 * problem.prior.size * needs_jacobians), seconds)
    with contextlib.suppress(Enough):
        SOLVERS[solver](meter, seed)
    return {
        "progress": meter.progress,
        "runs": meter.runs,
        "rounds": meter.rounds,
        "timed_out": meter.timed_out,
        "error": error_of(problem, meter.best),
    }
