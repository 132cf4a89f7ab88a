"""What a sample of runs has shown, in numbers and in sentences."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from deki_dist.analysis.failing import Failing
from deki_dist.analysis.forecasts import Ranges
from deki_dist.analysis.reach import FEWEST_RUNS, Reach
from deki_dist.arrays import Array, Mask
from deki_dist.findings import counted, listed
from deki_dist.store.observed import Observed

_MOST_FAILING = 3


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Sampled:
    observed: Observed
    names: Sequence[str]  # of the parameters
    fields: Mapping[str, tuple[slice, tuple[int, ...]]]
    labels: Sequence[str]  # of the sets
    parameters: Array  # (sets, parameters)
    outputs: Array  # (sets, outputs), with a row of NaN where the run failed
    failed: Mask  # (sets,)
    misfit: Array  # (sets,): χ² against the data, under the noise that a calibration would start with
    runs: int  # all that were started in the folder, with retries
    failures: dict[str, int]  # cause to count of runs
    reach: Reach
    failing: tuple[Failing, ...]
    from_prior: bool  # False for the user's own table
    narrowed: Mask  # the parameters that were drawn from less than their whole prior
    remarks: tuple[str, ...]
    folder: Path | None

    @property
    def succeeded(self) -> int:
        return int(np.sum(~self.failed))

    @property
    def best(self) -> int:
        """The set with the least misfit."""
        worked = np.flatnonzero(~self.failed)
        return int(worked[np.argmin(self.misfit[worked])])

    @property
    def outside(self) -> list[str]:
        """The names of the data that are out of reach, with the clearest first."""
        return self.observed.names_of(self.reach.outside)

    @cached_property
    def ranges(self) -> Ranges:
        return Ranges.of_draws(self.outputs[~self.failed])

    @cached_property
    def extremes(self) -> tuple[Array, Array]:
        return np.fmin.reduce(self.outputs), np.fmax.reduce(self.outputs)

    @property
    def noun(self) -> str:
        return "draw" if self.from_prior else "set"

    @property
    def headline(self) -> str:
        if count := self.reach.outside.size:
            data = "1 datum lies" if count == 1 else f"{count:,} data lie"
            return f"{data} " + ("out of the prior's reach" if self.from_prior else "far outside these runs")
        if not self.from_prior:
            return "The table has been run"
        if not self.reach.judged.any():
            return "The prior's reach could not be judged"
        return "No datum is shown to be out of the prior's reach"

    @property
    def summary(self) -> str:
        source = "from the prior" if self.from_prior else "of the table"
        made = f"{self.succeeded:,} of {counted(self.failed.size, self.noun)} {source} gave outputs."
        misfit = self.misfit[self.best]
        closest = (
            f"The closest to the data is {self.noun} {self.labels[self.best]!r}, with χ² "
            f"{misfit:{',.0f' if 1e3 < misfit < 1e9 else '.4g'}} for "
            f"{counted(int(np.sum(self.reach.measured & self.observed.fitted)), 'observation')}."
        )
        unreached = self.reach.unreached
        if not (others := unreached[~self.reach.is_outside[unreached]]).size:
            return f"{made} {closest}"
        names = listed(map(repr, self.observed.names_of(others[:3])), others.size, 3)
        chance = " That may be chance, and more draws would tell." * self.from_prior
        return f"{made} {closest} No run comes within three noise sd of {names}.{chance}"

    @property
    def warnings(self) -> list[str]:
        """A sentence or two for each thing that needs a look."""
        found = (self._out_of_reach(), *self._of_failures(), self._not_judged(), self._of_the_narrowed())
        return [sentence for sentence in found if sentence] + list(self.remarks)

    def _out_of_reach(self) -> str | None:
        if not (rows := self.reach.outside).size:
            return None
        names, (least, greatest) = self.observed.names_of(rows[:5]), self.extremes
        first = (
            f"{'It' if rows.size == 1 else 'The first'} is {self.observed.observations[rows[0]]:.6g}, and the "
            f"{self.noun}s give "
            f"{least[rows[0]]:.6g} to {greatest[rows[0]]:.6g}."
        )
        which = listed(map(repr, names), rows.size)
        if not self.from_prior:
            return f"The table's sets come nowhere near {which}. {first} Other sets may come nearer."
        return (
            f"The prior does not reach {which}. {first} Check the data and their units, then widen the prior or "
            "mend the model." + " The draws that failed might have come nearer." * bool(self.failed.any())
        )

    def _of_failures(self) -> list[str]:
        if not (count := int(self.failed.sum())):
            return []
        cause = max(self.failures, key=self.failures.__getitem__, default="unknown")
        found = [
            f"{count:,} of {counted(self.failed.size, self.noun)} gave no outputs. The commonest cause: {cause}"
        ]
        found += map(str, self.failing[:_MOST_FAILING])
        if others := self.failing[_MOST_FAILING:]:
            found.append(
                f"The failures also go with {listed((repr(each.name) for each in others), len(others))}."
            )
        return found

    def _not_judged(self) -> str | None:
        if not (self.from_prior and (rows := np.flatnonzero(self.reach.measured & ~self.reach.judged)).size):
            return None
        if self.succeeded < FEWEST_RUNS:
            return (
                f"It takes {FEWEST_RUNS} draws with outputs to judge the prior's reach, and there are only "
                f"{self.succeeded}. Ask for more draws."
            )
        return (
            f"The prior's reach was not judged for {listed(map(repr, self.observed.names_of(rows[:5])), rows.size)}. "
            f"That takes {FEWEST_RUNS} draws with a value, and an sd that is stated or a group of several data."
        )

    def _of_the_narrowed(self) -> str | None:
        if not (places := np.flatnonzero(self.narrowed)).size:
            return None
        return (
            f"The bounds of {listed((repr(self.names[at]) for at in places.tolist()), places.size)} are too wide to "
            "be a prior, so the draws stay near the start: their sd is ten times its size, or one decade on a log "
            "scale. Give real bounds or a prior sd."
        )
