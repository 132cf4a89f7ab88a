"""What `deki check` says of a problem."""

import math
from collections.abc import Iterator

import numpy as np

from deki_dist.analysis.expected_runs import expected_runs
from deki_dist.analysis.learnt import is_estimated
from deki_dist.analysis.voice import worded
from deki_dist.arrays import Array
from deki_dist.cli.check_coarse import coarse_paragraphs
from deki_dist.cli.check_run import ROWS, CheckRun, matching, values_of, workers_for
from deki_dist.cli.tables import table
from deki_dist.methods.remembering import Fitting
from deki_dist.problem.digits import significant_digits
from deki_dist.problem.priors.constraints.constraints import usual_start
from deki_dist.problem.problem import Problem
from deki_dist.runtime.coordination.calibration import Calibration
from deki_dist.runtime.coordination.coordinates import Coordinates
from deki_dist.runtime.entry.arguments import new_calibration
from deki_dist.runtime.pools.pair import parts_of
from deki_dist.runtime.pools.worker import OutputSpec
from deki_dist.store.origin import Origin
from deki_dist.store.records import Caller, duration
from deki_dist.times.axis import spelt as spelt_times


class CheckReport:
    """One or two runs at the starting point, in this process."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        if isinstance(problem.defaults.get("out"), str):
            del problem.defaults["out"]  # nothing is written, so it may be in use
        self._calibration = new_calibration(problem, {}, default_backend="local")
        self._calibration.method.start(self._calibration.setup)
        self._simulator, *self._coarse = parts_of(self._calibration.simulator)
        self._start = _first_point(self._calibration)

    def paragraphs(self, *, twice: bool) -> Iterator[str]:
        """The account, each part as soon as it is known. A failed run is a RunError."""
        yield self._parameters()
        check = CheckRun(self._simulator, self._problem.prior.names, self._start)
        yield from check.command()
        with check.worker(OutputSpec.of(self._problem)) as worker:
            first = check.run(worker)
            yield from check.files(first.files)
            values = values_of(first, "The run")
            yield from matching((*self._problem.notes, *first.notes), "the observations")
            yield self._misfits(values)
            for finding in self._problem.scoring.findings_at_start(values):
                yield f"Warning: {finding.sentence} {worded(finding.remedy, Caller(source=self._problem.loaded_from))}"
            if (absent := (self._problem.validate | self._problem.forecast) & ~np.isfinite(values)).any():
                yield (
                    f"Warning: the run gave no value for {absent.sum():,} output(s) that are not fitted, as "
                    f"{self._problem.observation_names[int(absent.argmax())]!r}."
                )
            seconds = first.seconds
            if twice:
                second = check.run(worker)
                yield self._repeatability(values, values_of(second, "The second run"), first.printed)
                seconds = second.seconds
        for coarse in self._coarse:
            run = CheckRun(coarse, self._problem.prior.names, self._start)
            yield from coarse_paragraphs(
                self._problem, run, values, seconds, self._calibration.options.coarse_cost
            )
        yield self._time(seconds, check.set_up_seconds)

    def _parameters(self) -> str:
        problem, names = self._problem, self._problem.prior.names
        lower, upper = problem.prior.bounds()
        shown = range(min(len(names), ROWS))
        rows = [(names[i], *(f"{column[i]:.6g}" for column in (self._start, lower, upper))) for i in shown]
        fitted = int(problem.fitted.sum())
        return (
            f"{problem.source} is valid: {len(names):,} parameters with {problem.prior.size:,} unknowns, and "
            f"{problem.fitted.size:,} observations, of which {fitted:,} are fitted.{_uses(problem)}\n"
            + table(("parameter", "start", "lower", "upper"), rows, len(names))
        )

    def _misfits(self, values: Array) -> str:
        problem = self._problem
        fitted, residuals = np.flatnonzero(problem.fitted), problem.residuals(values)
        misfits = (values - problem.observations)[fitted] / problem.noise_sd[fitted]
        misfits[misfits * problem.inequality[fitted] > 0] = 0
        rows = [
            (
                problem.observation_names[i],
                *(f"{column[i]:.6g}" for column in (values, problem.observations, problem.noise_sd)),
                f"{misfits[k]:+.3g}",
            )
            for k in np.argsort(-np.abs(misfits), kind="stable")[:ROWS].tolist()
            for i in [int(fitted[k])]
        ]
        with np.errstate(over="ignore"):
            loss = residuals @ residuals / 2
        return (
            f"The loss at the start is {loss:.6g}; a fit within the noise would give about {fitted.size / 2:g}. "
            + "Each sd that is to be estimated is only a first guess here. "
            * is_estimated(problem.scoring.saved())
            + "The worst misfits:\n"
            + table(("observation", "simulated", "observed", "sd", "misfit/sd"), rows, fitted.size)
        )

    def _repeatability(self, first: Array, second: Array, printed: Array | None) -> str:
        problem = self._problem
        digits = significant_digits(first[problem.fitted] if printed is None else printed)
        precision = "full precision" if digits is None else f"{digits} significant digits here"
        precision += " before they are interpolated" * (printed is not None)
        changes = np.where(problem.fitted, np.abs(second - first) / problem.noise_sd, 0)
        if not changes.any():
            return f"The simulator is repeatable: a second run gave the same outputs. They have {precision}."
        worst = int(np.argmax(changes))
        return (
            f"The simulator is not repeatable: a second run changed {np.count_nonzero(changes):,} outputs, and "
            f"{problem.observation_names[worst]!r} most, by {changes[worst]:.3g} times its sd. If it draws "
            f"random numbers, fix their seed. Its outputs have {precision}."
        )

    def _time(self, seconds: float, set_up: float) -> str:
        options = self._calibration.options
        workers = workers_for(options, self._simulator)
        budget = options.max_runs or math.inf
        fewest, most = (min(runs, budget) for runs in expected_runs(self._problem, options.draws))
        if not isinstance(self._calibration.method, Fitting) and options.max_runs:
            fewest = most = budget
        times = " to ".join(
            dict.fromkeys(duration(set_up + seconds * runs / workers) for runs in (fewest, most))
        )
        runs = f"{fewest:,} to " * (fewest < most) + "the budget of " * (most == budget) + f"{most:,} runs"
        return (
            f"One run took {seconds:.3g} s, after {set_up:.3g} s of set-up. Estimated total time for {runs} on "
            f"{workers} worker{'s' * (workers > 1)}: {times}."
            + " That is without the coarse model, which often halves it."
            * bool(self._coarse)
        )


def _first_point(calibration: Calibration) -> Array:
    """Where the calibration begins: at its start, at the reused run that it repeats, or at the prior's centre."""
    problem, origin = calibration.problem, calibration.origin or Origin()
    if origin.repeated is not None:
        return origin.repeated
    point = origin.start if origin.given is None else origin.given[0]
    if point is None:
        return usual_start(problem.prior, problem.constraints)
    on_axes = origin.on_axes and isinstance(calibration.method, Fitting)
    return Coordinates(problem.prior, problem.constraints, on_axes=on_axes).to_user(point)


def _uses(problem: Problem) -> str:
    held, forecasts = int(problem.validate.sum()), int(problem.forecast.sum())
    text = f" {held:,} are held out for validation." * bool(held) + f" {forecasts:,} are forecasts." * bool(
        forecasts
    )
    if (schedule := problem.schedule) and not schedule.implicit:
        ends = spelt_times(
            np.array([np.nanmin(problem.times), np.nanmax(problem.times)]), schedule.times.kind
        )
        text += f"\nThey are at {len(schedule.sites.labels):,} site(s), from {ends[0]} to {ends[1]}."
    return text
