"""A method at work on a problem. This translates between its whitened arrays and the user's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.method import Batch, Info, Method, Setup
from deki_dist.problem.digits import rounding_error
from deki_dist.problem.problem import Problem
from deki_dist.store.description import field_images
from deki_dist.store.observed import Observed
from deki_dist.store.records import Step
from deki_dist.store.result import Result, StopReason
from deki_dist.store.saving import field_values
from deki_dist.store.snapshot import Snapshot
from deki_dist.store.uncertainty import summarise

#: A run with a larger whitened residual counts as failed, since its square could overflow.
_LARGEST_RESIDUAL = 1e100


@dataclass(frozen=True)
class Estimate:
    """A point that has been run."""

    point: Array
    outputs: Array
    loss: float


class Inversion:
    def __init__(
        self, problem: Problem, method: Method[Any], setup: Setup, checkpoint: dict[str, Any] | None = None
    ) -> None:
        self.problem, self.method, self.setup = problem, method, setup
        saved = checkpoint or {}
        self.state = method.state_type(**saved["state"]) if saved else method.start(setup)
        self.step: int = saved.get("step", 0)
        self.verdict: str | None = saved.get("verdict")
        self.estimate = Estimate(**saved["estimate"]) if saved.get("estimate") else None

    def checkpoint(self) -> dict[str, Any]:
        estimate = self.estimate and field_values(self.estimate)
        return {
            "step": self.step,
            "verdict": self.verdict,
            "estimate": estimate,
            "state": field_values(self.state),
        }

    @property
    def loss(self) -> float:
        return np.inf if self.estimate is None else self.estimate.loss

    def ask(self) -> Array:
        return self.method.ask(self.state)

    def affordable(self, queries: int, runs_left: float) -> int:
        """How many leading queries of a batch to run: all, none, or a part if the method can use one."""
        if queries <= runs_left:
            return queries
        return max(int(runs_left), 0) if self.method.divisible else 0

    def tell(self, queries: Array, outputs: Array) -> Info:
        """Take (n, outputs) for the (n, d_u) whitened queries, with a row of NaN for each failed run."""
        problem = self.problem
        good = np.isfinite(outputs[:, problem.fitted]).all(axis=1)
        residuals = np.full((len(queries), self.setup.observations), np.nan)
        rounding = 0.0
        if good.any():
            with np.errstate(over="ignore", invalid="ignore"):
                residuals[good] = problem.residuals(outputs[good])
                residuals[~(np.abs(residuals).max(axis=1) < _LARGEST_RESIDUAL)] = np.nan
                errors = rounding_error(outputs[good][:, problem.fitted]) / problem.noise_sd[problem.fitted]
                rounding = min(float(np.linalg.norm(errors)), _LARGEST_RESIDUAL)
        grain = problem.prior.grain(queries[0] if self.estimate is None else self.estimate.point)
        batch = Batch(queries, residuals, rounding, grain)
        self.state, info = self.method.tell(self.state, batch)
        self.step, self.verdict = self.step + 1, info.verdict
        if (row := info.estimate) is not None:
            self.estimate = Estimate(queries[row].copy(), outputs[row].copy(), batch.loss(row))
        return info

    def snapshot(self, *, with_uncertainty: bool) -> Snapshot | None:
        if self.estimate is None:
            return None
        problem = self.problem
        parameters = problem.prior.to_user(self.estimate.point)
        whitened = problem.residuals(self.estimate.outputs)
        fitted, residuals = problem.fitted, np.zeros(problem.fitted.size)
        plain = (self.estimate.outputs[fitted] - problem.observations[fitted]) / problem.noise_sd[fitted]
        residuals[fitted] = np.where(whitened == 0, 0, plain)  # a met inequality has no residual
        posterior = self.method.posterior(self.state) if with_uncertainty else None
        return Snapshot(
            parameters=parameters,
            outputs=self.estimate.outputs,
            residuals=residuals,
            loss=self.estimate.loss,
            misfit=float(whitened @ whitened),
            fields=field_images(problem, parameters),
            uncertainty=summarise(problem.prior, posterior, self.setup.seed) if posterior else None,
        )

    def result(
        self, snapshot: Snapshot, reason: StopReason, runs: int, history: list[Step], failures: dict[str, int]
    ) -> Result:
        return snapshot.result(
            Observed.of(self.problem),
            names=self.problem.prior.names,
            runs=runs,
            method=self.method.name,
            stop_reason=reason,
            history=history,
            failures=failures,
        )
