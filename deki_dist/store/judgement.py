"""What is said of a result, in the same words in Python, on the command line and in the report."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from deki_dist.store.noise_table import NO_EVIDENCE, is_estimated, phimlim_of
from deki_dist.store.uncertainty import Uncertainty

_AT_REST = ("converged", "stalled")
NO_RESPONSE = (
    "No parameter changed the misfit near the estimate. Check that the model reads the parameters that it is "
    "given, and that it responds to them there."
)


class Judged(Protocol):
    """What is read of a `Result`."""

    @property
    def stop_reason(self) -> str: ...
    @property
    def misfit(self) -> float: ...
    @property
    def misfit_limit(self) -> float: ...
    @property
    def fitted_observations(self) -> int: ...
    @property
    def uncertainty(self) -> Uncertainty | None: ...
    @property
    def remarks(self) -> Sequence[str]: ...
    @property
    def hindered(self) -> bool: ...
    @property
    def scoring(self) -> Mapping[str, Any] | None: ...


def misfit_limit(count: int) -> float:
    """The χ² of `count` observations that noise exceeds once in a thousand (Wilson and Hilferty's approximation)."""
    variance = 2 / (9 * count)
    return float(count * (1 - variance + 3.09 * np.sqrt(variance)) ** 3)


def warnings_of(result: Judged) -> list[str]:
    found = _doubts(result)
    if not fits(result):
        remedy = (
            'The noise may be understated (set sd = "estimate"), the prior too narrow, the model wrong or the '
            "minimum only local (look for others with --starts 8). Do not trust the error bars yet."
            if result.stop_reason in _AT_REST
            else "More runs may lower it." * (not result.hindered)
        )
        found.append(
            f"The misfit is too large for the {'' if is_estimated(result.scoring) else 'stated '}noise: "
            f"χ² is {result.misfit:.4g} for "
            f"{result.fitted_observations:,} observations, and noise explains up to {result.misfit_limit:.4g}. "
            + remedy
        )
    if result.uncertainty is not None and result.uncertainty.explored < 1:
        found.append(
            f"The runs explored {np.floor(1000 * result.uncertainty.explored) / 10:g}% of the unknowns' "
            "dimensions. The rest keep their prior variance."
        )
    return found


def fits(result: Judged) -> bool:
    return result.misfit <= result.misfit_limit or phimlim_of(result.scoring) is not None


def is_sound(result: Judged) -> bool:
    """Whether the estimate can be used as it is."""
    return result.stop_reason == "converged" and fits(result) and not _doubts(result)


def _doubts(result: Judged) -> list[str]:
    found, uncertainty = list(result.remarks), result.uncertainty
    if result.stop_reason not in _AT_REST or uncertainty is None:
        return found
    # Older results do not say whether the misfit responds, but their `informed` does.
    responsive = (
        uncertainty.informed.max() >= 1e-14 if uncertainty.responsive is None else uncertainty.responsive
    )
    return found if responsive else [*found, NO_RESPONSE]


def fit_clause(result: Judged) -> str:
    """The second half of the verdict's headline."""
    converged = result.stop_reason == "converged"
    if not fits(result):
        return (
            "but the misfit is too large for the noise"
            if converged
            else "and the fit is not yet within the noise"
        )
    if doubts := len(_doubts(result)):
        return f"{'but' if converged else 'and'} with {'a warning' if doubts == 1 else 'warnings'}"
    if phimlim_of(result.scoring):
        return "and the measurements' Φ is at PHIMLIM"
    if is_estimated(result.scoring):
        return "with the noise estimated from the residuals"
    return (
        "and the fit agrees with the noise" if converged else "though the fit already agrees with the noise"
    )


def fit_sentence(result: Judged) -> str:
    if limit := phimlim_of(result.scoring):
        return (
            f"It includes the regularisation, which is weighted to bring the measurements' part to {limit:g}."
        )
    return f"The misfit χ² is {result.misfit:,.4g} for {result.fitted_observations:,} observations. " + (
        NO_EVIDENCE
        if is_estimated(result.scoring)
        else f"The stated noise explains up to {result.misfit_limit:,.4g}."
    )
