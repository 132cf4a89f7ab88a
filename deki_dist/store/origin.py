"""Where a calibration begins, if that is not at the prior's mean with no runs made.

Nothing here depends on the default method's state, so a calibration of an older format can go on from an origin.
"""

from dataclasses import dataclass
from typing import Any

from deki_dist.arrays import Array, Indices
from deki_dist.methods.method import Verdict
from deki_dist.problem.outcomes import PriorOutputs


@dataclass(frozen=True, kw_only=True)
class EarlierSearch:
    """One of the `starts`. Its rows count through the origin's points, and on through its given ones."""

    rows: Indices
    end: int | None = None  # the row at which it stood
    verdict: Verdict = None
    joined: int | None = None  # the search whose reach it came into


@dataclass(frozen=True, kw_only=True)
class EarlierDraws:
    """Posterior draws whose sampler's state is not known."""

    numbers: Indices  # as `Sampler.draw_of` gave them
    points: Array
    outputs: Array
    dropped: int = 0
    trust: str = ""
    doubt: str | None = None


@dataclass(frozen=True, kw_only=True)
class Origin:
    """Points are in the method's coordinates. The run folder keeps this, so it does not depend on an earlier one."""

    start: Array | None = None
    #: Factors on how much each coordinate is expected to matter.
    emphasis: Array | None = None
    #: False if the default method must keep to the prior's own axes, because the earlier runs lie off its usual ones.
    on_axes: bool = True

    # Earlier runs, oldest first. An output that they did not give is NaN.
    points: Array | None = None
    outputs: Array | None = None
    parameters: Array | None = None  # in the user's units, if there are few enough

    #: What a sample of this very prior gave.
    prior_outputs: PriorOutputs | None = None

    #: Points to run before anything else.
    given: Array | None = None
    #: Their tickets, if they already have some.
    tickets: Indices | None = None
    #: If `given` repeats an earlier run to check that the simulator is the same: that run's outputs.
    expected: Array | None = None
    #: And its very parameters, since a rough simulator would magnify the round-off of mapping the point to them.
    repeated: Array | None = None

    # A calibration of an older format goes on from here.
    step: int = 0
    verdict: str | None = None
    #: With none, all runs belong to the first search.
    searches: tuple[EarlierSearch, ...] = ()
    #: As `Scoring.saved` gave it.
    scoring: dict[str, Any] | None = None
    #: The order for draws that stands, and with it either their saved `Stage` or else the draws alone.
    order: dict[str, Any] | None = None
    drawing: dict[str, Any] | None = None
    draws: EarlierDraws | None = None

    #: Stands for `order` in a bare origin.
    had_order: bool = False

    remarks: tuple[str, ...] = ()

    @property
    def has_older_draws(self) -> bool:
        """Whether an older release began the draws. It scored them as it did the fit, and they go on so."""
        return self.had_order or self.order is not None

    def listed(self) -> tuple[list[Array], list[Array]]:
        """The runs' points and outputs, as lists to add to."""
        points, outputs = ([] if part is None else list(part) for part in (self.points, self.outputs))
        return points, outputs

    def bare(self) -> "Origin":
        """What is still needed beside a checkpoint that holds its runs' outputs."""
        return Origin(
            start=self.start,
            emphasis=self.emphasis,
            on_axes=self.on_axes,
            prior_outputs=self.prior_outputs,
            had_order=self.has_older_draws,
            remarks=self.remarks,
        )
