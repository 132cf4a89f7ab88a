"""A problem's constraints: checked against its prior, and enforced on every set of parameters that is run."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.errors import InputError
from deki_dist.findings import listed
from deki_dist.problem.priors.constraints.inequalities import Inequalities
from deki_dist.problem.priors.constraints.parser import quoted
from deki_dist.problem.priors.constraints.region import Region
from deki_dist.problem.priors.prior import Prior

#: The constraints' key in a problem's fingerprint, which has it only if there are any.
CONSTRAINTS = "the constraints"
#: The constrained parameters times the unknowns may be at most this many numbers.
_MOST_NUMBERS = 2**26
#: Among up to this many constraints, a refusal finds those that contradict each other.
_MOST_SIFTED = 30


def checked_texts(given: Any) -> tuple[str, ...]:
    if isinstance(given, Constraints):
        return given.texts
    texts = () if given is None else [given] if isinstance(given, str) else given
    if not (isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts)):
        raise InputError(f'constraints must be a list of texts, as ["top <= base"], but got {given!r:.60}.')
    return tuple(texts)


@dataclass(frozen=True)
class Constraints:
    #: As the user gave them.
    texts: tuple[str, ...]
    #: In the prior's coordinates. None if they only concern fixed parameters.
    region: Region | None

    @classmethod
    def of(cls, given: Any, prior: Prior) -> "Constraints | None":
        if not (texts := checked_texts(given)):
            return None
        move = np.random.default_rng(0).uniform(0.25, 0.75, prior.size)
        low, high = prior.to_user(-move), prior.to_user(move)
        fixed = {place: float(low[place]) for place in np.flatnonzero(low == high).tolist()}
        inequalities = Inequalities.of(texts, prior.names, fixed)
        if not (count := inequalities.places.size):
            return cls(texts, None)
        if count * prior.size > _MOST_NUMBERS:
            raise InputError(
                f"The constraints name {count:,} parameters, but with {prior.size:,} unknowns the limit is "
                f"{_MOST_NUMBERS // prior.size:,}."
            )
        region = Region(inequalities, *prior.marginal(inequalities.places))
        if region.mode is None:
            culprits = _contradictory(region)
            raise InputError(
                f"The prior has no room for parameters that keep to {listed(map(quoted, culprits), len(culprits))}"
                f"{' at once' * (len(culprits) > 1)}. Check the signs and the units, and the parameters' bounds. "
                "If only an equality would do, leave one of its parameters out, and work it out in the simulator."
            )
        return cls(texts, region)

    def fingerprint(self) -> dict[str, str]:
        return {CONSTRAINTS: self.region.inequalities.fingerprint()} if self.region else {}


def region_of(constraints: Constraints | None) -> Region | None:
    return constraints.region if constraints else None


def usual_start(prior: Prior, constraints: Constraints | None) -> Array:
    """The parameters at which a calibration starts by default."""
    region = region_of(constraints)
    return enforced(region, prior.to_user(region.start if region else np.zeros(prior.size)))


def enforced(region: Region | None, parameters: Array) -> Array:
    """Whole sets of parameters, strictly inside. One that is not moves straight towards the inner point until it is.

    That always works, since the region is convex in the user's units.
    """
    if region is None:
        return parameters
    inequalities = region.inequalities
    values = parameters[..., inequalities.places]
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):

        def outside(values: Array) -> Mask:
            return ~np.all(inequalities.slack(values) > region.margins(values) / 2, axis=-1)[..., None]

        if not outside(values).any():
            return parameters
        inner, slack = region.values(region.inner), inequalities.slack(values)
        kept = np.where(slack < 0, inequalities.slack(inner) / (inequalities.slack(inner) - slack), 1)
        shares = kept.min(axis=-1, keepdims=True)
        for shortfall in (*np.logspace(-15, -1, 15), 1.0):
            values = np.where(
                outside(values),
                inner + shares * (1 - shortfall) * (parameters[..., inequalities.places] - inner),
                values,
            )
    parameters = parameters.copy()
    parameters[..., inequalities.places] = values
    return parameters


def _contradictory(region: Region) -> tuple[str, ...]:
    """Constraints that cannot all hold. If there are few, none of them can be spared."""
    whole, rows = region.inequalities, np.arange(len(region.inequalities.texts))
    for row in rows if rows.size <= _MOST_SIFTED else ():
        others = rows[rows != row]
        if others.size and replace(region, inequalities=whole.only(others)).mode is None:
            rows = others
    return whole.only(rows).texts
