"""Φ, the objective function that users of PEST look for first. `phi` is `Result.phi`, and None for other problems."""

from collections.abc import Mapping
from dataclasses import replace

from deki_dist.store.observed import Score

Phi = Mapping[str, float] | None


def with_phi(scores: list[Score], phi: Phi) -> list[Score]:
    """The scores with Φ in the place of χ², the largest first. It allows for limits and correlations."""
    if phi is None:
        return scores
    return sorted((replace(score, chi2=phi[score.group]) for score in scores), key=lambda score: -score.chi2)


def phi_lines(phi: Phi) -> list[str]:
    return [] if phi is None else [f"The objective function Φ (phi) is {sum(phi.values()):,.6g}."]
