"""The solvers, behind one interface that counts their runs and their rounds.

The peers work in the same whitened coordinates as our methods, which is the scaling that their manuals ask for,
and the least-squares solvers get the prior as further residuals.
"""

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial

import numpy as np

from benchmarks.peers.problems import forward_of
from benchmarks.peers.rough import Synthetic
from deki_dist import Problem
from deki_dist.arrays import Array
from deki_dist.methods.registry import make_method
from deki_dist.runtime.coordination.inversion import Inversion
from deki_dist.runtime.entry.arguments import make_setup

WORKERS = 16
BUDGET = 2000
#: What a peer is told where the simulator fails. None of them takes NaN.
PENALTY = 1e8
#: Above this, the least-squares solvers' own algebra takes hours. They are credited with success after one Jacobian.
MOST_DENSE_UNKNOWNS = 1500
#: The least-squares solvers' difference step on a rough simulator, in prior standard deviations.
ROUGH_STEP = 0.05


class Enough(Exception):
    """The solver has reached the goal or used up its budget."""


class Meter:
    """Runs the simulator for a solver, at whitened points. A round is one batch of at most 16 runs.

    A solver's estimate is its run of least loss. Where the simulator has numerical error, that point is scored with the
    exact simulator, so that luck with the error gains nothing.
    """

    def __init__(
        self, problem: Problem, goal: float = -math.inf, budget: float = math.inf, seconds: float = math.inf
    ) -> None:
        self.problem, self.size, self.budget = problem, problem.prior.size, budget
        self._forward, self._goal, self._deadline = forward_of(problem), goal, time.process_time() + seconds
        self.runs = self.rounds = 0
        self.timed_out = False
        #: (runs, rounds, loss) at each new estimate.
        self.progress: list[tuple[int, int, float]] = []
        self.best, self._least = np.zeros(self.size), math.inf
        self._room = 0
        self._together = False

    @contextlib.contextmanager
    def batch(self, joins_last: bool = False) -> Iterator[None]:
        """The runs made in this block do not depend on each other."""
        self._together, self._room = True, self._room if joins_last else 0
        yield
        self._together = False

    def run(self, point: Array, *, free: bool = False) -> Array:
        self.timed_out = time.process_time() > self._deadline
        if self.timed_out or (self.runs >= self.budget and not free):
            raise Enough
        if not free:
            if not (self._together and self._room):
                self.rounds, self._room = self.rounds + 1, WORKERS
            self.runs, self._room = self.runs + 1, self._room - 1
        outputs = self._forward(self.problem.prior.to_user(point))
        if (loss := loss_of(self.problem, point, outputs)) < self._least:
            self.best, self._least = point.copy(), loss
            self.progress.append((self.runs, self.rounds, exact_loss(self.problem, point, outputs)))
            if self.progress[-1][2] <= self._goal:
                raise Enough
        return outputs

    def misfit(self, point: Array, *, free: bool = False) -> Array:
        with np.errstate(all="ignore"):
            residuals = self.problem.residuals(self.run(point, free=free))
        return np.clip(np.nan_to_num(residuals, nan=PENALTY), -PENALTY, PENALTY)

    def residuals(self, point: Array) -> Array:
        return np.concatenate([self.misfit(point), point])


def loss_of(problem: Problem, point: Array, outputs: Array) -> float:
    with np.errstate(all="ignore"):
        return float(np.sum(problem.residuals(outputs) ** 2) + point @ point) / 2


def exact_loss(problem: Problem, point: Array, outputs: Array) -> float:
    exact = getattr(problem, "exact", None)
    return loss_of(problem, point, exact(problem.prior.to_user(point)) if exact else outputs)


def ours(method: str, workers: int, meter: Meter, seed: int) -> dict[str, object]:
    """Gives the verdict and the estimate."""
    inversion = Inversion(meter.problem, make_method(method), make_setup(meter.problem, seed, workers))
    embed = inversion.coordinates.axes.embed
    while inversion.verdict is None:
        with meter.batch():
            outputs = np.array([meter.run(embed(query)) for query in inversion.ask()])
        inversion.tell(outputs)
    point = embed(inversion.estimate.point)
    return {
        "verdict": inversion.verdict,
        "point": point,
        "final": exact_loss(meter.problem, point, inversion.estimate.outputs),
    }


def is_rough(problem: Problem) -> bool:
    """Whether the simulator has numerical error or prints few digits, so that peers need settings for that."""
    return isinstance(problem, Synthetic) and bool(problem.exact or not problem.jacobian)


def scipy_least_squares(meter: Meter, seed: int, start: Array | None = None, **options: float | str) -> None:
    """The default trust-region method. Each Jacobian is one batch, the first with the start.

    A rough simulator gets differences of 0.05 prior sd, and a tolerance to match.
    """
    from scipy.optimize import least_squares

    def together(function: Callable[[Array], Array], points: Iterable[Array]) -> list[Array]:
        with meter.batch(joins_last=meter.runs == 1):
            return [function(point) for point in points]

    start = np.zeros(meter.size) if start is None else start
    if is_rough(meter.problem):
        seen = lru_cache(1)(lambda key: meter.residuals(np.frombuffer(key)))

        def differences(point: Array) -> Array:
            here = seen(point.tobytes())
            return (
                np.array(together(meter.residuals, point + ROUGH_STEP * np.eye(meter.size))) - here
            ).T / ROUGH_STEP

        least_squares(lambda point: seen(point.tobytes()), start, differences, ftol=1e-3, xtol=1e-3)
    else:
        least_squares(meter.residuals, start, workers=together, **({"max_nfev": 10**6} | options))


def dfo_ls(meter: Meter, seed: int) -> None:
    """Its first d_u + 1 runs are one batch, and each later run depends on the one before.

    On a rough simulator it starts wider and ends sooner. Its own mode for noise would restart until the budget ends.
    """
    import dfols

    def residuals(point: Array) -> Array:
        with meter.batch(joins_last=meter.runs <= meter.size):
            return meter.residuals(point)

    np.random.seed(seed)
    radii = {"rhobeg": 0.3, "rhoend": ROUGH_STEP / 10} if is_rough(meter.problem) else {}
    dfols.solve(residuals, np.zeros(meter.size), maxfun=10**6, do_logging=False, **radii)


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
    """The default five assimilations of one batch each. Gives the ensemble's mean."""
    return smoothed(budget // assimilations, meter, seed, assimilations).mean(axis=1)


def smoothed(size: int, meter: Meter, seed: int, assimilations: int) -> Array:
    """ES-MDA's last ensemble, (d_u, members). Its mean is scored free of charge."""
    from iterative_ensemble_smoother import ESMDA

    rng = np.random.default_rng([seed, 0xE5])
    count = int(meter.problem.fitted.sum())
    smoother = ESMDA(np.ones(count), np.zeros(count), alpha=assimilations, seed=rng)
    members = rng.standard_normal((meter.size, size))
    for _ in range(assimilations):
        with meter.batch():
            responses = np.array([meter.misfit(member) for member in members.T])
        alive = np.abs(responses).max(axis=1) < PENALTY  # members that fail are dropped, as is the practice
        if alive.sum() < 2:
            break
        smoother.prepare_assimilation(Y=responses[alive].T)
        members = smoother.assimilate_batch(X=members[:, alive])
        meter.misfit(members.mean(axis=1), free=True)
    return members


SOLVERS: dict[str, Callable[[Meter, int], object]] = {
    "deki-memory": partial(ours, "auto", 1),
    "deki-memory/16": partial(ours, "auto", WORKERS),
    "least_squares": scipy_least_squares,
    "DFO-LS": dfo_ls,
    "CMA-ES": cma_es,
    **{f"ES-MDA/{budget}": partial(es_mda, budget) for budget in (100, 400, 1600)},
}


def least_near(problem: Problem, start: Array) -> float:
    """The least loss that a local solver finds from `start`, on the exact simulator where there is one."""
    if getattr(problem, "jacobian", None):
        return gauss_newton(problem, start)[1]
    if exact := getattr(problem, "exact", None):
        problem = Problem(exact, problem.observations, problem.noise_sd, problem.prior)
    meter = Meter(problem)
    large = {"tr_solver": "lsmr", "ftol": 1e-6} if meter.size > 500 else {"ftol": 1e-6}
    scipy_least_squares(meter, 0, start, **large)
    return meter.progress[-1][2]


def gauss_newton(
    problem: Synthetic,
    point: Array,
    centre: Array | float = 0.0,
    shift: Array | float = 0.0,
    enough: float = 1e-4,
) -> tuple[Array, float]:
    """The minimiser and minimum of (|r(u) − shift|² + |u − centre|²) / 2, with exact Jacobians and a line search."""
    forward = problem.exact or problem.simulator

    def evaluated(point: Array) -> tuple[Array, Array, float]:
        residual = problem.residuals(forward(problem.prior.to_user(point))) - shift
        return point, residual, float(residual @ residual + np.sum((point - centre) ** 2)) / 2

    point, residual, loss = evaluated(point)
    for _ in range(60):
        slope = problem.jacobian(point)[problem.fitted] / problem.noise_sd[problem.fitted, None]
        weights = np.linalg.solve(slope @ slope.T + np.eye(len(slope)), slope @ (point - centre) - residual)
        move, before = centre + weights @ slope - point, loss
        tried = (evaluated(point + move / 2**halvings) for halvings in range(12))
        point, residual, loss = next((trial for trial in tried if trial[2] < loss), (point, residual, loss))
        if before - loss < enough:
            break
    return point, loss


def reference(problem: Problem) -> dict[str, float]:
    """The starting loss, and the least loss as a local solver finds it from the truth."""
    meter = Meter(problem)
    meter.misfit(np.zeros(meter.size))
    truth = problem.true_point if isinstance(problem, Synthetic) else problem.prior.to_whitened(problem.truth)
    return {"start": meter.progress[0][2], "least": least_near(problem, truth)}


def attempt(solver: str, problem: Problem, seed: int, seconds: float) -> dict[str, object]:
    """One solver on one problem, until it stops by itself or uses up its budget.

    Where ours says "converged", a local solver tries to lower the loss from there.
    """
    needs_jacobians = solver in ("least_squares", "DFO-LS")
    meter = Meter(problem, -math.inf, max(BUDGET, 5 * problem.prior.size * needs_jacobians), seconds)
    ending, stopped = None, False
    with contextlib.suppress(Enough), warnings.catch_warnings(action="ignore"):
        if needs_jacobians and meter.size > MOST_DENSE_UNKNOWNS:
            meter.runs, meter.rounds, meter.timed_out = meter.size + 1, meter.size // WORKERS + 1, True
        else:
            ending, stopped = SOLVERS[solver](meter, seed), True
    if isinstance(ending, dict):
        point, checked = (
            ending.pop("point"),
            ending["verdict"] == "converged",
        )
        ending["lowered"] = ending["final"] - least_near(problem, point) if checked else None
    return {
        "progress": meter.progress,
        "unknowns": meter.size,
        "runs": meter.runs,
        "rounds": meter.rounds,
        "stopped": stopped,
        "timed_out": meter.timed_out,
        **(ending if isinstance(ending, dict) else {}),
    }
