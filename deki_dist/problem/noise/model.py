"""A problem's noise with its unknowns: which sds and correlation times are stated, and which are to be found."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Indices, Mask, digest
from deki_dist.problem.noise.outliers import MEDIAN_SIZE
from deki_dist.problem.noise.whitening import Series, Whitening, medians

#: The first guess of an sd is at most this share of the spread of its group's values.
_FIRST_SHARE = 0.05
#: An estimated sd is at least these shares of its group's spread and size, or exact data would drive it to zero.
_LEAST_OF_SPREAD, _LEAST_OF_SIZE = 1e-6, 1e-11
#: Below this share of the observed value the logarithm is continued smoothly, so that a simulated 0 has a residual.
_LEAST_RATIO = 1e-6


@dataclass(frozen=True, kw_only=True)
class Levels:
    """Values for a noise model's unknowns. The first three have one for each group, which is 0 if it has none."""

    absolute: Array
    relative: Array
    time: Array  # the stated correlation times too
    sizes: Array  # (fitted,): what an estimated relative sd is a share of
    widths: Array  # (fitted,): the sd of a discounted reading, and 0 for the others


@dataclass(frozen=True, kw_only=True)
class NoiseModel:
    """NaN stands for "estimate". Arrays have an entry for each output, unless they say otherwise."""

    fitted: Mask
    observed: Array
    sides: Array  # −1, 0 or +1, as `Problem.inequality`
    codes: Indices  # the group
    absolute: Array
    relative: Array
    log: Mask
    outliers: Mask
    time: Array  # for each group: the correlation time on the axis of `series`, or 0
    time_unit: tuple[str, float]  # the unit in which correlation times are shown, and its length on that axis
    series: Series
    offset: Array | None = None  # added before the logarithm is taken; None if there is none anywhere

    def only(self, kept: Mask) -> "NoiseModel":
        """With these of the fitted readings alone."""
        fitted = self.fitted.copy()
        fitted[fitted] = kept
        return replace(self, fitted=fitted, series=self.series.only(kept))

    @property
    def learns(self) -> bool:
        return bool(self.estimated.any() or self.free_time.any() or self.discountable.any())

    @cached_property
    def groups(self) -> Indices:
        """Each fitted reading's group."""
        return self.codes[self.fitted]

    @cached_property
    def values(self) -> Array:
        """The fitted readings."""
        return self.observed[self.fitted]

    @cached_property
    def shifted(self) -> Array:
        """Those with their offsets."""
        return self.values if self.offset is None else self.values + self.offset[self.fitted]

    @cached_property
    def free_absolute(self) -> Mask:
        return np.isnan(self.absolute[self.fitted])

    @cached_property
    def free_relative(self) -> Mask:
        return np.isnan(self.relative[self.fitted])

    @cached_property
    def estimated(self) -> Mask:
        """The fitted readings with an sd that is to be found."""
        return self.free_absolute | self.free_relative

    @cached_property
    def free_time(self) -> Mask:
        return np.isnan(self.time)

    @cached_property
    def discountable(self) -> Mask:
        return (self.outliers & (self.sides == 0))[self.fitted]

    @cached_property
    def stated_sd(self) -> Array:
        absolute, relative = (np.nan_to_num(part[self.fitted]) for part in (self.absolute, self.relative))
        return np.hypot(absolute, relative * self.values)

    @cached_property
    def has_floor(self) -> Mask:
        """The fitted readings whose sd is stated in whole or in part, and so cannot shrink with the others' errors."""
        return self.stated_sd > 0

    @cached_property
    def gaps(self) -> Array:
        """The time since the reading before, which is infinite for the first of a series."""
        return self.series.neighbours(np.ones(self.groups.size, dtype=bool))[1]

    @cached_property
    def usual_gap(self) -> Array:
        return self.typical(self.gaps, np.isfinite(self.gaps), default=1.0)

    @cached_property
    def span(self) -> Array:
        """The length of each group's longest series."""
        span = self.usual_gap.copy()
        np.maximum.at(span, self.groups, self.series.times)
        return span

    @cached_property
    def scaled(self) -> Array:
        """The fitted readings, or their logarithms."""
        logged = self.log[self.fitted]
        return np.where(logged, np.log(np.where(logged, self.shifted, 1)), self.values)

    @cached_property
    def size(self) -> Array:
        """The typical size of each group's values."""
        return self.typical(np.abs(self.scaled), self.scaled != 0, default=1.0)

    @cached_property
    def spread(self) -> Array:
        """How much each group's values vary, by a measure that wrong readings cannot inflate."""
        offsets = np.abs(self.scaled - self.typical(self.scaled, np.isfinite(self.scaled))[self.groups])
        spread = self.typical(offsets, offsets > 0) / MEDIAN_SIZE
        return np.where(spread > 0, spread, self.size)

    @cached_property
    def least_sd(self) -> Array:
        return np.maximum(_LEAST_OF_SPREAD * self.spread, _LEAST_OF_SIZE * self.size)

    def total(self, values: Array | Mask) -> Array:
        """The sum of a value for each fitted reading, by group."""
        return np.bincount(self.groups, values, minlength=self.time.size).astype(float)

    def typical(self, values: Array, chosen: Mask, *, default: float = 0.0) -> Array:
        """The median of the chosen readings' values, by group."""
        return medians(values[chosen], self.groups[chosen], self.time.size, default=default)

    def errors(self, outputs: Array) -> Array:
        """Map (..., outputs) to simulated less observed, or to the logarithm of their ratio: (..., fitted)."""
        simulated = np.asarray(outputs, dtype=float)[..., self.fitted]
        errors = simulated - self.values
        if (logged := self.log[self.fitted]).any():
            ratios = (simulated + (self.shifted - self.values))[..., logged] / self.shifted[logged]
            below = np.arcsinh(np.minimum(ratios / _LEAST_RATIO - 1, 0))
            errors[..., logged] = np.log(np.maximum(ratios, _LEAST_RATIO)) + below
        if self.sides.any():
            errors[np.sign(errors) * self.sides[self.fitted] > 0] = 0
        return errors

    def parts(self, levels: Levels) -> tuple[Array, Array]:
        """The estimated absolute and relative parts of each fitted reading's sd."""
        return (
            self.free_absolute * levels.absolute[self.groups],
            self.free_relative * levels.relative[self.groups] * levels.sizes,
        )

    def whitening(self, levels: Levels) -> Whitening:
        """With the discounted readings unlinked, but still at their ordinary sd."""
        sd = np.hypot(self.stated_sd, np.hypot(*self.parts(levels)))
        return Whitening(self.series, sd, levels.time[self.groups], levels.widths == 0)

    def first_guess(self) -> Levels:
        """From the data alone. In a dense series, the steps between readings show the noise."""
        before, _ = self.series.neighbours(np.ones(self.groups.size, dtype=bool))
        steps = np.abs(self.scaled - self.scaled[before]) / (MEDIAN_SIZE * np.sqrt(2))
        roughness = self.typical(steps, np.isfinite(self.gaps) & (steps > 0), default=np.inf)
        sd = np.maximum(np.minimum(roughness, _FIRST_SHARE * self.spread), self.least_sd)
        return Levels(
            absolute=sd * (self.total(self.free_absolute) > 0),
            relative=sd / self.size * (self.total(self.free_relative) > 0),
            time=np.nan_to_num(self.time),
            sizes=np.abs(self.values),
            widths=np.zeros(self.groups.size),
        )

    def fingerprint(self) -> str:
        settings: tuple[Any, ...] = (
            self.absolute,
            self.relative,
            self.log,
            self.outliers,
            self.time[self.codes],
            self.codes,
        )
        settings += () if self.offset is None else (self.offset,)
        return digest(*(np.nan_to_num(part[self.fitted].astype(float), nan=-1) for part in settings))
