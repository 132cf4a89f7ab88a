"""Reading what a calibration has learnt of its noise. `learnt` is `Result.scoring`."""

from collections.abc import Mapping
from typing import Any

Learnt = Mapping[str, Any] | None

NO_EVIDENCE = (
    "The sd was estimated from the residuals, so a small χ² is no evidence of a good model. Compare that sd with "
    "what your measurements can explain."
)


def is_estimated(learnt: Learnt) -> bool:
    """Whether any sd was estimated."""
    return bool(learnt and learnt["estimated"])


def phimlim_of(learnt: Learnt) -> float | None:
    """The target of a regularised PEST project. Its weights are no noise model, so χ² cannot be judged."""
    return (learnt or {}).get("phimlim")
