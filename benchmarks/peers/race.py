"""The race: every solver on every problem and seed, and what it cost each to come near the least loss, and to stop."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from benchmarks.peers.problems import PROBLEMS
from benchmarks.peers.solvers import SOLVERS, attempt, reference
from benchmarks.peers.store import Store

#: A loss this far above the least lies one posterior standard deviation from the minimum.
NEAR = 0.5
OURS = ("deki-memory",)
PEERS = ("least_squares", "DFO-LS", "CMA-ES", "ES-MDA")
#: What is counted: runs until the loss is near the least, runs until the solver stops there, and rounds until it is
#: near.
SCORES = ("near", "stop", "rounds")
#: Processor seconds that a peer gets for one attempt.
PEER_SECONDS = 15


@dataclass(frozen=True, order=True)
class Cost:
    """Infinite if the solver never came near the least loss, and a lower bound if it ran out of time or runs."""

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

    def least(self, problem: str, seed: int) -> float:
        results = self.attempts[problem, seed]
        found = (loss for solver in SOLVERS for _, _, loss in results[solver]["progress"])
        return min(results["reference"]["least"], *found)

    def cost(self, problem: str, solver: str, score: str) -> Cost:
        """The median over seeds. ES-MDA is credited with the best of its ensemble sizes on each."""
        variants = _variants(solver, score)
        return _median(
            min(self._cost(problem, seed, each, score) for each in variants) for seed in self.seeds
        )

    def ratio(self, problem: str, score: str) -> float:
        """The default method's cost over the best peer's: 0 if only we come near, and NaN if nobody does."""
        return (
            self.cost(problem, OURS[0], score).count
            / min(self.cost(problem, peer, score) for peer in PEERS).count
        )

    def unknowns(self, problem: str) -> int:
        return self.attempts[problem, self.seeds[0]][OURS[0]]["unknowns"]

    def excess(self, problem: str, solver: str) -> float:
        """How far above the least loss the solver ends, in the median."""
        ends = (
            min(_end(self.attempts[problem, seed][each]) for each in _variants(solver, "near"))
            - self.least(problem, seed)
            for seed in self.seeds
        )
        return _median(ends)

    def verdicts(self) -> list[dict[str, Any]]:
        """Every attempt of the default method."""
        return [heat[each] for heat in self.attempts.values() for each in SOLVERS if each.startswith(OURS[0])]

    def _cost(self, problem: str, seed: int, solver: str, score: str) -> Cost:
        result, goal = self.attempts[problem, seed][solver], self.least(problem, seed) + NEAR
        for runs, rounds, loss in result["progress"]:
            if loss <= goal:
                stop = Cost(result["runs"], bound=not result["stopped"])
                return {"near": Cost(runs), "stop": stop, "rounds": Cost(rounds)}[score]
        spent = result["rounds" if score == "rounds" else "runs"]
        return Cost(spent + 1, bound=True) if result["timed_out"] and solver in PEERS[:2] else Cost(math.inf)


def heat(store: Store, name: str, seed: int, solvers: Iterable[str] = tuple(SOLVERS)) -> dict[str, Any]:
    """One problem with one seed."""
    problem = cache(partial(PROBLEMS[name], seed))

    def measure(solver: str) -> dict[str, object]:
        print(f"{name}, seed {seed}: {solver}", flush=True)
        return attempt(solver, problem(), seed, math.inf if solver.startswith(OURS[0]) else PEER_SECONDS)

    losses = store.get((name, seed, "reference"), lambda: reference(problem()))
    return {"reference": losses} | {s: store.get((name, seed, s), partial(measure, s)) for s in solvers}


def _end(result: dict[str, Any]) -> float:
    return result.get("final") or (result["progress"][-1][2] if result["progress"] else math.inf)


def _median(values: Iterable[Any]) -> Any:
    ordered = sorted(values)
    return ordered[len(ordered) // 2]


def _variants(solver: str, score: str) -> list[str]:
    if solver == OURS[0]:
        return [f"{solver}/16" if score == "rounds" else solver]
    return [variant for variant in SOLVERS if variant.split("/")[0] == solver]
