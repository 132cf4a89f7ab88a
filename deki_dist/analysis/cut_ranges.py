"""Linearised ranges where the constraints cut the posterior, and what must be said about them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.findings import Finding, Gravity, Kind, Urge, counted, listed
from deki_dist.methods.cut_posterior import Contact
from deki_dist.problem.outcomes import LinearOutputs, Sensitivity
from deki_dist.problem.priors.constraints.constraints import enforced
from deki_dist.problem.priors.constraints.parser import quoted
from deki_dist.problem.priors.constraints.region import Region
from deki_dist.store.packed import Packed
from deki_dist.store.uncertainty import Uncertainty

#: A parameter that no constraint names keeps its exact range, unless the samples differ by this many standard errors.
_CHANCE = 4.5
#: The fit presses against a constraint if it would go this many sd beyond it.
_PAST = 3.0
#: A prior's map is as good as straight if the logarithm of its slope changes by less than this over the posterior.
_STRAIGHT = 0.35


def cut_parameters(uncut: Uncertainty, region: Region, samples: Packed) -> Uncertainty:
    """From samples of the cut posterior."""
    places, values = samples.varying, samples.values
    with np.errstate(over="ignore", invalid="ignore"):
        found = np.array([values.std(axis=0, ddof=1), *np.quantile(values, [0.05, 0.95], axis=0)])
        columns = np.array([uncut.sd, uncut.lower, uncut.upper])
        errors = np.array([[0.7], [2.1], [2.1]]) * uncut.sd[places] / np.sqrt(len(values))
        changed = (np.abs(found - columns[:, places]) > _CHANCE * errors).any(axis=0)
    changed |= np.isin(places, region.inequalities.places)
    columns[:, places[changed]] = found[:, changed]
    count = len(uncut.packed_samples.values) if uncut.packed_samples else 0
    packed = replace(samples, values=values[:count].copy())
    return replace(uncut, sd=columns[0], lower=columns[1], upper=columns[2], packed_samples=packed)


def inside(region: Region, samples: Packed) -> Packed:
    """The samples, with those that break a constraint moved inside."""

    def rows(values: Array) -> Array:
        return enforced(region, replace(samples, values=values).columns())

    return Packed.mapped(rows, samples.values)


def cut_outputs(uncut: LinearOutputs, outputs: Array, known: Sensitivity, points: Array) -> LinearOutputs:
    """`outputs` are those at the estimate, and the slopes are `known` in every direction."""
    moves = (points - known.point) @ known.directions.T
    root = np.linalg.qr(moves - moves.mean(axis=0), mode="r") / np.sqrt(len(moves) - 1)
    with np.errstate(over="ignore", invalid="ignore"):
        sd = np.where(np.isnan(uncut.sd), np.nan, np.linalg.norm(root @ known.slopes, axis=0))
        mean = (outputs if uncut.mean is None else uncut.mean) + moves.mean(axis=0) @ known.slopes
    return replace(uncut, sd=sd, mean=mean)


def is_curved(region: Region, estimate: Array, points: Array) -> bool:
    """Whether a constrained parameter is far from linear in its coordinate, among these samples."""
    with np.errstate(divide="ignore", invalid="ignore"):
        changes = np.log(region.slopes(points) / region.slopes(estimate))
    return not (np.mean(changes**2, axis=0) < _STRAIGHT**2).all()


def _named(region: Region, rows: Mask) -> str:
    texts = [quoted(region.inequalities.texts[row]) for row in np.flatnonzero(rows)]
    return f"{counted(len(texts), 'constraint')}: {listed(texts, len(texts))}"


def on_constraints(region: Region, contact: Contact, without_prior: Contact) -> Iterator[Finding]:
    """`without_prior` is the contact that the pull of the data alone would give."""
    if (pressed := contact.resting & (without_prior.beyond > _PAST)).any():
        yield Finding(
            Kind.BOUND,
            Gravity.DOUBT,
            f"The data press the fit against {_named(region, pressed)}.",
            "Loosen the constraint, or if it is physical, look for what the model lacks.",
        )
    if (others := contact.resting & ~pressed).any():
        yield Finding(
            Kind.BOUND,
            Gravity.NOTE,
            f"The estimate rests on {_named(region, others)}. It is at the edge of the posterior, and may lie "
            "outside its own 90% range.",
        )


def rough_ranges(why: str, ranges: str) -> Finding:
    return Finding(
        Kind.NO_RANGE,
        Gravity.DOUBT,
        f"The constraints cut the posterior, and {why}, so the linearised {ranges} are unreliable.",
        "Ask for posterior draws, with {draws}.",
        (Urge.DRAWS,),
    )


def not_followed(region: Region, queries: Array) -> Iterator[Finding]:
    """For one of the paper's methods, with its latest batch."""
    if (met := region.slack(queries).min(axis=0) <= 0).any():
        yield Finding(
            Kind.WALL,
            Gravity.DOUBT,
            f"The estimate lies against {_named(region, met)}. This method cannot follow a constraint, so the "
            "loss may be lower elsewhere along it.",
            "Use the method 'auto'.",
        )
