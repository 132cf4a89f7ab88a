"""Where a calibration begins, if that is not at the prior's mean with no runs made."""

from dataclasses import dataclass

from deki_dist.arrays import Array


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

    #: Points to run before anything else.
    given: Array | None = None
    #: If `given` repeats an earlier run to check that the simulator is the same: that run's outputs.
    expected: Array | None = None
    #: And its very parameters, since a rough simulator would magnify the round-off of mapping the point to them.
    repeated: Array | None = None

    # A calibration of an older format goes on from here.
    step: int = 0
    verdict: str | None = None

    remarks: tuple[str, ...] = ()
