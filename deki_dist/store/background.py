"""What a prediction's folder knows of its calibration, so that it can be reported and compared without that."""

import contextlib
from dataclasses import dataclass
from pathlib import Path

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.store.saving import DAMAGE, load_tree, record_of, save_tree, tree_of

BACKGROUND = "background.npz"


@dataclass(frozen=True, kw_only=True)
class History:
    """The calibration's series at the prediction's sites, with an entry for each of its outputs there."""

    sites: Indices  # places among the prediction's sites
    times: Array
    fitted: Array  # the observed value if it was fitted, and else NaN
    held_out: Array  # likewise
    quantiles: Array  # (3, entries): 5%, 50% and 95% of the calibration's draws


@dataclass(frozen=True, kw_only=True)
class Background:
    """Predictions of older releases have none."""

    draws: str  # a digest of the calibration's draws, before the scenario fixed anything
    calibration: str | None  # its folder at the time
    verdict: str  # its headline
    is_faulty: bool  # True if its result should not be used
    warnings: list[str]  # its own
    changes: dict[str, float]  # the parameters that the scenario adds or changes; NaN if one is tied anew
    unheeded: bool  # True if the outputs are the calibration's in spite of the changes
    history: History | None
    baseline: Array  # (3, outputs): the calibration's quantiles, or NaN for an output that it does not have
    forecast: Mask  # the outputs that were not among its data
    doubts: list[str]  # in matching the two
    undrawn: tuple[str, ...] = ()  # the warning that the scenario frees what the calibration fixed
    notes: tuple[str, ...] = ()  # more sentences on what the scenario changes

    def save(self, folder: Path) -> None:
        save_tree(folder / BACKGROUND, tree_of(self))

    @classmethod
    def load(cls, folder: Path) -> "Background | None":
        with contextlib.suppress(FileNotFoundError, *DAMAGE):
            return record_of(cls, load_tree(folder / BACKGROUND))
        return None
