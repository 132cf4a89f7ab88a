"""What the experiments share: their size, a cache of finished repetitions, and a view of each step's queries."""

import hashlib
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import linregress

from deki_dist import Problem, Result, solve
from deki_dist.runtime.pools.worker import as_simulator
from deki_dist.store.saving import load_tree, save_tree

CACHE = Path(__file__).parents[1] / ".cache" / "paper"


@dataclass(frozen=True)
class Size:
    transport_repeats: int
    query_repeats: int
    darcy_repeats: int
    darcy_steps: int
    largest_full_rank: int
    most_workers: int


SIZES = {
    "quick": Size(5, 1, 2, 60, 500, 8),
    "medium": Size(100, 5, 4, 1000, 2000, 32),
    "full": Size(100, 20, 50, 10_000, 4000, 32),
}


@dataclass
class Study:
    size: Size
    out: Path
    rows: list[str] = field(default_factory=list)

    def report(self, quantity: str, measured: str) -> None:
        self.rows.append(f"| {quantity} | {measured} |")

    def save(self, figure: Figure, name: str) -> None:
        figure.savefig(self.out / f"paper-{name}.png", dpi=110)


def cached(measure: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    key = f"{measure.__module__}.{measure.__name__}{arguments}"
    path = CACHE / f"{hashlib.sha256(key.encode()).hexdigest()[:20]}.npz"
    if not path.exists():
        print(key, file=sys.stderr)
        CACHE.mkdir(parents=True, exist_ok=True)
        save_tree(path, measure(*arguments))
    return load_tree(path)


def observed(
    problem: Problem, method: Any, steps: int, seed: int, look: Callable[[np.ndarray], Any]
) -> tuple[Result, np.ndarray]:
    """Solve, and give `look` of each step's queries: the mean, the members, and any dropout members."""
    forward, queries, seen = as_simulator(problem.simulator).build(), [], []

    def watched(x: np.ndarray) -> np.ndarray:
        queries.append(x)
        if len(queries) == 1 + method.ensembles * method.ensemble_size:
            seen.append(look(np.array(queries)))
            queries.clear()
        return forward(x)

    wrapped = Problem(watched, problem.observations, problem.noise_sd, problem.prior)
    return solve(wrapped, method, max_steps=steps + 1, seed=seed, retries=0), np.array(seen)


def band(axes: Any, curves: np.ndarray, label: str, **style: Any) -> None:
    """The mean over repetitions, within their 10% to 90% range."""
    (line,) = axes.plot(curves.mean(axis=0), label=label, **style)
    low, high = np.quantile(curves, [0.1, 0.9], axis=0)
    axes.fill_between(range(len(low)), low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def spread(values: Any, form: str = ".2g") -> str:
    """The mean and the standard deviation over repetitions."""
    return f"{np.mean(values):{form}} ± {np.std(values, ddof=min(len(values) - 1, 1)):.1g}"


def slope(x: Any, y: Any) -> str:
    """A straight line's slope and its standard error."""
    line = linregress(x, y)
    return f"{line.slope:.4g} ± {line.stderr:.1g}"
