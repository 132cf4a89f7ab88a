"""From the runs to the slope of every value along some directions, with its standard error.

The *values* of a run are its whitened residuals, and then all of its outputs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.methods.explaining.probing import ESTIMATE, LONGEST, Advice, Plan, Role
from deki_dist.problem.digits import printed_steps
from deki_dist.problem.outcomes import Nearby, RangeRuns

#: The shortest probe, in prior sd: after a line has measured the noise, and with no such line.
_SHORTEST, _SHORTEST_UNSEEN = 1e-4, 2e-3
_ROUND_OFF = 1e-14
#: A direction is passed over if less than this much of it is new.
_LEAST_NEW = 0.03
#: Noise may be this many times a rough measure of it. The line, with two degrees of freedom, can read far lower.
_MARGIN, _LINE_MARGIN = 1.5, 10.0
#: A slope is taken to change by at most this share over a posterior draw.
_MOST_BEND = 0.5
#: Slopes are worth more runs if their errors are this share of them.
_UNSURE = 0.02
#: The ranges' random runs, if they are that unsure, give way to so many times as many probes.
_OUTNUMBERED = 2


@dataclass(frozen=True)
class Slopes:
    directions: Array  # (k, axes), of length 1
    slopes: Array  # (k, values), NaN for a value that a run lacked
    errors: Array  # (k, values)
    is_random: Mask

    @property
    def is_complete(self) -> bool:
        """For directions that are independent."""
        return len(self.directions) == self.directions.shape[1]

    @property
    def rest(self) -> int:
        """The dimensions that the chosen directions leave."""
        return self.directions.shape[1] - int(np.sum(~self.is_random))

    @property
    def weights(self) -> Array:
        """Each random direction stands for its share of the rest."""
        return np.where(self.is_random, np.sqrt(self.rest / max(self.is_random.sum(), 1)), 1.0)

    def norms(self, rows: Array) -> Array:
        """Each value's norm over all axes, from its slopes or its errors along these directions."""
        return np.sqrt(self.weights**2 @ rows**2)

    def __getitem__(self, rows: Indices | Mask) -> "Slopes":
        return Slopes(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: "Slopes") -> "Slopes":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Slopes(*(np.concatenate(pair) for pair in pairs))

    def orthonormal(self) -> "Slopes":
        """The same along orthonormal directions, by Gram and Schmidt, with the random ones last."""
        own = self[np.argsort(self.is_random, kind="stable")]
        gram, count = own.directions @ own.directions.T, len(own.directions)
        if np.abs(gram - np.eye(count)).max(initial=0) < 1e-9:
            return own
        mix, kept = np.zeros((count, count)), list[int]()
        for row in range(count):
            overlaps = mix[: len(kept)] @ gram[row]
            if (new := 1 - overlaps @ overlaps) > _LEAST_NEW**2:
                mix[len(kept)] = ((np.arange(count) == row) - overlaps @ mix[: len(kept)]) / np.sqrt(new)
                kept.append(row)
        mix = mix[: len(kept)]
        return Slopes(
            mix @ own.directions, mix @ own.slopes, np.sqrt(mix**2 @ own.errors**2), own.is_random[kept]
        )


class Evidence:
    """`outputs` has those of the plan's runs, with a row of NaN for a failed one, and last those of the estimate."""

    def __init__(
        self,
        plan: Plan,
        outputs: Array,
        forecasts: Indices,
        nearby: Nearby,
        residuals: Callable[[Array], Array],
    ) -> None:
        self._plan, self._outputs, self._nearby, self._residuals = plan, outputs, nearby, residuals
        self._values = self._valued(outputs)
        #: The count of residuals, which is the place of the first output among the values.
        self.fitted = self._values.shape[1] - outputs.shape[1]
        self._forecasts = self.fitted + forecasts
        self.worked: Mask = np.asarray(np.isfinite(self._values[:-1, : self.fitted]).all(axis=1))

    def _valued(self, outputs: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.hstack([self._residuals(outputs), outputs])
        return np.where(np.abs(values) < 1e150, values, np.nan)

    def _changes(self, runs: Indices) -> Array:
        return self._values[runs] - self._values[self._plan.bases[runs]]

    @cached_property
    def _line(self) -> tuple[Array, Array] | None:
        """Each value's scatter about a cubic through the line, and its slope along it."""
        if (runs := self._plan.runs(self.worked, Role.LINE)).size < 4:
            return None
        places = np.append(0, np.linalg.norm(self._plan.moves[runs], axis=1))
        changes = np.vstack([np.zeros(self._values.shape[1]), self._changes(runs)])
        complement = np.linalg.qr(np.vander(places / places.max(), 4), mode="complete")[0][:, 4:]
        return _size(complement.T @ changes), np.abs(changes[-1]) / places[-1]

    @cached_property
    def _known_noise(self) -> Array:
        """What round-off, the printed digits and the fit's own measure of it explain."""
        old, fitted = self._nearby.runs, self.fitted
        printed = np.vstack([*([old.outputs[:16]] if old else []), self._outputs[:-1][self.worked][:16]])
        noise = _ROUND_OFF * np.fmax.reduce(np.abs(self._values), initial=0)
        if len(printed) > 1:
            rounding = printed_steps(printed) * (printed != printed[0]).any(axis=0) / np.sqrt(12)
            noise[fitted:] = np.fmax(noise[fitted:], rounding)
        noise[:fitted] = np.fmax(noise[:fitted], self._nearby.error / np.sqrt(fitted))
        return noise

    @cached_property
    def noise(self) -> Array:
        """The sd of each value's own error in one run, as far as it is known."""
        return np.fmax(self._known_noise, self._line[0]) if self._line else self._known_noise

    @cached_property
    def _most_noise(self) -> Array:
        """For its size, a value may be as noisy as the fit found the data, unless the line or the draws deny it."""
        if not ((runs := self._nearby.runs) and (bare := self._bare)):
            return self.noise
        response = bare.norms(bare.slopes)
        most = (
            _MARGIN * self._nearby.error * response / np.maximum(np.linalg.norm(response[: self.fitted]), 1)
        )
        if len(runs.test_moves):
            weights = runs.test_moves / runs.lengths
            gains = 1 + np.sum(weights**2, axis=1) + (weights.sum(axis=1) - 1) ** 2
            most = np.fmin(most, _MARGIN * self._bend / np.sqrt(gains.mean()))
        if self._line:
            most = np.fmin(most, _LINE_MARGIN * self.noise * (self.noise > 2 * self._known_noise))
        return np.fmax(self.noise, most)

    def _step(self, noise: Array) -> float:
        """The length at which noise and a slope that changes within a prior sd would do equal harm."""
        response = self._line[1] * np.sqrt(self._plan.moves.shape[1]) if self._line else 0 * self.noise
        if old := self._old:
            response = np.fmax(response, old.norms(old.slopes))
        fitted, own = self.fitted, self._forecasts
        of_data = np.max([np.linalg.norm(response[:fitted]), np.linalg.norm(self._nearby.values), 1])
        shares = noise[own][response[own] > 0] / response[own][response[own] > 0]
        share = max(
            float(np.linalg.norm(noise[:fitted]) / of_data), float(np.median(shares)) if shares.size else 0
        )
        return float(np.clip(2 * np.sqrt(share), _SHORTEST if self._line else _SHORTEST_UNSEEN, LONGEST))

    @cached_property
    def _bend(self) -> Array:
        """How far whole posterior draws lay from the line of the ranges' runs, or NaN if there were none."""
        if not ((runs := self._nearby.runs) and len(runs.test_moves) and (bare := self._bare)):
            return np.full(self._values.shape[1], np.nan)
        foretold = runs.test_moves @ bare.slopes
        return _size(self._since(runs, runs.test_outputs) - foretold)

    def _since(self, runs: RangeRuns, outputs: Array) -> Array:
        return self._valued(outputs) - self._valued(runs.base[None])

    @cached_property
    def _bare(self) -> Slopes | None:
        """The slopes of the ranges' runs, with no errors."""
        if not (runs := self._nearby.runs):
            return None
        slopes = self._since(runs, runs.outputs) / runs.lengths[:, None]
        return Slopes(runs.directions, slopes, 0 * slopes, np.arange(len(slopes)) >= runs.informed)

    @cached_property
    def _old(self) -> Slopes | None:
        """The same with errors. Those runs are far longer than probes, so curvature is their main error."""
        if not ((runs := self._nearby.runs) and (bare := self._bare)):
            return None
        lengths = np.abs(runs.lengths)[:, None]
        changes, is_random = bare.slopes * lengths, bare.is_random
        spread = _size(self._since(runs, runs.test_outputs)) if len(runs.test_moves) else 0 * self._bend
        relative = np.fmin(2 * self._bend / np.maximum(spread, 1e-300), _MOST_BEND)
        # The tests moved all directions at once. One that the data hold tight has the least part in their bend.
        reach = runs.share if is_random.any() else lengths.max()
        part = np.sqrt(np.minimum(lengths / reach, 1)) / max(runs.informed, 1) ** 0.25
        bent = runs.share * relative * part * np.hypot(changes, _size(changes[~is_random]))
        bent[is_random] = np.fmax(
            runs.share * relative * _size(changes[is_random]), runs.share**2 * self._bend
        )
        return replace(bare, errors=np.hypot(bent, np.sqrt(2) * self._most_noise) / lengths)

    def _blurred(self) -> Indices:
        """The ranges' informed directions whose runs were too short for a forecast's noise, the worst first."""
        if not ((runs := self._nearby.runs) and (old := self._old)):
            return np.empty(0, dtype=np.int64)
        response = old.norms(old.slopes[:, self._forecasts])
        shares = self._most_noise[self._forecasts][response > 0] / response[response > 0]
        lengths = np.abs(runs.lengths[: runs.informed])
        too_short = min(shares.max(initial=0) / _UNSURE, self._step(self._most_noise) / 2)
        return np.argsort(lengths, kind="stable")[: np.sum(lengths < too_short)]

    def _is_unsure(self, found: Slopes | None) -> bool:
        """Whether the errors are large, for the data or for a forecast."""
        if found is None:
            return False
        slopes, errors, data = _size(found.slopes), _size(found.errors), slice(self.fitted)
        of_data = np.linalg.norm(errors[data]) > _UNSURE * (np.linalg.norm(slopes[data]) + 1e-3)
        return bool(of_data or (errors > _UNSURE * slopes)[self._forecasts].any())

    @cached_property
    def _is_bent(self) -> bool:
        return self._is_unsure(self._old and self._old[self._old.is_random])

    def advice(self) -> Advice:
        has_draws = (self._plan.roles == Role.DRAW).any() or self.draws is not None
        return Advice(
            step=self._step(self.noise),
            wary_step=self._step(self._most_noise),
            blurred=self._blurred(),
            is_bent=self._is_bent,
            is_rough=self._is_unsure(self._fresh),
            is_tested=has_draws or not self._forecasts.size,
        )

    @cached_property
    def draws(self) -> tuple[Slopes, Array, Array] | None:
        """Slopes that should foretell some whole posterior draws, those draws' moves, and their changes."""
        if (runs := self._nearby.runs) and len(runs.test_moves) and self._old:
            slopes = self.slopes if self.is_exact else self._old
            return slopes, runs.test_moves @ runs.directions, self._since(runs, runs.test_outputs)
        own = self._plan.runs(self.worked, Role.DRAW)
        return (self.slopes, self._plan.moves[own], self._changes(own)) if own.size else None

    def _straight(self, runs: Indices) -> tuple[Array, Array, Mask]:
        """These runs' changes, less their curvature if they have a twin. Also their noise in that of one run."""
        plan, changes = self._plan, self._changes(runs)
        twins = plan.runs(self.worked, Role.TWIN)
        twins = twins[np.isin(plan.bases[twins], runs)]
        rows, own = np.searchsorted(runs, plan.bases[twins]), plan.moves[plan.bases[twins]]
        place = 1 + np.sum(plan.moves[twins] * own, axis=1, keepdims=True) / np.sum(
            own**2, axis=1, keepdims=True
        )
        changes[rows] = (place**2 * changes[rows] - changes[rows] - self._changes(twins)) / (place**2 - place)
        gains = np.full((runs.size, 1), np.sqrt(2))
        gains[rows] = np.sqrt(place**4 + 1 + (1 - place**2) ** 2) / np.abs(place**2 - place)
        return changes, gains, np.isin(np.arange(runs.size), rows)

    @cached_property
    def _fresh(self) -> Slopes:
        plan = self._plan
        probes, checks = plan.runs(self.worked, Role.CHOSEN, Role.RANDOM), plan.runs(self.worked, Role.CHECK)
        moves, (changes, gains, is_central) = plan.moves[probes], self._straight(probes)
        lengths, step = np.linalg.norm(moves, axis=1, keepdims=True), np.abs(moves).max(axis=1, keepdims=True)
        # Checks show the noise, and so do the ranges' runs beside a whole Jacobian.
        noise = self.noise if checks.size or probes.size >= moves.shape[1] else self._most_noise
        errors = np.hypot(gains * noise, np.where(is_central[:, None], step**2 / 6, step / 2) * changes)
        found = Slopes(
            moves / lengths, changes / lengths, errors / lengths, plan.roles[probes] == Role.RANDOM
        )
        if not probes.size:
            return found
        whole = found.orthonormal()
        if checks.size:
            missed = _size(self._straight(checks)[0] - plan.moves[checks] @ whole.directions.T @ whole.slopes)
            # Noise is the same in all probes, but curvature is mostly in those that change a value most.
            seen = missed * np.hypot(1, changes / np.maximum(_size(changes), 1e-300)) / lengths
        elif whole.is_complete and (old := self._old):
            missed = np.abs(old.slopes - old.directions @ whole.directions.T @ whole.slopes)
            seen = 1.5 * np.median(missed, axis=0)
        else:
            return found
        return Slopes(found.directions, found.slopes, np.fmax(found.errors, seen), found.is_random)

    @property
    def base(self) -> Array:
        """The outputs of the first run that served as a base, which is the estimate's if there was no other."""
        return self._outputs[next(iter(self._plan.runs(self.worked, Role.BASE)), ESTIMATE)]

    @property
    def drift(self) -> float:
        """The norm of the residuals' change, if the estimate was run again."""
        bases = self._plan.runs(self.worked, Role.BASE)
        return float(
            np.linalg.norm(self._changes(bases[~self._plan.moves[bases].any(axis=1)])[:, : self.fitted])
        )

    @cached_property
    def is_exact(self) -> bool:
        """Whether short probes alone have measured every direction."""
        return self._fresh.orthonormal().is_complete

    @cached_property
    def slopes(self) -> Slopes:
        """Along orthonormal directions."""
        old, fresh = self._old, self._fresh
        if old is None or self.is_exact:
            return fresh.orthonormal()
        both = (fresh + old).orthonormal()
        is_outnumbered = fresh.is_random.sum() >= _OUTNUMBERED * old.is_random.sum()
        if self._is_bent and is_outnumbered and not both.is_complete:
            return (fresh + old[~old.is_random]).orthonormal()
        return both


def _size(rows: Array) -> Array:
    """Each column's root mean square."""
    return np.sqrt(np.sum(rows**2, axis=0) / max(len(rows), 1))
