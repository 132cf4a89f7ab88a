"""B less A, draw by draw. What the two share cancels, so it is known far better than either."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from deki_dist.analysis.forecasts import Ranges
from deki_dist.arrays import Array, Indices

#: Values that differ by less than this share of their size differ only by round-off, and are tied.
ROUND_OFF = 1e-13


@dataclass(frozen=True)
class Differences:
    values: Array  # (draws, outputs): 0 for a tie, and NaN where either has no value
    endless_ties: Indices  # for each output, the draws in which both have the same infinity

    @classmethod
    def of(cls, a: Array, b: Array) -> "Differences":
        """From two arrays of (draws, outputs), whose rows are the same draws."""
        with np.errstate(invalid="ignore", over="ignore"):
            values = b - a
        tied = (a == b) | (np.abs(values) <= ROUND_OFF * np.minimum(np.abs(a), np.abs(b)))
        tied &= ~np.isinf(values)
        return cls(np.where(tied, 0.0, values), ((a == b) & np.isinf(a)).sum(axis=0))

    @property
    def pairs(self) -> Indices:
        return (~np.isnan(self.values)).sum(axis=0)

    def columns(self) -> dict[str, Array | Indices]:
        """`chance` is the share of the pairs in which B is higher. Its 90% interval is Clopper and Pearson's.

        A draw without a pair could have gone either way, so it counts against B at one end and for B at the other.
        """
        ranges, pairs, draws = Ranges.of_draws(self.values), self.pairs, len(self.values)
        higher, lower = (self.values > 0).sum(axis=0), (self.values < 0).sum(axis=0)
        return {
            "difference_5": ranges.lower,
            "difference_50": ranges.median,
            "difference_95": ranges.upper,
            "pairs": pairs,
            "b_higher": higher,
            "tied": pairs - higher - lower,
            "b_lower": lower,
            "chance": np.where(pairs > 0, higher / np.maximum(pairs, 1), np.nan),
            "chance_5": _least_chance(higher, draws),
            "chance_95": 1 - _least_chance(pairs - higher, draws),
        }


def _least_chance(successes: Indices, tries: int) -> Array:
    """The chance at which so many successes or more come one time in twenty."""
    return np.where(successes > 0, betaincinv(np.maximum(successes, 1), tries - successes + 1, 0.05), 0.0)
