"""What a calibration gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.problem.findings import Draws, LinearOutputs, Minimum
from deki_dist.store.forecasts import Outlook
from deki_dist.store.judgement import fit_clause, fit_sentence, misfit_limit, warnings_of
from deki_dist.store.noise_table import discounted_column, noise_rows
from deki_dist.store.observed import Observed
from deki_dist.store.phi import with_phi
from deki_dist.store.records import Step
from deki_dist.store.uncertainty import Uncertainty


class StopReason(StrEnum):
    """Why a calibration ended. Each compares equal to its text."""

    CONVERGED = "converged"
    STALLED = "stalled"
    MAX_RUNS = "max_runs"
    MAX_STEPS = "max_steps"
    MAX_TIME = "max_time"
    STOPPED = "stopped"
    FAILED = "failed"
    UNFINISHED = "unfinished"

    @property
    def advice(self) -> str:
        """What happened, and what to do next."""
        return _ADVICE[self]

    @property
    def headline(self) -> str:
        return _HEADLINES.get(self, "Out of budget before converging")


_HEADLINES = {
    StopReason.CONVERGED: "Converged",
    StopReason.STALLED: "Stalled",
    StopReason.STOPPED: "Stopped before converging",
    StopReason.FAILED: "Failed",
    StopReason.UNFINISHED: "Not finished",
}
_ADVICE = {
    StopReason.CONVERGED: "It converged: more runs would not lower the loss.",
    StopReason.STALLED: (
        "The loss stopped falling, but the method cannot tell that this is a minimum. Check that the simulator "
        "is smooth and repeatable (deki check --twice), or try another method, seed or starting point."
    ),
    StopReason.MAX_RUNS: "It used up its run budget before converging. Resume it with a larger --max-runs.",
    StopReason.MAX_STEPS: "It used up its step budget before converging. Resume it with a larger --max-steps.",
    StopReason.MAX_TIME: "It used up its time budget before converging. Resume it with a larger --max-time.",
    StopReason.STOPPED: "It was stopped on request. Resume it to go on.",
    StopReason.FAILED: "It could not go on. Mend the cause, then resume it.",
    StopReason.UNFINISHED: "It has not finished.",
}


def advice_of(reason: StopReason, *, hindered: bool) -> str:
    """The reason's advice, unless a warning has named the noise or the wall that `hindered` the fit."""
    if hindered and reason == StopReason.STALLED:
        return "The loss stopped falling, and more runs would not help: see the warnings."
    if hindered and reason not in _HEADLINES:
        return "It used up its budget before converging, and a larger one would not help: see the warnings."
    return reason.advice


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
    remarks: Sequence[str] = field(default=(), repr=False)  # the warnings that took the problem to find
    hindered: bool = field(default=False, repr=False)  # whether one of them says why more runs would not help
    scoring: Mapping[str, Any] | None = field(default=None, repr=False)  # what was learnt of the noise
    noise_sd: Array | None = field(default=None, repr=False)  # each output's, if it was learnt

    @property
    def steps(self) -> int:
        return len(self.history)

    @property
    def misfit_limit(self) -> float:
        """The χ² that the stated noise exceeds once in a thousand."""
        return misfit_limit(self.fitted_observations)

    @property
    def warnings(self) -> list[str]:
        """Reasons not to take the estimate or its uncertainty at face value."""
        return warnings_of(self)

    @property
    def outlook(self) -> Outlook:
        """The source of the outputs' ranges. The tables are the public way to it."""
        if self.observed is None:
            raise InputError(
                "This result was pickled without its observations. Read its folder with load_result."
            )
        return Outlook(self.observed, self.outputs, self.draws, self.linear_outputs)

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
        """A DataFrame of χ², RMSE, bias and Nash-Sutcliffe efficiency, for each group's fitted and held-out data."""
        return _frame(
            [asdict(score) for score in with_phi(self.observed.scores(self.outputs), self.phi)]
            if self.observed
            else []
        )

    def noise_table(self) -> Any:
        """A DataFrame of each group's noise as the calibration found it. It is empty if the noise was stated."""
        return _frame(noise_rows(self.scoring))

    def history_table(self) -> Any:
        """A DataFrame with a row for each step."""
        return _frame([asdict(step) for step in self.history])

    def _repr_html_(self) -> str:
        from deki_dist.store.notebook import notebook_html

        verdict = [
            f"{self.stop_reason.headline}, {fit_clause(self)}",
            advice_of(self.stop_reason, hindered=self.hindered),
            fit_sentence(self),
        ]
        outlook, tables = self.outlook if self.observed else None, [self.parameter_table()]
        if outlook and outlook.forecast_rows.size:
            verdict.append(f"Forecasts: {outlook.basis_sentence()}")
            tables.append(self.forecast_table().dropna(axis="columns", how="all"))
        return notebook_html(
            verdict + self.warnings,
            tables,
            self.history,
            self.fitted_observations,
            outlook,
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
