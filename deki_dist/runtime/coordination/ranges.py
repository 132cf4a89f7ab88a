"""What the runs have shown of the slopes of all outputs, and the linearised posterior that follows from them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.methods.linearisation import Linearisation
from deki_dist.methods.posterior import Posterior
from deki_dist.methods.ranging import Measured, Ranging
from deki_dist.problem.outcomes import LinearOutputs, Sensitivity
from deki_dist.runtime.coordination.inversion import Estimate, Inversion


class Slopes:
    """They come from the runs that measured them for the ranges, and else from the fit where its runs confirm them."""

    def __init__(self, inversion: Inversion, estimate: Estimate) -> None:
        self._inversion, self._estimate, self._ranging = inversion, estimate, inversion.ranging
        self.of_fit: Linearisation | None = inversion.linearisation()

    @cached_property
    def measured(self) -> Measured | None:
        stage = self._ranging
        return Ranging().measured(stage.state, stage.outputs(), self._estimate.outputs) if stage else None

    @cached_property
    def _confirmed(self) -> Mask:
        """The outputs whose slopes the fit has learnt. For fitted ones, to have explored every direction is enough."""
        inversion, known = self._inversion, self.of_fit
        if known is None:
            return np.zeros(self._estimate.outputs.size, dtype=bool)
        return known.confirmed(inversion.fit.outputs()) | (inversion.problem.fitted & (known.explored == 1))

    def outputs(self) -> LinearOutputs | None:
        if found := self.measured:
            return LinearOutputs(
                prior_mean=found.prior_mean,
                prior_sd=found.prior_sd,
                sd=found.sd,
                mean=found.mean,
                tested=found.tested,
            )
        inversion, known = (
            self._inversion,
            self._confirmed & self._confirmed[self._inversion.problem.fitted].all(),
        )
        if self.of_fit is None or not known.any() or (posterior := self._own_posterior) is None:
            return None
        with np.errstate(invalid="ignore", over="ignore"):
            directions, slopes = self.of_fit.jacobian(inversion.fit.outputs())
            slopes[:, ~known] = np.nan
            along = (posterior.directions @ directions.T) @ slopes
            rest = slopes - (directions @ posterior.directions.T) @ along
            return LinearOutputs(
                prior_mean=self._estimate.outputs - (directions @ self._estimate.point) @ slopes,
                prior_sd=np.linalg.norm(slopes, axis=0),
                sd=np.sqrt(posterior.variances @ along**2 + np.sum(rest**2, axis=0)),
                mean=self._estimate.outputs + (directions @ (posterior.mean - self._estimate.point)) @ slopes,
            )

    def posterior(self) -> Posterior | None:
        """A fit whose start already fitted the data has learnt nothing, so then the ranges' own runs give it."""
        inversion, stage, method = self._inversion, self._ranging, self._inversion.fitting
        if not (inversion.start.at_rest and self.measured and stage and method):
            return self._own_posterior
        if whole := self._whole(
            stage.state.tangent.residual,
            dict(zip(stage.state.done.tolist(), stage.state.residuals, strict=True)),
        ):
            return Posterior.of_slopes(self._estimate.point, *whole, explored=1.0)
        points, residuals = Ranging().runs(stage.state)
        # The method takes the misfit for the scale of the signal, and any shift leaves the slopes as they are.
        state, _ = method.adopted(inversion.setup, points, residuals + 1, 0.0)
        found = method.posterior(state)
        return found and replace(found, mean=self._estimate.point)

    @cached_property
    def _own_posterior(self) -> Posterior | None:
        inversion, known = self._inversion, self.of_fit
        if not inversion.is_regularised or known is None:
            return inversion.method.posterior(inversion.fit.state)
        jacobian = known.jacobian(inversion.residuals(inversion.range_scoring))
        centre = inversion.tangent(self._estimate, known).optimum()
        return Posterior.of_slopes(centre, *jacobian, explored=known.explored)

    def _whole(self, at_estimate: Array, values: dict[int, Array]) -> tuple[Array, Array] | None:
        return Ranging().jacobian(self._ranging.state, values, at_estimate) if self._ranging else None

    def sensitivity(self) -> Sensitivity | None:
        inversion, estimate, stage = self._inversion, self._estimate, self._ranging
        scoring, embed = inversion.range_scoring, inversion.coordinates.axes.embed
        with np.errstate(invalid="ignore", over="ignore"):
            if stage and (whole := self._whole(estimate.outputs, stage.outputs())):
                residuals = {run_id: scoring.residuals(row) for run_id, row in stage.outputs().items()}
                (directions, slopes), explored = whole, 1.0
                weighted = self._whole(scoring.residuals(estimate.outputs), residuals)
            elif known := self.of_fit:
                (directions, slopes), explored = known.jacobian(inversion.fit.outputs()), known.explored
                slopes[:, ~self._confirmed] = np.nan
                all_known = self._confirmed[inversion.problem.fitted].all()
                weighted = known.jacobian(inversion.residuals(scoring)) if all_known else None
            else:
                return None
        return Sensitivity(
            point=embed(estimate.point),
            directions=embed(directions),
            slopes=slopes,
            explored=explored,
            posterior=weighted[1] if weighted else None,
        )
