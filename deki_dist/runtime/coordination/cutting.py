"""What the constraints do to an inversion's linearised ranges and to its findings."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from deki_dist.analysis import cut_ranges
from deki_dist.arrays import Array
from deki_dist.findings import Finding
from deki_dist.methods.cut_posterior import Contact, CutPosterior
from deki_dist.methods.method import stream
from deki_dist.problem.outcomes import LinearOutputs
from deki_dist.problem.priors.constraints.constraints import enforced
from deki_dist.runtime.coordination.inversion import Estimate, Inversion
from deki_dist.runtime.coordination.ranges import Slopes
from deki_dist.store.uncertainty import Uncertainty

#: The samples of the cut posterior take about this many numbers, within these counts.
_NUMBERS, _COUNTS = 4_000_000, (64, 2000)


class Cutting:
    """Without constraints, it changes nothing and finds nothing."""

    def __init__(self, inversion: Inversion, estimate: Estimate, slopes: Slopes) -> None:
        self._inversion, self._estimate, self._slopes = inversion, estimate, slopes
        self._found: list[Finding] = []
        self._cut: CutPosterior | None = None
        coordinates, seed = inversion.coordinates, inversion.setup.seed
        if not ((region := coordinates.region) and (whole := coordinates.whole_region)):
            return
        if not (posterior := slopes.posterior()):
            self._found += cut_ranges.not_followed(region, inversion.fit.points())
            return
        tangent, point = inversion.tangent(estimate, slopes.of_fit), coordinates.axes.embed(estimate.point)
        contact = Contact.of(region, posterior, tangent.misfit_gradient + estimate.point)
        if inversion.verdict:
            of_the_data = Contact.of(region, posterior, tangent.misfit_gradient)
            self._found += cut_ranges.on_constraints(region, contact, of_the_data.beyond)
        self._cut = CutPosterior.of(whole, coordinates.posterior(contact.uncut), point, seed)
        if self._cut:
            count = int(np.clip(_NUMBERS // point.size, *_COUNTS))
            self._points = self._cut.transform(
                stream(seed, 0, purpose=0xC8).standard_normal((count, point.size))
            )
            known = slopes.sensitivity()
            self._known = known if known and known.explored == 1 else None

    def parameters(self, uncut: Uncertainty) -> Uncertainty:
        if not (region := self._inversion.coordinates.whole_region):
            return uncut
        if self._cut:
            return cut_ranges.cut_parameters(uncut, region, self._to_user, self._points)
        if not (samples := uncut.packed_samples):
            return uncut
        rows = np.array([enforced(region, row) for row in samples.columns()])
        return replace(uncut, packed_samples=replace(samples, values=rows[:, samples.varying]))

    def outputs(self) -> LinearOutputs | None:
        """The prior's ranges are left empty, since those that the slopes give are of the uncut prior."""
        if not ((linear := self._slopes.outputs()) and self._inversion.coordinates.region):
            return linear
        linear = replace(linear, prior_sd=np.full(linear.sd.size, np.nan))
        if self._cut and self._known:
            return cut_ranges.cut_outputs(linear, self._estimate.outputs, self._known, self._points)
        return linear

    def findings(self, *, drawn: bool) -> Iterator[Finding]:
        """`drawn`: the ranges come from draws."""
        yield from self._found
        if drawn or not self._cut:
            return
        problem = self._inversion.problem
        if self._cut.is_rough:
            yield cut_ranges.rough_ranges("parameters and forecasts", "are curved there on the prior's scale")
        elif not self._known and (problem.forecast | problem.validate).any():
            yield cut_ranges.rough_ranges("forecasts", "runs have not measured the slopes across them")

    def _to_user(self, whitened: Array) -> Array:
        coordinates = self._inversion.coordinates
        return enforced(coordinates.whole_region, coordinates.prior.to_user(whitened))
