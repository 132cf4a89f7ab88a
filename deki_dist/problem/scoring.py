"""How a run's outputs become whitened residuals. A scoring may change as the calibration learns.

The default method remembers its runs' outputs, so a new scoring costs no runs: all of them are scored again.
"""

from collections.abc import Mapping
from typing import Any

from deki_dist.arrays import Array
from deki_dist.findings import Finding
from deki_dist.problem.observations.measured import Measured
from deki_dist.problem.outcomes import LinearFit


class Scoring:
    """The noise as the problem states it. Subclasses learn it, and are immutable too."""

    #: Whether `revised` ever gives another scoring. Only a method with a memory can follow that.
    learns = False
    #: Whether other methods may use it all the same, as it starts.
    can_stay = False

    def __init__(self, problem: Measured) -> None:
        self.problem = problem

    @property
    def sd(self) -> Array:
        """Each output's noise sd in its own units, or NaN if it is not fitted."""
        return self.problem.noise_sd

    def residuals(self, outputs: Array) -> Array:
        """Map (..., outputs) to (..., fitted observations). A row of NaN makes that run a failed one."""
        return self.problem.residuals(outputs)

    def revised(self, fit: LinearFit, *, at_rest: bool) -> "Scoring | None":
        """A better scoring, or None if this one is near enough. It depends on nothing but `self` and the arguments.

        It is asked after each step that moves the estimate, and with `at_rest` when the method would stop. A new
        scoring then takes back that verdict, so this must give None in the end.
        """
        return None

    def saved(self) -> dict[str, Any]:
        """What has been learnt, as data that `save_tree` takes. It goes into checkpoints and the result."""
        return {}

    def restored(self, saved: Mapping[str, Any]) -> "Scoring":
        """The scoring that gave `saved`."""
        return self

    def for_ranges(self) -> "Scoring":
        """The scoring of ranges and draws. It is another one if the fit counts more than measurements."""
        return self

    def findings(self, fit: LinearFit, *, at_rest: bool) -> list[Finding]:
        """Those that depend on where the calibration ended."""
        return []

    def findings_at_start(self, outputs: Array) -> list[Finding]:
        """Those that a run at the prior's mean shows."""
        return []

    def phi(self, outputs: Array) -> dict[str, float] | None:
        """As `Problem.phi`, with the weights as they now stand."""
        return self.problem.phi(outputs)
