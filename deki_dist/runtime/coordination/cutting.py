"""What the constraints do to an inversion's linearised ranges and to its findings."""

from dataclasses import replace

import numpy as np

from deki_dist.analysis import cut_ranges
from deki_dist.arrays import Array
from deki_dist.findings import Finding
from deki_dist.methods.cut_posterior import Contact, CutPosterior
from deki_dist.methods.method import stream
from deki_dist.problem.outcomes import LinearOutputs, Sensitivity
from deki_dist.runtime.coordination.inversion import Estimate, Inversion
from deki_dist.runtime.coordination.ranges import Slopes
from deki_dist.store.packed import Packed
from deki_dist.store.uncertainty import Uncertainty

#: The samples of the cut posterior take about this many numbers, within these counts.
_NUMBERS, _COUNTS = 4_000_000, (64, 2000)


class Cutting:
    """Without constraints, it changes nothing and finds nothing."""

    def __init__(self, inversion: Inversion, estimate: Estimate, slopes: Slopes) -> None:
        coordinates, problem, seed = inversion.coordinates, inversion.problem, inversion.setup.seed
        self._prior, self._region, self._at_estimate = (
            problem.prior,
            coordinates.whole_region,
            estimate.outputs,
        )
        #: The findings about the estimate, and those that hold only for linearised ranges.
        self.found: list[Finding] = []
        self.doubts: list[Finding] = []
        #: Whitened samples of the posterior if the constraints cut it, and the slopes if they are all known.
        self._points: Array | None = None
        self._known: Sensitivity | None = None
        self._held = np.empty(0, dtype=np.int64)
        if not (self._region and (on_axes := coordinates.region)):
            return
        if not (posterior := slopes.posterior()):
            self.found += cut_ranges.not_followed(on_axes, inversion.fit.points())
            return

        gradient = inversion.tangent(estimate, slopes.of_fit).misfit_gradient
        contact = Contact.of(on_axes, posterior, gradient + estimate.point)
        self._held = on_axes.inequalities.named_by(contact.resting)
        if inversion.verdict:
            self.found += cut_ranges.on_constraints(
                on_axes, contact, Contact.of(on_axes, posterior, gradient)
            )
        point = coordinates.axes.embed(estimate.point)
        if not (cut := CutPosterior.of(self._region, coordinates.posterior(contact.uncut), point, seed)):
            return

        count = int(np.clip(_NUMBERS // point.size, *_COUNTS))
        self._points = cut.transform(stream(seed, 0, purpose=0xC8).standard_normal((count, point.size)))
        if (known := slopes.sensitivity()) and known.explored == 1:
            self._known = known
        if cut.is_rough or cut_ranges.is_curved(self._region, point, self._points):
            self.doubts.append(
                cut_ranges.rough_ranges("the parameters' bounds or log scales bend it", "ranges")
            )
        elif not self._known and (problem.forecast | problem.validate).any():
            self.doubts.append(
                cut_ranges.rough_ranges("not all slopes were measured", "ranges of the forecasts")
            )

    def parameters(self, uncut: Uncertainty) -> Uncertainty:
        if not self._region:
            return uncut
        cut = uncut
        if self._points is not None:
            cut = cut_ranges.cut_parameters(
                uncut, self._region, Packed.mapped(self._prior.to_user, self._points)
            )
        # A parameter that a constraint holds out in its prior's tail was not put there by the data.
        held = np.isin(np.arange(uncut.sd.size), self._held)
        return replace(
            cut,
            packed_samples=cut.packed_samples and cut_ranges.inside(self._region, cut.packed_samples),
            pressed=None if uncut.pressed is None else uncut.pressed & ~held,
        )

    def outputs(self, uncut: LinearOutputs | None) -> LinearOutputs | None:
        """The prior's ranges are left empty, since those that the slopes give are of the uncut prior."""
        if not (self._region and uncut):
            return uncut
        linear = replace(uncut, prior_sd=np.full(uncut.sd.size, np.nan))
        if self._points is None or not self._known:
            return linear
        return cut_ranges.cut_outputs(linear, self._at_estimate, self._known, self._points)
