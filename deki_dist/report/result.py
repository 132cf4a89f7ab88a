"""What a calibration gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from deki_dist.analysis.forecasts import Outlook
from deki_dist.analysis.scores import scores
from deki_dist.analysis.verdict import Verdict, misfit_limit, verdict_of
from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.findings import Finding
from deki_dist.problem.outcomes import Draws, LinearOutputs, Minimum, Nearby, PriorOutputs
from deki_dist.report.noise_table import discounted_column, noise_rows
from deki_dist.report.wording import phi_lines
from deki_dist.store.observed import Observed
from deki_dist.store.records import Caller, Step, StopReason
from deki_dist.store.saving import field_values
from deki_dist.store.snapshot import Snapshot
from deki_dist.store.uncertainty import Uncertainty

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class Result:
    """The best estimate, and how it was reached."""

    parameters: Array  # in the user's units
    names: Sequence[str] = field(repr=False)
    loss: float  # (squared noise-weighted misfit + squared prior-weighted distance) / 2
    misfit: float  # the squared noise-weighted misfit alone, χ²
    fitted_observations: int = field(repr=False)
    outputs: Array = field(repr=False)  # the simulator's, at `parameters`
    runs: int  # started, failed ones too
    coarse_runs: int = field(default=0, repr=False)  # those of the coarse model, which are no part of `runs`
    method: str
    stop_reason: StopReason
    history: Sequence[Step] = field(repr=False)
    failures: dict[str, int] = field(repr=False)  # cause to count
    uncertainty: Uncertainty | None = field(repr=False)  # None if the method gives none
    folder: Path | None = field(default=None, repr=False)
    observed: Observed | None = field(default=None, repr=False)  # None in an old pickle
    draws: Draws | None = field(default=None, repr=False)  # None unless they were asked for
    phi: Mapping[str, float] | None = field(default=None, repr=False)  # by group, for a PEST project
    minima: Sequence[Minimum] = field(default=(), repr=False)  # with several starts, the best first
    linear_outputs: LinearOutputs | None = field(default=None, repr=False)
    prior_outputs: PriorOutputs | None = field(default=None, repr=False)  # if it reused a sample
    nearby: Nearby | None = field(default=None, repr=False)
    found: Sequence[Finding] = field(default=(), repr=False)  # the findings that took the problem to make
    caller: Caller = field(default=Caller(), repr=False)
    scoring: Mapping[str, Any] | None = field(default=None, repr=False)  # what was learnt of the noise
    noise_sd: Array | None = field(default=None, repr=False)  # each output's, if it was learnt
    fields: Mapping[str, Array] = field(default_factory=dict, repr=False)  # at `parameters`, by name
    field_spreads: Mapping[str, Mapping[str, Array]] = field(default_factory=dict, repr=False)  # of the draws

    @classmethod
    def of(cls, snapshot: Snapshot, observed: Observed, **course: Any) -> "Result":
        """`course` has the fields that tell how the calibration went."""
        shared = {name: value for name, value in field_values(snapshot).items() if name != "residuals"}
        return cls(
            observed=observed.with_noise(snapshot.scoring),
            fitted_observations=int(observed.fitted.sum()),
            **shared,
            **course,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        older = tuple(map(Finding.of_older_release, state.pop("remarks", ())))
        vars(self).update({"found": older, "fields": {}, "field_spreads": {}} | state)

    @property
    def steps(self) -> int:
        return len(self.history)

    @property
    def misfit_limit(self) -> float:
        """The χ² that the stated noise exceeds once in a thousand."""
        return misfit_limit(self.fitted_observations)

    @property
    def verdict(self) -> Verdict:
        """Whether the result can be used, why not, and the one thing to do next."""
        return verdict_of(self)

    @property
    def warnings(self) -> list[str]:
        """Reasons not to take the estimate or its uncertainty at face value."""
        return [str(finding) for finding in self.verdict.findings]

    @property
    def outlook(self) -> Outlook:
        """The source of the outputs' ranges. The tables are the public way to it."""
        if self.observed is None:
            raise InputError(
                "This result was pickled without its observations. Read its folder with load_result."
            )
        return Outlook(
            self.observed, self.outputs, self.draws, self.linear_outputs, self.caller, self.prior_outputs
        )

    def parameter_table(self) -> Any:
        """A DataFrame of the estimate and its uncertainty, indexed by name."""
        columns = {"estimate": self.parameters} | (
            posterior_columns(self.uncertainty) if self.uncertainty else {}
        )
        return _frame(columns | {"name": list(self.names)}).set_index("name")

    def observation_table(self) -> Any:
        """A DataFrame of each output's site, time, group, use, and observed and simulated value, indexed by name."""
        if (observed := self.observed) is None:
            return _frame({"simulated": self.outputs})
        sd = observed.measurement_sd(self.outputs)
        columns = (
            observed.places()
            | {"group": list(observed.groups), "use": list(observed.use), "observed": observed.observations}
            | {"noise_sd": sd, "simulated": self.outputs}
            | {"weighted_residual": (self.outputs - observed.observations) / sd}
            | discounted_column(self.scoring)
        )
        return _output_frame(observed, list(observed.observation_names), columns | self.outlook.band())

    def forecast_table(self) -> Any:
        """A DataFrame of each forecast's ranges, indexed by name, with the columns of forecasts.csv."""
        outlook = self.outlook
        return _output_frame(
            outlook.observed, outlook.observed.names_of(outlook.forecast_rows), outlook.table()
        )

    def group_table(self) -> Any:
        """A DataFrame of each group's fit: χ², RMSE, bias, Nash-Sutcliffe efficiency and held-out data in range."""
        return _frame([asdict(score) for score in scores(self.outlook, self.phi)] if self.observed else [])

    def noise_table(self) -> Any:
        """A DataFrame of each group's noise as the calibration found it. It is empty if the noise was stated."""
        return _frame(noise_rows(self.scoring))

    def history_table(self) -> Any:
        """A DataFrame with a row for each step."""
        return _frame(history_columns(self.history))

    def plot(self, what: str | None = None) -> "Figure":
        """A Matplotlib figure of the leading pictures, or of one. A notebook shows it, and `savefig` saves it.

        `what` is "forecasts", "fields", "series", "phi", "parameters", "fit", "draws" or "loss".
        """
        from deki_dist.report.plots.overview import plot

        return plot(self, what)

    def _repr_html_(self) -> str:
        from deki_dist.report.notebook import notebook_html

        verdict = self.verdict
        remarks = [f"Next step: {verdict.next_step}", *phi_lines(self.phi), verdict.fit, *self.warnings]
        return notebook_html(self, verdict.headline, remarks)


def history_columns(history: Sequence[Step]) -> dict[str, Array]:
    """Only a PEST project has Φ."""
    columns = {each.name: [getattr(step, each.name) for step in history] for each in fields(Step)}
    phi = np.array(columns.pop("phi"), dtype=float)
    return {name: np.array(column) for name, column in columns.items()} | (
        {"phi": phi} if np.isfinite(phi).any() else {}
    )


def posterior_columns(posterior: Uncertainty) -> dict[str, Array]:
    return {
        "sd": posterior.sd,
        "posterior_5": posterior.lower,
        "posterior_95": posterior.upper,
        "informed": posterior.informed,
    }


def _output_frame(observed: Observed, names: list[str], columns: dict[str, Any]) -> Any:
    table = _frame({"name": names} | columns)
    if observed.time_kind == "zoned":
        table["time"] = table["time"].dt.tz_localize("UTC")
    return table.set_index("name")


def _frame(data: Any) -> Any:
    import pandas

    return pandas.DataFrame(data)
