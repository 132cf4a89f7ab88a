"""Scoring by a `NoiseModel`: with correlated errors, in logarithms, or with noise that is learnt on the way."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.problem.noise.likelihood import most_likely
from deki_dist.problem.noise.model import Levels, NoiseModel
from deki_dist.problem.noise.outliers import OutlierSearch
from deki_dist.problem.noise.refit import Linearised, Refit
from deki_dist.problem.noise.silence import silent
from deki_dist.problem.noise.trail import Trail, extended, is_circling
from deki_dist.problem.noise.whitening import Whitening
from deki_dist.problem.observations.measured import Measured
from deki_dist.problem.outcomes import LinearFit
from deki_dist.problem.scoring import Scoring

#: A group's noise is changed only by more than this many standard errors, and by more than this share.
_STANDARD_ERRORS, _SHARE = 0.25, 0.01
#: An sd that the data hardly determine still follows a change of about a third.
_LEAST_INFORMATION = 0.25
#: A discounted reading's sd follows its error to within this factor. Its pull on the fit is small either way.
_WIDTH_FACTOR = 2.0
#: Once the method has come to rest, a reading that is between these many sd off stays on the side where it is.
_BORDERLINE = (3.0, 5.0)
#: So many verdicts of convergence may be taken back.
MOST_RESTS = 12
#: The search for outliers and the estimate of the noise alternate at most so many times.
_MOST_TURNS = 4


class ModelScoring(Scoring):
    """`revisions` counts the scorings before this one, and `rests` those that ended with the method at rest."""

    def __init__(
        self,
        problem: Measured,
        model: NoiseModel,
        levels: Levels,
        revisions: int = 0,
        rests: int = 0,
        trail: Trail = (),
    ) -> None:
        super().__init__(problem)
        self.model, self.levels, self.revisions, self.rests = model, levels, revisions, rests
        self.trail, self.learns = trail, model.learns
        ordinary = model.whitening(levels)
        self.whitening = replace(ordinary, sd=np.maximum(ordinary.sd, levels.widths))

    @property
    def sd(self) -> Array:
        model, sd = self.model, np.full(self.model.fitted.size, np.nan)
        sd[model.fitted] = self.whitening.sd * np.where(model.log[model.fitted], model.shifted, 1)
        return sd

    @property
    def discounted(self) -> Indices:
        """The outputs whose readings are discounted, with the furthest off first."""
        distances = self.levels.widths / self.model.whitening(self.levels).sd
        return np.flatnonzero(self.model.fitted)[
            np.argsort(-distances, kind="stable")[: np.count_nonzero(distances)]
        ]

    def residuals(self, outputs: Array) -> Array:
        return self.whitening.whiten(self.model.errors(outputs))

    def revised(self, fit: LinearFit, *, at_rest: bool) -> "ModelScoring | None":
        if not self.learns or self.rests >= MOST_RESTS:
            return None
        linear = Linearised.of(fit, self.whitening)
        levels, refit = _learnt_from_the_telling(
            self.model, linear, self.levels, early=not (at_rest or self.rests)
        )
        # Far from the minimum, the linearisation's own error passes for noise.
        doubt = 0 if at_rest else min(refit.gain, Refit(linear, self.whitening).gain)
        first = not self.revisions and self.model.estimated.any() and at_rest
        if not (first or self._differs(levels, refit, doubt)):
            return None
        # What was left behind on the way to the first rest is no reason against it now.
        trail = () if at_rest and not self.rests else self.trail
        if is_circling(trail, self.model, linear, self.levels, levels) and not (
            at_rest and self._pardons(linear, levels)
        ):
            return None
        trail = extended(trail, self.model, self.levels)
        return ModelScoring(self.problem, self.model, levels, self.revisions + 1, self.rests + at_rest, trail)

    def _pardons(self, linear: Linearised, levels: Levels) -> bool:
        """Whether `levels` restores a discounted reading that the fit foretells within the noise as it stands."""
        distances = np.abs(Refit(linear, self.model.whitening(self.levels)).studentised)
        return bool(np.any((self.levels.widths > 0) & (levels.widths == 0) & (distances < _BORDERLINE[0])))

    def _differs(self, levels: Levels, refit: Refit, doubt: float) -> bool:
        old, new = self.levels.widths, levels.widths
        moved = (old > _WIDTH_FACTOR * new) | (new > _WIDTH_FACTOR * old)
        if self.rests and moved.any():
            distances = np.abs(refit.studentised)
            moved &= (distances < _BORDERLINE[0]) | (distances > _BORDERLINE[1])
        if moved.any():
            return True
        model = self.model
        divergence = _divergence(model.whitening(replace(self.levels, widths=new)), refit.whitening)
        freedom = np.maximum(model.total(refit.freedom), 1e-12)
        change = model.total(refit.freedom * divergence) / freedom
        information = np.maximum(model.total(refit.freedom**2), _LEAST_INFORMATION)
        # Each verdict that is taken back raises the bar for the next.
        least = 2**self.rests * _STANDARD_ERRORS**2 / 2 + doubt
        return bool(np.any((change * information > least) & (change > _SHARE**2)))

    def saved(self) -> dict[str, Any]:
        """Beside the state, this has what `Result` shows: `noise_sd`, `stated_noise`, `groups` and `discounted`."""
        model, levels = self.model, self.levels
        absolute, relative = (
            np.where(np.isnan(stated), found[model.codes], stated)
            for stated, found in ((model.absolute, levels.absolute), (model.relative, levels.relative))
        )
        return {
            "levels": vars(levels),
            "revisions": self.revisions,
            "rests": self.rests,
            "trail": self.trail,
            "estimated": bool(model.estimated.any()),
            "noise_sd": self.sd,
            "stated_noise": (np.where(model.log, 0, absolute), np.where(model.log, absolute, relative)),
            "offsets": model.offset,
            "groups": self._groups(absolute, relative),
            "discounted": self.discounted,
        }

    def restored(self, saved: Mapping[str, Any]) -> "ModelScoring":
        if not saved:
            return self
        return ModelScoring(
            self.problem,
            self.model,
            Levels(**saved["levels"]),
            saved["revisions"],
            saved["rests"],
            saved["trail"],
        )

    def _groups(self, absolute: Array, relative: Array) -> tuple[dict[str, Any], ...]:
        """A record for each group with fitted readings. Where their sds differ, it has the median."""
        model, levels, (unit, length) = self.model, self.levels, self.model.time_unit
        sd, share = (
            np.where(found > 0, found, model.typical(part[model.fitted], part[model.fitted] > 0))
            for part, found in ((absolute, levels.absolute), (relative, levels.relative))
        )
        counts, logged, watched, discounted = (
            model.total(rows)
            for rows in (model.groups >= 0, model.log[model.fitted], model.discountable, levels.widths > 0)
        )
        free = {
            "sd": levels.absolute > 0,
            "relative_sd": levels.relative > 0,
            "correlation_time": model.free_time,
        }
        return tuple(
            {
                "group": self.problem.groups.labels[group],
                "readings": int(counts[group]),
                "sd": float(sd[group]) or None,
                "relative_sd": float(share[group]) or None,
                "correlation_time": float(levels.time[group] / length) if model.time[group] else None,
                "time_unit": (unit or None) if model.time[group] else None,
                "discounted": int(discounted[group]) if watched[group] else None,
                "fitted_in": "logarithms" if logged[group] else None,
                "estimated": ", ".join(name for name, found in free.items() if found[group]) or None,
            }
            for group in np.flatnonzero(counts)
        )


def _learnt_from_the_telling(
    model: NoiseModel, linear: Linearised, levels: Levels, *, early: bool
) -> tuple[Levels, Refit]:
    """As `_learnt`, without the readings that say nothing of the noise."""
    if (kept := ~silent(model.values, model.sides[model.fitted], model.groups, linear.errors)).all():
        return _learnt(model, linear, levels, early=early)
    start = replace(levels, sizes=levels.sizes[kept], widths=levels.widths[kept])
    found, _ = _learnt(model.only(kept), linear.only(kept), start, early=early)
    sizes, widths = levels.sizes.copy(), np.zeros(kept.size)
    sizes[kept], widths[kept] = found.sizes, found.widths
    levels = replace(found, sizes=sizes, widths=widths)
    return levels, Refit(linear, model.whitening(levels))


def _learnt(model: NoiseModel, linear: Linearised, levels: Levels, *, early: bool) -> tuple[Levels, Refit]:
    """The noise that suits a linearised fit best. `levels` is only where the search starts.

    Early on, a stretch of readings that are all far off is more likely a peak that the model has yet to find. If it
    were discounted, nothing would draw the model there.
    """

    def fitted(levels: Levels, unlinked: Any) -> tuple[Levels, Refit]:
        levels = most_likely(model, linear, replace(levels, widths=unlinked * 1.0))
        return levels, Refit(linear, model.whitening(levels))

    if model.free_relative.any():
        # A share of the observed value would give the readings that happen to be low more weight, and bias the fit.
        simulated = model.values + Refit(linear, model.whitening(levels)).errors
        levels = replace(levels, sizes=np.maximum(np.abs(simulated), np.abs(model.values) / 2))
    nothing = np.zeros(model.groups.size)
    if not model.discountable.any():
        return fitted(levels, nothing)

    pools = np.where(model.estimated, model.groups + 1, 0)
    search = OutlierSearch(linear, model.discountable, pools, model.has_floor, only_spikes=early)
    refit = Refit(linear, model.whitening(replace(levels, widths=nothing)))
    levels, refit = fitted(levels, ~search.set_aside(refit).whitening.linked)
    for move in (search.set_aside, search.cleared):
        for _ in range(_MOST_TURNS):
            if (moved := move(refit)) is refit:
                break
            levels, refit = fitted(levels, ~moved.whitening.linked)
    # Its own error is the most likely sd for an outlier. Its pull then falls as 1 / error, as with Student's t.
    widths = np.maximum(np.abs(refit.errors), refit.whitening.sd)
    return replace(levels, widths=np.where(refit.whitening.linked, 0, widths)), refit


def _divergence(old: Whitening, new: Whitening) -> Array:
    """Each reading's share of the Kullback-Leibler divergence between two noises, to second order."""
    scale = np.log(old.sd * old.fresh / (new.sd * new.fresh))
    return scale**2 + ((old.rho - new.rho) / np.maximum(old.fresh, new.fresh)) ** 2 / 2
