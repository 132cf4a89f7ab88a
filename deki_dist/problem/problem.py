"""The inverse problem: a simulator, observations with their noise, and a prior."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from deki_dist.arrays import Array, Mask, digest
from deki_dist.checks import real_array, refuse, vector
from deki_dist.errors import InputError
from deki_dist.notes import Note, Notes
from deki_dist.problem.labels import aligned
from deki_dist.problem.names import Coded, Numbered
from deki_dist.problem.noise.arguments import read_noise
from deki_dist.problem.noise.model import NoiseModel
from deki_dist.problem.noise.scoring import ModelScoring
from deki_dist.problem.noise.settings import Noise
from deki_dist.problem.noise.stated import StatedNoise
from deki_dist.problem.observations.arguments import (
    checked_groups,
    from_columns,
    in_order_of,
    later_than,
    plain_values,
    scheduled_values,
    stated_readings,
)
from deki_dist.problem.observations.frames import Readings, spread
from deki_dist.problem.observations.named_forecasts import NamedForecasts
from deki_dist.problem.observations.schedule import UNNAMED, Schedule, ScheduledNames, check_interpolation
from deki_dist.problem.observations.uses import codes_of_outputs, mask, report_codes, report_gaps, uses
from deki_dist.problem.outcomes import Conclusions, Sensitivity
from deki_dist.problem.outline import Outline
from deki_dist.problem.priors.constraints.constraints import Constraints
from deki_dist.problem.priors.parameters import Parameter, Parameters
from deki_dist.problem.priors.prior import Prior
from deki_dist.problem.scoring import Scoring
from deki_dist.problem.simulator import Forward, Simulator, checked_simulator
from deki_dist.times.clock import Clock

# Writes further result files: (run folder, estimate in the user's units, the simulator's outputs there).
Export = Callable[[Path, Array, Array], None]


class Problem:
    """What is to be fitted.

    `simulator` is None if you do the runs yourself, with `AskTell`.
    `observations` is an array in the order of the simulator's outputs, a mapping from name to value, or time
    series: a pandas Series, a DataFrame (a column for each site, or the columns site, time and value), or a
    mapping from site to Series. The simulator may then return the same at its own times, and is interpolated:
    `interpolation` is "linear" or "step". `start_date` and `time_unit` tie elapsed times to dates, and
    `time_zone` is the zone of dates that state none.

    These hold for all sites, or are a mapping from sites. `aggregate` is "mean" or "total" for observations over a
    `period`, as "1 d", and `stamp` says whether their times are its "start", "middle" or "end". `unit` is theirs, to
    which the model's is converted. `after_end` is "hold" or a number, for a model's series that may end early.

    The noise is the sum, in variance, of whichever of these are given: `noise`, a standard deviation;
    `relative_noise`, a share of the observed value; and `covariance`, a full matrix. The first two are one
    number, or one per observation. `noise` may also be a `Noise`, which can estimate the sd and a correlation
    time, discount outliers, and fit logarithms.

    `fitted` is False for outputs that keep their place but do not count; their observation may be NaN.
    `validate` is True for observations that are held out, as are all later than `validate_after`. `forecast`
    is True for outputs that are to be predicted; by default those are all that are neither fitted, held out nor
    gaps. It may instead list their names, and those that are not among the observations are added after them.
    A gap is NaN in a series, or one of the no-data codes in `missing`. `groups` names each observation's
    group, which is otherwise its site.
    `inequality` is −1 where the output need only be at most the observation, +1 at least, and otherwise 0.
    `constraints` are linear inequalities between parameters, as "sand + clay <= 1". No run breaks one.

    `coarse` is a cheaper simulator with the same parameters and outputs, such as the same model on a coarser grid. It
    spares runs of the real one, which alone decides the result.

    The rest serve the report: `truth`, the parameters behind synthetic data; `fields`, functions from
    parameters to a 2-D image; and `exports`, which write further result files.
    """

    #: The observations' sites and times, or None if they are no time series.
    schedule: Schedule | None = None
    #: What was done to the observations as they were read, and what is doubtful in them.
    notes: tuple[Note, ...] = ()
    constraints: Constraints | None = None
    #: Like `exports`, but called only at the end, with the run folder and all that was found.
    final_exports: tuple[Callable[[Path, Conclusions], None], ...] = ()
    #: Writes a complete Jacobian into a folder, and gives a sentence on each file.
    jacobian_export: Callable[[Path, Sensitivity], list[str]] | None = None
    #: The kind of file that it was loaded from, and what `load_problem` was told of its noise.
    loaded_from: Literal["python", "file", "pest"] = "python"
    loaded_noise: Mapping[str, Any] | None = None
    #: And what it was told of a PEST project's coarse model.
    loaded_coarse: Mapping[str, str] | None = None
    coarse: Forward | Simulator | None = None
    #: Whether a run fails if a fitted output is infinite, as it does if one is NaN.
    must_be_finite = True
    #: The first scoring, if there is more to the noise than `_noise` can hold.
    _modelled: ModelScoring | None = None

    def __init__(
        self,
        simulator: Forward | Simulator | None,
        observations: ArrayLike | Mapping[str, Any] | Readings,
        noise: ArrayLike | Noise | None = None,
        prior: Prior | Parameter | list[Parameter | Prior] | None = None,
        *,
        relative_noise: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        fitted: ArrayLike | None = None,
        validate: ArrayLike | None = None,
        validate_after: Any = None,
        forecast: ArrayLike | None = None,
        missing: ArrayLike = (),
        groups: Sequence[str] | Mapping[str, str] | None = None,
        interpolation: str = "linear",
        start_date: Any = None,
        time_unit: str | None = None,
        time_zone: str | None = None,
        aggregate: str | Mapping[str, str] | None = None,
        period: Any = None,
        stamp: str | Mapping[str, str] | None = None,
        unit: str | Mapping[str, str] | None = None,
        after_end: float | str | Mapping[str, float | str] | None = None,
        inequality: ArrayLike | None = None,
        constraints: Sequence[str] | None = None,
        coarse: Forward | Simulator | None = None,
        observation_names: Sequence[str] | None = None,
        truth: ArrayLike | None = None,
        fields: Mapping[str, Callable[[Array], ArrayLike]] | None = None,
        exports: Sequence[Export] = (),
    ) -> None:
        if isinstance(prior, Parameter | list):
            prior = Parameters(prior if isinstance(prior, list) else [prior])
        if not isinstance(prior, Prior):
            raise InputError(
                "prior must be a prior, as Gaussian(mean, sd) or Parameters([Parameter(...), ...]), "
                f"but got {prior!r:.60}."
            )
        if prior.size == 0:
            raise InputError("Every parameter is fixed, so there is nothing to fit. Free at least one.")
        self.prior, self.constraints = prior, Constraints.of(constraints, prior)
        simulator, coarse = checked_simulator(simulator, prior), checked_simulator(coarse, prior, "coarse")

        named, observations, observation_names = NamedForecasts.read(
            forecast, observations, observation_names
        )
        keys = {
            "aggregate": aggregate,
            "period": period,
            "stamp": stamp,
            "unit": unit,
            "after_end": after_end,
        }
        readings = stated_readings(observations, keys, missing)
        clock = Clock.of(start_date, time_unit, time_zone)
        check_interpolation(interpolation)
        #: One value for each output of the simulator, fitted or not, and one name.
        self.observations, self.observation_names = (
            scheduled_values(readings, observation_names)
            if readings
            else plain_values(observations, observation_names)
        )
        names, size = self.observation_names, self.observations.size

        def each(what: str, given: Any) -> Any:
            if readings and given is None:
                return from_columns(what, readings.columns)
            given = named.padded(what, given, size)
            return aligned(what, spread(what, given, readings) if readings else given, names)

        coded = np.isin(self.observations, real_array("missing", missing))
        self.observations[coded] = np.nan
        empty = np.isnan(self.observations)
        chosen = mask("fitted", each("fitted", fitted), size, default=True)
        held = mask("validate", each("validate", validate), size)
        if validate_after is not None:
            held |= chosen & later_than(validate_after, readings, clock)
        forecast = (
            named.mask(names, readings.sites if readings else None)
            if named.names
            else each("forecast", forecast)
        )
        predicted = mask("forecast", forecast, size)
        # In a plain array, NaN is more likely a mistake than a gap, unless `fitted` says that it is meant.
        gaps = ~predicted & (coded | (empty if readings else empty & held))
        #: False for outputs that are read but not fitted.
        self.fitted = chosen & ~(held | predicted | gaps)
        self.validate = held & ~(predicted | gaps)
        self.forecast = ~(self.fitted | self.validate | gaps) if forecast is None else predicted
        if not self.fitted.any():
            raise InputError("No observation is left to fit: all are missing or marked as not fitted.")
        report_gaps(gaps & chosen, coded, names)
        rule = "finite, or else left out with fitted=[...]"
        unusable = (self.fitted | self.validate) & ~np.isfinite(self.observations)
        refuse("observations", self.observations, unusable, rule, names)
        if readings and not isinstance(observations, Readings):  # a file's loader names the line
            report_codes(self.observations, names)
        if readings:
            needed = self.fitted | self.validate | predicted
            self.schedule = Schedule(
                readings.sites,
                readings.times,
                needed,
                clock,
                interpolation,
                readings.implicit,
                readings.shape,
                readings.quantities or None,
                codes_of_outputs(missing) + codes_of_outputs(readings.missing),
            )
            (notes := Notes()).add(readings.notes)
            self.schedule.check(notes)
            self.notes = notes.all()
            notes.log()
        if (groups := each("groups", groups)) is not None:
            self.groups = checked_groups(groups, size)
        #: −1, 0 or +1 for each observation.
        sides = each("inequality", inequality)
        self.inequality = vector("inequality", 0 if sides is None else sides, self.fitted.size)
        unknown = ~np.isin(self.inequality, (-1, 0, 1))
        refuse("inequality", self.inequality, unknown, "-1, 0 or 1", self.observation_names)
        self._counted = slice(None) if self.fitted.all() else np.flatnonzero(self.fitted)
        self._one_sided = bool(self.inequality[self._counted].any())
        if self._one_sided and covariance is not None:
            raise InputError("One-sided observations need independent noise: give noise, not covariance.")
        described = read_noise(self, noise, relative_noise, each, has_covariance=covariance is not None)
        if isinstance(described, NoiseModel):
            self._modelled = self.scoring = ModelScoring(self, described, described.first_guess())
        else:
            covariance = named.padded("covariance", covariance, size)
            matrix = in_order_of(observations, aligned("covariance", covariance, names))
            self._noise = StatedNoise(self.observations, self.fitted, names, *described, matrix)
        #: Each observation's own standard deviation, or NaN if it is not fitted. One to be estimated is a first guess.
        self.noise_sd: Array = (self._modelled or self._noise).sd

        self.truth = (
            None if truth is None else vector("truth", aligned("truth", truth, prior.names), len(prior.names))
        )
        self.fields = dict(fields or {})
        for name, image in self.fields.items():
            if not callable(image):
                raise InputError(f"The field {name!r} must be a function, but got {image!r:.60}.")
        self.exports = tuple(exports)
        #: The file that the problem was loaded from, and that file's defaults for `solve`.
        self.source: Path | None = None
        self.defaults: dict[str, object] = {}
        self.simulator = simulator.for_problem(self) if isinstance(simulator, Simulator) else simulator
        self.coarse = coarse.for_problem(self) if isinstance(coarse, Simulator) else coarse

    def __repr__(self) -> str:
        return self._outline().text()

    def _repr_html_(self) -> str:
        return self._outline().html()

    def _outline(self) -> Outline:
        masks = {"fitted": self.fitted, "held out": self.validate, "to forecast": self.forecast}
        masks["unused"] = ~(self.fitted | self.validate | self.forecast)
        return Outline(
            simulator=self.simulator,
            coarse=self.coarse,
            prior=self.prior,
            uses={use: int(rows.sum()) for use, rows in masks.items()},
            sites=self.sites.labels if self.schedule and not self.schedule.implicit else [],
            groups=self.groups.labels,
            constraints=self.constraints.texts if self.constraints else (),
            source=self.source,
        )

    # These are the defaults, which also serve a problem that was pickled before they existed.
    @cached_property
    def validate(self) -> Mask:
        """True for observations that are held out, to be compared with the fit."""
        return np.zeros(self.fitted.size, dtype=bool)

    @cached_property
    def forecast(self) -> Mask:
        """True for outputs that are to be predicted."""
        return ~self.fitted

    @cached_property
    def scoring(self) -> Scoring:
        """How outputs are scored at the start of a calibration."""
        return Scoring(self)

    @cached_property
    def groups(self) -> Coded:
        """Each observation's group."""
        return self.sites

    @property
    def use(self) -> Coded:
        """Each observation's use: "fit", "validate", "forecast" or "unused"."""
        return uses(self.fitted, self.validate, self.forecast)

    @property
    def sites(self) -> Coded:
        """Each observation's site. It is "" if the problem names none."""
        return self.schedule.sites if self.schedule else Coded.same(UNNAMED, self.fitted.size)

    @property
    def times(self) -> Array:
        """Each observation's time in `time_unit`, or NaN if it has none. Dates count from 1970."""
        return self.schedule.times.values if self.schedule else np.full(self.fitted.size, np.nan)

    @property
    def time_unit(self) -> str | None:
        """ "s" for dates and durations. For plain numbers, the unit that was stated, if any."""
        if self.schedule is None:
            return None
        times = self.schedule.times
        return self.schedule.clock.unit or times.unit if times.kind == "number" else "s"

    @property
    def wanted(self) -> dict[str, Any]:
        """The times at which each site's series is needed."""
        return self.schedule.wanted() if self.schedule else {}

    @property
    def stated_noise(self) -> tuple[Array, Array]:
        """The absolute and the relative sd of every output, fitted or not. Both are 0 where none was given."""
        if self._modelled:
            return self._modelled.saved()["stated_noise"]
        return self._noise.stated or (np.nan_to_num(self.noise_sd), np.zeros(self.fitted.size))

    def residuals(self, outputs: Array) -> Array:
        """Map (..., outputs) to (..., fitted observations): simulated less observed, whitened.

        A one-sided observation that is met has the residual 0.
        """
        if self._modelled:
            return self._modelled.residuals(outputs)
        misfits = np.asarray(outputs)[..., self._counted] - self.observations[self._counted]
        if self._one_sided:
            misfits[np.sign(misfits) * self.inequality[self._counted] > 0] = 0
        return self._noise.whiten(misfits)

    def phi(self, outputs: Array) -> dict[str, float] | None:
        """Each group's Φ, if the problem's users know the misfit by that name."""
        return None

    def as_recorded(self, fingerprint: Mapping[str, str]) -> "Problem":
        """This problem, or its files as an earlier release read them if that is what has this fingerprint."""
        return self

    def fingerprint(self) -> dict[str, str]:
        """Digests of everything but the simulator, keyed by words for the user."""
        names = (
            () if isinstance(self.observation_names, Numbered | ScheduledNames) else self.observation_names
        )
        values = np.where(self.fitted, self.observations, 0)
        series = self.schedule if self.schedule and not self.schedule.implicit else None
        return (series.fingerprints() if series else {}) | {
            "the observations": digest(values, names, self.fitted.astype(float), self.inequality),
            "the noise": self._modelled.model.fingerprint() if self._modelled else self._noise.fingerprint,
            "the prior": self.prior.fingerprint(),
            **(self.constraints.fingerprint() if self.constraints else {}),
        }
