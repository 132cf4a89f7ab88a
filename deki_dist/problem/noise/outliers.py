"""Finding the readings that the rest of the data contradict.

Errors are taken to be a mixture: most are normal, and a few are far wider. How many, and how wide, is learnt from
those that are found. A reading is an outlier if it more likely belongs to the wide ones.

One wrong reading drags the fit, and so makes its neighbours look wrong too. Several inflate an estimated sd, and so
hide each other. So suspects are first set aside generously, the worst first, and then cleared, the mildest first.
"""

from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.problem.noise.refit import Linearised, Refit, squares
from deki_dist.problem.noise.whitening import medians

#: The median size of a standard normal number, and the relative standard error of its estimate from one number.
MEDIAN_SIZE, _MEDIAN_ERROR = 0.6745, 1.17
#: A stated sd gives way to the median error if that is larger by this many standard errors.
_UNDERSTATED = 2.5
#: Errors this far below their sd are those of exact data.
_LEAST_SCALE = 1e-6
#: A suspect is off by this many sd, less its leverage: where the fit bends to wrong readings, they inflate the median.
_SUSPECT = 3.0
#: A round sets aside those within this factor of the worst. A neighbour in a series looks at most half as wrong.
_WITH_THE_WORST = 0.7
#: Of two readings whose tests correlate more than this, a round moves only one. It compares at most so many.
_COUPLED, _MOST_COMPARED = 0.2, 500
_MOST_ROUNDS = 100
#: A fit is trimmed so many times, and readings that are then this many sd off are suspects.
_TRIMMINGS, _GROSS = 2, 8.0
#: With fewer degrees of freedom left, the trimmed fit could meet its readings by chance.
_TRIMMED_FREEDOM = 8
#: A spike is more than three times as far off as its neighbours.
_ALIKE = 1 / 3
#: The model can reach a reading with less freedom than this, so that is no peak which it has missed.
_WITHIN_REACH = 0.5
#: The number of outliers that is expected before any is found. It finds one in about 1% of clean data sets.
_EXPECTED = 0.1
#: Outliers are taken to be between these many times as wide as the other errors.
_WIDTHS = (3.0, 30.0)


@dataclass(frozen=True)
class OutlierSearch:
    """Outliers are the readings that a `Refit` has unlinked. Each array has an entry for each fitted reading."""

    linear: Linearised
    eligible: Mask
    pools: Indices  # readings that share one factor by which their sd may be wrong
    stated: Mask  # whether the sd is stated, and so cannot be smaller than it is
    only_spikes: bool = False  # whether to spare a reading whose neighbour in its series is as far off

    def set_aside(self, refit: Refit) -> Refit:
        """The fit without the suspects. It is `refit` itself if there are none."""
        refit = self._one_by_one(refit)
        return refit if self.only_spikes else self._unmasked(refit)

    def _unmasked(self, refit: Refit) -> Refit:
        """Wrong readings side by side can drag the fit so far that none stands out. A fit to the best three quarters
        shows them (Rousseeuw and Van Driessen 2006).
        """
        linked, trimmed = refit.whitening.linked, refit
        for _ in range(_TRIMMINGS):
            scores = np.abs(trimmed.studentised)
            scores = np.where(linked & self.eligible, scores / self._median_scale(trimmed, scores), 0)
            if not (worst := scores > max(np.quantile(scores, 0.75), 1)).any():
                return refit
            trimmed = Refit(self.linear, replace(refit.whitening, linked=linked & ~worst))
        scores = np.abs(trimmed.studentised)
        gross = linked & self.eligible & (scores > _GROSS * self._median_scale(trimmed, scores))
        gross &= self._freedom(trimmed) >= _TRIMMED_FREEDOM
        gross &= (2 * np.bincount(self.pools, gross | ~linked) < np.bincount(self.pools))[self.pools]
        return Refit(self.linear, replace(refit.whitening, linked=linked & ~gross)) if gross.any() else refit

    def _one_by_one(self, refit: Refit) -> Refit:
        for _ in range(_MOST_ROUNDS):
            linked, scores = refit.whitening.linked, np.abs(refit.studentised)
            scores = scores / self._median_scale(refit, scores)
            suspects = linked & self.eligible & (scores > _SUSPECT - (1 - refit.freedom))
            if self.only_spikes:
                suspects &= ~_in_stretches(refit, self.pools) | (refit.freedom < _WITHIN_REACH)
            suspects &= scores >= _WITH_THE_WORST * scores[suspects].max(initial=0)
            suspects = _uncoupled(refit, suspects, scores)
            # The majority is right by definition.
            suspects &= (2 * np.bincount(self.pools, suspects | ~linked) < np.bincount(self.pools))[
                self.pools
            ]
            if not suspects.any():
                break
            refit = Refit(self.linear, replace(refit.whitening, linked=linked & ~suspects))
        return refit

    def cleared(self, refit: Refit) -> Refit:
        """The fit with the suspects back that agree with the rest after all. It is `refit` itself if none does."""
        for _ in range(_MOST_ROUNDS):
            linked = refit.whitening.linked
            if not (suspects := ~linked & self.eligible).any():
                break
            if not (good := suspects & ((odds := self._log_odds(refit)) < 0)).any():
                break
            refit = Refit(
                self.linear, replace(refit.whitening, linked=linked | _uncoupled(refit, good, -odds))
            )
        return refit

    def distances(self, refit: Refit) -> Array:
        """By how many sd each reading is off. An sd that is not stated is that of the pool's linked readings."""
        scale = np.sqrt(np.bincount(self.pools, refit.residuals**2)[self.pools] / self._freedom(refit))
        return np.abs(refit.studentised) / np.where(self.stated, 1, np.maximum(scale, _LEAST_SCALE))

    def _log_odds(self, refit: Refit) -> Array:
        """That each unlinked reading is an outlier. An estimated sd makes the others' errors follow Student's t."""
        scores, out = self.distances(refit), ~refit.whitening.linked
        # Setting suspects aside narrows an estimated sd, but not the median.
        scores = scores / np.maximum(self._median_scale(refit, scores), 1)
        freedom = self._freedom(refit)
        surprise = np.where(self.stated, scores**2, (freedom + 1) * np.log1p(scores**2 / freedom)) / 2
        # A score is in units of the sd with which the others foretell the reading, and outliers' widths are not.
        foretold = np.sqrt(1 + squares(refit.surprise_doubt))
        width = np.clip(np.sqrt(np.mean((scores * foretold)[out] ** 2)) / foretold, *_WIDTHS)
        # The narrower outliers are, the more of them go unnoticed.
        hidden, evidence = 1 + _SUSPECT / width, surprise - np.log(width * self.eligible.sum())
        odds = evidence + np.log((out.sum() - 1) * hidden + _EXPECTED)
        # Suspects make each other more likely, so together they must also be more likely than none at all.
        together = np.sum(evidence[out] + np.log(np.arange(out.sum()) * hidden[out] + _EXPECTED))
        return odds if together > 0 or odds[out].min() < 0 else odds - odds[out].max() - 1

    def _freedom(self, refit: Refit) -> Array:
        return np.maximum(np.bincount(self.pools, refit.freedom), 1)[self.pools]

    def _median_scale(self, refit: Refit, scores: Array) -> Array:
        scale = medians(scores, self.pools, self.pools.max() + 1, default=0)[self.pools] / MEDIAN_SIZE
        chance = 1 + _UNDERSTATED * _MEDIAN_ERROR / np.sqrt(self._freedom(refit))
        return np.where(self.stated & (scale < chance), 1, np.maximum(scale, _LEAST_SCALE))


def _in_stretches(refit: Refit, pools: Indices) -> Mask:
    """The readings whose neighbour in their series stands out as well, and on the same side."""
    errors, everything = refit.errors / refit.whitening.sd, np.ones(pools.size, dtype=bool)
    errors = errors - medians(errors, pools, pools.max() + 1, default=0)[pools]
    found = ~everything
    for later in (False, True):
        rows, gaps = refit.whitening.series.neighbours(everything, later=later)
        found |= np.isfinite(gaps) & (errors * errors[rows] > _ALIKE * errors**2)
    return found


def _uncoupled(refit: Refit, chosen: Mask, priority: Array) -> Mask:
    """The chosen readings, less each whose test depends much on one with a higher priority."""
    rows = np.flatnonzero(chosen)
    doubt = refit.surprise_doubt[:, rows] / np.sqrt(refit.surprise_variance[rows])
    strong = np.flatnonzero(squares(doubt) > _COUPLED)
    strong = strong[np.argsort(-priority[rows[strong]], kind="stable")]
    compared, kept = doubt[:, strong[:_MOST_COMPARED]], chosen.copy()
    kept[rows[strong]] = False
    kept[rows[strong[:_MOST_COMPARED]]] = ~np.tril(np.abs(compared.T @ compared) > _COUPLED, -1).any(axis=1)
    return kept
