"""What the runs have shown of the slopes of all outputs, and the linearised posterior that follows from them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.methods.linearisation import Linearisation
from deki_dist.methods.posterior import Posterior
from deki_dist.methods.ranging.design import Measured, measured
from deki_dist.methods.ranging.probes import BASE, FIRST_TEST, Probes
from deki_dist.problem.outcomes import LinearOutputs, Nearby, RangeRuns, Sensitivity
from deki_dist.runtime.coordination.inversion import Estimate, Inversion

#: A result keeps no directions and runs that would take more numbers than this.
_MOST_KEPT = 2**23


class Slopes:
    """They come from the runs that measured them for the ranges, and else from the fit where its runs confirm them."""

    def __init__(self, inversion: Inversion, estimate: Estimate) -> None:
        self._inversion, self._estimate, stage = inversion, estimate, inversion.ranging
        self.of_fit: Linearisation | None = inversion.linearisation()
        #: The ranges' own runs once their probes are done, and the outputs of those.
        self._probes: Probes | None = stage.state if stage and stage.state.tests is not None else None
        self._outputs = stage.outputs() if stage else {}

    @cached_property
    def measured(self) -> Measured | None:
        if not self._probes:
            return None
        at_estimate = self._estimate.outputs
        varies = np.zeros(at_estimate.size, dtype=bool)
        for run_id, run in self._inversion.fit.kept.items():
            if not self._inversion.fit.is_coarse(run_id):
                varies |= (run.outputs < at_estimate) | (run.outputs > at_estimate)
        return measured(self._probes, self._outputs, at_estimate, varies)

    def outputs(self) -> LinearOutputs | None:
        linear = (
            self._of_the_fit()
            if (found := self.measured) is None
            else LinearOutputs(
                prior_mean=found.prior_mean,
                prior_sd=found.prior_sd,
                sd=found.sd,
                mean=found.mean,
                tested=found.tested,
            )
        )
        rows, at_start = self._inversion.problem.forecast, self._inversion.start.forecasts
        if linear is None or at_start is None or at_start.size != rows.sum():
            return linear
        # The run at the prior's mean tests whether the line reaches that far.
        prior_sd = linear.prior_sd.copy()
        with np.errstate(invalid="ignore"):
            missed = np.abs(at_start - linear.prior_mean[rows]) > prior_sd[rows] + 1e-9 * np.abs(at_start)
        prior_sd[np.flatnonzero(rows)[missed]] = np.nan
        return replace(linear, prior_sd=prior_sd)

    def posterior(self) -> Posterior | None:
        """A fit whose start already fitted the data has learnt nothing, so then the ranges' own runs give it."""
        inversion, probes, point = self._inversion, self._probes, self._estimate.point
        if not (inversion.start.at_rest and probes and inversion.fitting):
            return self._posterior_of_the_fit
        residuals = probes.residuals_by_id
        if whole := self._complete(residuals, probes.tangent.residual):
            return Posterior.of_slopes(point, *whole, explored=1.0)
        points = np.array([probes.point_of(run_id) for run_id in (BASE, *probes.probes)])
        table = np.array(
            [residuals.get(BASE, probes.tangent.residual), *(residuals[each] for each in probes.probes)]
        )
        # The method takes the misfit for the scale of the signal, and any shift leaves the slopes as they are.
        found = inversion.fitting.posterior(
            inversion.fitting.adopted(inversion.setup, points, table + 1, 0.0)[0]
        )
        return found and replace(found, mean=point)

    def sensitivity(self) -> Sensitivity | None:
        inversion, estimate, probes = self._inversion, self._estimate, self._probes
        with np.errstate(invalid="ignore", over="ignore"):
            if probes and (whole := self._complete(self._outputs, estimate.outputs)):
                (directions, slopes), explored = whole, 1.0
                weighted = self._complete(probes.residuals_by_id, probes.tangent.residual)
            elif known := self.of_fit:
                (directions, slopes), explored = known.jacobian(inversion.fit.outputs()), known.explored
                slopes[:, ~self._confirmed] = np.nan
                all_known = self._confirmed[inversion.problem.fitted].all()
                weighted = known.jacobian(inversion.residuals(inversion.range_scoring)) if all_known else None
            else:
                return None
        embed = inversion.coordinates.axes.embed
        return Sensitivity(
            point=embed(estimate.point),
            directions=embed(directions),
            slopes=slopes,
            explored=explored,
            posterior=weighted[1] if weighted else None,
        )

    def nearby(self) -> Nearby:
        inversion, estimate, known = self._inversion, self._estimate, self.of_fit
        on_axes = bool(inversion.fitting) and inversion.origin.on_axes
        is_kept = on_axes and known is not None and known.basis.size <= _MOST_KEPT
        tangent = inversion.tangent(estimate, known if is_kept else None)
        return Nearby(
            prior=inversion.problem.prior.fingerprint(),
            point=inversion.coordinates.axes.embed(estimate.point),
            directions=tangent.directions,
            values=tangent.values,
            error=known.error if known and not inversion.is_regularised else 0.0,
            runs=self._range_runs() if on_axes else None,
        )

    def _range_runs(self) -> RangeRuns | None:
        probes, outputs, at_estimate = self._probes, self._outputs, self._estimate.outputs
        if not probes or probes.tests is None:
            return None
        if len(probes.directions) * (probes.base.size + at_estimate.size) > _MOST_KEPT:
            return None
        tests = [number for number in range(len(probes.tests)) if FIRST_TEST + number in outputs]
        return RangeRuns(
            base=outputs.get(BASE, at_estimate),
            directions=probes.directions,
            informed=probes.informed,
            lengths=probes.lengths,
            share=probes.share,
            outputs=np.array([outputs[run_id] for run_id in probes.probes]),
            test_moves=probes.tests[tests],
            test_outputs=np.reshape([outputs[FIRST_TEST + each] for each in tests], (-1, at_estimate.size)),
        )

    def _complete(self, values: Mapping[int, Array], at_estimate: Array) -> tuple[Array, Array] | None:
        """As `Linearisation.jacobian`, if the probes have measured every direction."""
        if not (probes := self._probes) or len(probes.directions) < probes.base.size:
            return None
        return probes.directions, probes.slopes(values, at_estimate)

    @cached_property
    def _confirmed(self) -> Mask:
        """The outputs whose slopes the fit has learnt. For fitted ones, to have explored every direction is enough."""
        inversion, known = self._inversion, self.of_fit
        if known is None:
            return np.zeros(self._estimate.outputs.size, dtype=bool)
        return known.confirmed(inversion.fit.outputs()) | (inversion.problem.fitted & (known.explored == 1))

    @cached_property
    def _posterior_of_the_fit(self) -> Posterior | None:
        inversion, known = self._inversion, self.of_fit
        if not inversion.is_regularised or known is None:
            return inversion.method.posterior(inversion.fit.state)
        jacobian = known.jacobian(inversion.residuals(inversion.range_scoring))
        centre = inversion.tangent(self._estimate, known).optimum()
        return Posterior.of_slopes(centre, *jacobian, explored=known.explored)

    def _of_the_fit(self) -> LinearOutputs | None:
        inversion, estimate = self._inversion, self._estimate
        if not (
            self.of_fit
            and self._confirmed[inversion.problem.fitted].all()
            and (posterior := self._posterior_of_the_fit)
        ):
            return None
        with np.errstate(invalid="ignore", over="ignore"):
            directions, slopes = self.of_fit.jacobian(inversion.fit.outputs())
            slopes[:, ~self._confirmed] = np.nan
            turn = posterior.directions @ directions.T
            along = turn @ slopes
            return LinearOutputs(
                prior_mean=estimate.outputs - (directions @ estimate.point) @ slopes,
                prior_sd=np.linalg.norm(slopes, axis=0),
                sd=np.sqrt(posterior.variances @ along**2 + np.sum((slopes - turn.T @ along) ** 2, axis=0)),
                mean=estimate.outputs + (directions @ (posterior.mean - estimate.point)) @ slopes,
            )
