"""What asynchronous work gains when run lengths are log-normal, with a median of 0.5 s and σ = 0.8.

`race` uses simulated time, in which planning is free. `busy`, `growth` and `planning` use real workers that
sleep.
"""

import contextlib
import heapq
import json
import math
import subprocess
import sys
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.markdown import table
from benchmarks.parts import run_parts
from benchmarks.peers.problems import PROBLEMS, forward_of
from benchmarks.peers.race import NEAR
from benchmarks.peers.solvers import exact_loss, reference
from benchmarks.peers.store import Store
from deki_dist import Gaussian, Problem, Simulator, solve
from deki_dist.arrays import Array
from deki_dist.methods.registry import make_method
from deki_dist.runtime.coordination.inversion import Inversion
from deki_dist.runtime.entry.arguments import make_setup
from deki_dist.store.calibration_folder import CalibrationFolder

MEDIAN, SIGMA = 0.5, 0.8
WORKERS = (8, 32, 128)
RACED = (
    "transport",
    "darcy-1",
    "darcy-rough",
    "lorenz-96",
    "dense-linear",
    "loose-darcy",
    "robertson",
    "enzymes",
    "meyer",
    "richards",
    "osborne",
    "thurber",
    "eckerle",
)
MOST_RUNS = 3000


def simulated(problem: Problem, goal: float, seed: int, workers: int, *, asynchronous: bool) -> list[float]:
    """The time and the runs started until a run's loss is at most `goal`."""
    inversion = Inversion(problem, make_method("auto"), make_setup(problem, seed, workers))
    forward, rng = forward_of(problem), np.random.default_rng([seed, 0x71])
    now, started, running, answers = 0.0, set(), [], {}
    while not inversion.done and len(started) < MOST_RUNS:
        stage = inversion.stage
        urgent_first = sorted(
            zip(~stage.urgent() & asynchronous, range(len(stage.queries)), stage.queries, strict=True)
        )
        for query in [query for *_, query in urgent_first if query.ticket not in started][
            : workers - len(running)
        ]:
            started.add(query.ticket)
            heapq.heappush(running, (now + MEDIAN * rng.lognormal(0, SIGMA), query.ticket, query))
        now, ticket, query = heapq.heappop(running)
        answers[ticket] = forward(inversion.to_user(query))
        if exact_loss(problem, inversion.coordinates.axes.embed(query.point), answers[ticket]) <= goal:
            return [now, len(started)]
        answered = np.array([each.ticket in answers for each in stage.queries])
        if asynchronous or answered.all():
            rows = np.flatnonzero(stage.tellable(answered))
            outputs = np.reshape(
                [answers.pop(stage.queries[row].ticket) for row in rows], (rows.size, problem.fitted.size)
            )
            inversion.tell(outputs, rows, workers + int(answered.sum()) - rows.size if asynchronous else None)
    return [math.inf, math.inf]


def race(store: Store, seeds: int = 1) -> str:
    def ratios(name: str, seed: int, workers: int) -> Array:
        problem = PROBLEMS[name](seed)
        goal = store.get((name, seed, "reference"), partial(reference, problem))["least"] + NEAR
        with np.errstate(invalid="ignore"):
            return np.divide(
                *(
                    store.get(
                        (name, seed, workers, mode),
                        partial(simulated, problem, goal, seed, workers, asynchronous=mode),
                    )
                    for mode in (True, False)
                )
            )

    rows = []
    for workers in WORKERS:
        found = np.array([ratios(name, seed, workers) for name in RACED for seed in range(seeds)])
        both = found[(found[:, 0] > 0) & np.isfinite(found[:, 0])]
        missed = f"{np.isinf(found[:, 0]).sum()} and {(found[:, 0] == 0).sum()} of {len(found)}"
        rows.append([str(workers), *(f"{geometric_mean(column):.2f}" for column in both.T), missed])
    return table(
        [
            "Workers",
            "Time, over that in steps",
            "Runs, over those in steps",
            "Missed only with it, and only without",
        ],
        rows,
    )


class Sleeper(Simulator):
    """A mildly nonlinear map of 600 unknowns."""

    def build(self) -> "Sleeper":
        self._matrix = np.random.default_rng(0).standard_normal((60, 600)) / 25
        return self

    def __call__(self, parameters: Array) -> Array:
        time.sleep(MEDIAN * np.random.default_rng(zlib.crc32(parameters.tobytes())).lognormal(0, SIGMA))
        return np.tanh(self._matrix @ parameters)


def sleeping_problem() -> Problem:
    return Problem(
        Sleeper(), np.tanh(np.random.default_rng(1).standard_normal(60)), 0.01, Gaussian(np.zeros(600), 1)
    )


def busy_share(folder: Path, workers: int) -> float:
    """From the first run of the last worker to start, until the last dispatch."""
    with CalibrationFolder(folder).journal() as journal:
        runs = journal.last_runs(10**6)
    begin = sorted(
        min(run.started for run in runs if run.worker == each) for each in {run.worker for run in runs}
    )[workers - 1]
    end = max(run.started for run in runs)
    return sum(max(min(run.started + run.seconds, end) - max(run.started, begin), 0) for run in runs) / (
        workers * (end - begin)
    )


def busy(_: Store) -> str:
    rows = []
    for backend, workers, runs in (("local", 8, 300), ("ray", 32, 900)):
        shares = []
        for mode in (False, True):
            with TemporaryDirectory() as scratch:
                solve(
                    sleeping_problem(),
                    backend=backend,
                    workers=workers,
                    max_runs=runs,
                    asynchronous=mode,
                    out=scratch,
                )
                shares.append(f"{busy_share(Path(scratch), workers):.0%}")
        rows.append([f"{workers}, {backend}", *shares])
    return table(["Workers", "Busy in steps", "Busy with asynchronous"], rows)


class Wide(Simulator):
    """400 unknowns and 600 outputs, which make a plan slow. A run takes 2 s, give or take a tenth."""

    def build(self) -> "Wide":
        self.matrix = np.random.default_rng(0).standard_normal((600, 400)) / 10
        return self

    def __call__(self, parameters: Array) -> Array:
        time.sleep(np.random.default_rng(zlib.crc32(parameters.tobytes())).uniform(1.8, 2.2))
        return np.tanh(self.matrix @ parameters)


def planned_share(workers: int, rivals: int) -> float:
    """The `rivals` are processes that only use up the processor."""
    rng = np.random.default_rng(1)
    observed = np.tanh(Wide().build().matrix @ rng.standard_normal(400)) + 0.01 * rng.standard_normal(600)
    problem = Problem(Wide(), observed, 0.01, Gaussian(np.zeros(400), 1))
    with TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        for _ in range(rivals):
            rival = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            stack.callback(rival.kill)
        solve(problem, backend="local", workers=workers, max_runs=4000, asynchronous=True, out=scratch)
        return busy_share(Path(scratch), workers)


def planning(_: Store) -> str:
    rows = [[str(rivals), f"{planned_share(128, rivals):.1%}"] for rivals in (0, 2)]
    return table(["Other busy processes", "Busy, of 128 workers"], rows)


def growth(_: Store) -> str:
    """Another actor holds 14 of a private Ray's 16 cores until the calibration is under way."""
    import ray

    from deki_dist.runtime.ray.private_ray import grantable_memory, private_ray

    with (
        private_ray(16, grantable_memory()),
        TemporaryDirectory() as scratch,
        ThreadPoolExecutor(1) as thread,
    ):
        holder = ray.remote(num_cpus=14)(type("Holder", (), {"ready": lambda _: True})).remote()
        ray.get(holder.ready.remote())
        job = thread.submit(
            solve, sleeping_problem(), backend="ray", asynchronous=True, max_runs=450, out=scratch
        )
        seen = []
        while not job.done():
            time.sleep(0.1)
            with contextlib.suppress(OSError):
                seen.append(json.loads(Path(scratch, "status.json").read_text()))
                if holder and seen[-1]["runs"] > 20:
                    holder = ray.kill(holder)
        job.result()
    ready = next(status["wall_time"] for status in seen if status["workers"] == 16) + 2 * MEDIAN
    share = np.mean(
        [status["busy_workers"] / 16 for status in seen if ready <= status["wall_time"] < ready + 3]
    )
    return (
        f"Grown from 2 to 16 workers, they were {share:.0%} busy from two run lengths after they were ready."
    )


if __name__ == "__main__":
    run_parts("asynchronous", __doc__, {"race": race, "busy": busy, "growth": growth, "planning": planning})
