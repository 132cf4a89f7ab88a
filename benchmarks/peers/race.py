"""The race: every solver on every problem and seed, and what it cost each to reach a gap.

The gap is (loss − least loss) / (starting loss − least loss).
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial
from statistics import median
from typing import Any

from benchmarks.peers.problems import PROBLEMS
from benchmarks.peers.solvers import SOLVERS, attempt, reference
from benchmarks.peers.store import Store

GAPS = (1e-1, 1e-3, 1e-6)
OURS = ("deki-memory", "deki", "eki")
PEERS = ("least_squares", "DFO-LS", "CMA-ES", "ES-MDA")
#: Processor seconds that a peer gets for one attempt. Only the two largest problems take so long.
PEER_SECONDS = 30


@dataclass(frozen=True, order=True)
class Cost:
    """Runs or rounds to a gap: infinite if the solver ended short of it, and a lower bound if it ran out of time."""

    count: float
    bound: bool = False

    def __str__(self) -> str:
        return "–" if math.isinf(self.count) else f"{'≥' * self.bound}{self.count:,.0f}"


@dataclass(frozen=True)
class Race:
    """Results by problem and seed. The least loss is the least that any solver or the reference found."""

    attempts: dict[tuple[str, int], dict[str, Any]]
    problems: tuple[str, ...]
    seeds: tuple[int, ...]

    @classmethod
    def run(cls, store: Store, problems: Iterable[str], seeds: Iterable[int]) -> "Race":
        problems, seeds = tuple(problems), tuple(seeds)
        return cls(
            {(name, seed): heat(store, name, seed) for name in problems for seed in seeds}, problems, seeds
        )

    def gap(self, problem: str, seed: int, loss: float) -> float:
        results = self.attempts[problem, seed]
        found = (results[solver]["progress"][-1][2] for solver in SOLVERS if results[solver]["progress"])
        least = min(results["reference"]["least"], *found)
        return (loss - least) / (results["reference"]["start"] - least)

    def cost(self, problem: str, solver: str, gap: float, unit: str) -> Cost:
        """The median over seeds. ES-MDA is credited with the best of its ensemble sizes on each."""
        costs = [
            min(self._cost(problem, seed, variant, gap, unit) for variant in _variants(solver, unit))
            for seed in self.seeds
        ]
        return sorted(costs)[len(costs) // 2]

    def ratio(self, problem: str, unit: str, gap: float = 1e-3) -> float:
        """The default method's cost over the best peer's."""
        best = min(self.cost(problem, peer, gap, unit) for peer in PEERS)
        return self.cost(problem, OURS[0], gap, unit).count / best.count

    def error(self, problem: str, solver: str) -> float:
        """The median error against the truth at the point of least loss."""
        return median(
            min(self.attempts[problem, seed][variant]["error"] for variant in _variants(solver, "runs"))
            for seed in self.seeds
        )

    def _cost(self, problem: str, seed: int, solver: str, gap: float, unit: str) -> Cost:
        result = self.attempts[problem, seed][solver]
        for runs, rounds, loss in result["progress"]:
            if self.gap(problem, seed, loss) <= gap:
                return Cost(runs if unit == "runs" else rounds)
        return Cost(result[unit] + 1, bound=True) if result["timed_out"] else Cost(math.inf)


def heat(store: Store, name: str, seed: int, solvers: Iterable[str] = tuple(SOLVERS)) -> dict[str, Any]:
    """One problem with one seed."""
    problem = cache(partial(PROBLEMS[name], seed))
    losses = store.get((name, seed, "reference"), lambda: reference(problem()))
    goal = losses["least"] + 0.9 * GAPS[-1] * (losses["start"] - losses["least"])

    def measure(solver: str) -> dict[str, object]:
        print(f"{name}, seed {seed}: {solver}", flush=True)
        return attempt(solver, problem(), seed, goal, math.inf if solver.startswith(OURS) else PEER_SECONDS)

    return {"reference": losses} | {s: store.get((name, seed, s), partial(measure, s)) for s in solvers}


def _variants(solver: str, unit: str) -> list[str]:
    if solver == "deki-memory":
        return [solver if unit == "runs" else f"{solver}/16"]
    return [variant for variant in SOLVERS if variant.split("/")[0] == solver]
