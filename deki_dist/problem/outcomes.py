"""What a calibration has found out about its problem, in the forms that noise models, diagnoses and exports take."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from deki_dist.arrays import Array


@dataclass(frozen=True, kw_only=True)
class LinearFit:
    """The fit, linearised at the estimate. J is the Jacobian of whitened residuals in whitened parameters.

    J is given along k orthonormal directions, outside which it is zero, so that J Jᵀ = responseᵀ response and
    J · point = responseᵀ position.
    """

    point: Array  # (unknowns,): the estimate, whitened
    outputs: Array  # (outputs,): the simulator's, there
    residuals: Array  # (fitted,): whitened
    response: Array  # (k, fitted): the change of the residuals along each direction
    position: Array  # (k,): the estimate's coordinate along each direction


@dataclass(frozen=True, kw_only=True)
class Sensitivity:
    """The estimated Jacobian of all outputs in whitened parameters, which is slopesᵀ directions."""

    point: Array  # (unknowns,): where it holds
    directions: Array  # (k, unknowns), orthonormal
    slopes: Array  # (k, outputs), in the outputs' units; NaN for an output whose slopes are not known
    explored: float  # the share of the unknowns' dimensions that runs have probed
    posterior: (
        Array | None
    )  # (k, fitted): the slopes of the residuals that make the posterior, if they are known


@dataclass(frozen=True, kw_only=True)
class RangeRuns:
    """The runs that measured the slopes for the ranges. Each probe lies at `base` + its length × its direction."""

    base: Array  # (outputs,)
    directions: Array  # (probes, axes), orthonormal
    informed: int  # the leading directions, which are not random
    lengths: Array
    share: float  # of a posterior draw, that a probe is long
    outputs: Array  # (probes, outputs)
    test_moves: Array  # (tests, probes): whole posterior draws, along the directions
    test_outputs: Array  # (tests, outputs)


@dataclass(frozen=True, kw_only=True)
class Nearby:
    """What a calibration knows of the simulator near its estimate, for `explain` to build on."""

    prior: str  # its fingerprint
    point: Array  # the estimate, in the prior's coordinates
    directions: Array  # (k, axes): those that the data inform, the strongest first
    values: Array  # (k,): the norm of the residuals' slope along each
    error: float  # the norm of the simulator's own error in one run's residual
    runs: RangeRuns | None


@dataclass(frozen=True, kw_only=True)
class LinearOutputs:
    """Each output's mean and sd if the simulator were linear. They are NaN where they are not known."""

    prior_mean: Array
    prior_sd: Array
    sd: Array
    mean: Array | None = None  # None if it is the estimate's output
    tested: bool = False  # whether runs have shown that the simulator is near enough to linear


@dataclass(frozen=True, kw_only=True)
class PriorOutputs:
    """Each output's 5%, 50% and 95% quantiles over draws from the prior that were run. They are NaN where unknown."""

    lower: Array
    median: Array
    upper: Array
    draws: int
    #: The draws that were run, failed ones too, and the most of them that any range leaves out.
    tried: int = 0
    lacking: int = 0


@dataclass(frozen=True, kw_only=True)
class Draws:
    """Draws from the posterior, equally weighted. The simulator has been run at each."""

    parameters: Array  # (draws, parameters), in the user's units
    outputs: Array  # (draws, outputs), fitted or not
    misfit: Array  # (draws,): χ² against the observed data
    asked: int  # how many were wanted
    dropped: int  # candidates that failed or could not be made to fit
    runs: int  # spent on the draws
    trust: str  # how they were made, and how far they can be trusted
    constraints: tuple[str, ...] = ()  # those of the problem, which a prediction must keep to as well

    def __len__(self) -> int:
        return len(self.misfit)

    def __repr__(self) -> str:
        return f"Draws({len(self)} of {self.asked}, dropped={self.dropped}, runs={self.runs})"


@dataclass(frozen=True, kw_only=True)
class Minimum:
    """Where one or more of several searches ended."""

    parameters: Array  # in the user's units
    loss: float
    misfit: float
    starts: int  # how many searches went there
    at_rest: bool  # False if the search was given up or a budget ended it, so that this may be no minimum


@dataclass(frozen=True, kw_only=True)
class Conclusions:
    """What an export gets at the end of a calibration."""

    parameters: Array
    outputs: Array
    scoring: Mapping[str, Any]  # as `Scoring.saved` gave it
    runs: int
    draws: Draws | None
    sensitivity: Sensitivity | None  # None if the method estimates no Jacobian
