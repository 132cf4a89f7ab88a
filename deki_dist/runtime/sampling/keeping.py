"""Fixing a sample's rows in its folder before they are run, so that every later go means the same rows by them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from deki_dist.arrays import Array, digest
from deki_dist.errors import InputError
from deki_dist.store.calibration_folder import JOURNAL, CalibrationFolder
from deki_dist.store.sets import KeptSets

#: Another processor may round a start, which fills a table's missing columns, otherwise by this share.
_ROUND_OFF = 1e-13


def kept_sets(
    folder: CalibrationFolder, wanted: KeptSets, count: int, rows: Callable[[int, int], Array]
) -> KeptSets:
    """The folder's sets, with at least `count` rows. `rows` gives those from a first to an end.

    `wanted` says where they come from. It has no identity yet, and no rows unless they are the user's own.
    """
    if not (folder.path / JOURNAL).exists():
        folder.make()
    with folder.writing(), folder.claimed(), folder.locked():
        kept = _begun(folder, wanted)
        if kept is None:
            first = rows(0, count)
            kept = replace(wanted, identity=digest(first), parameters=first)
        elif (length := len(kept.parameters)) < count:
            kept = replace(kept, parameters=np.vstack([kept.parameters, rows(length, count)]))
        else:
            return kept
        kept.save(folder)
    return kept


def _begun(folder: CalibrationFolder, wanted: KeptSets) -> KeptSets | None:
    """None if the folder has no sets yet, or others of which no run has given outputs."""
    if not (folder.path / JOURNAL).exists():
        return None
    kept = KeptSets.read(folder)
    if not (difference := _difference(kept, wanted)):
        return kept
    with folder.journal() as journal:
        if journal.last_success() < 0:
            return None
    raise InputError(f"{folder.path} holds a sample of {difference}. Choose another folder.")


def _difference(kept: KeptSets, wanted: KeptSets) -> str | None:
    if kept.drawn_from != wanted.drawn_from:
        if kept.drawn_from is None or wanted.drawn_from is None:
            return "a table" if kept.drawn_from is None else "the prior"
        is_same_prior = kept.drawn_from["the prior"] == wanted.drawn_from["the prior"]
        return "this prior under other constraints" if is_same_prior else "another prior"
    if kept.drawn_from is not None:
        return None if kept.seed == wanted.seed else f"this prior with the seed {kept.seed}"
    if kept.parameters.shape[1] != wanted.parameters.shape[1]:
        return "other parameters"
    shared = min(len(kept.parameters), len(wanted.parameters))
    same = np.isclose(kept.parameters[:shared], wanted.parameters[:shared], _ROUND_OFF, 0).all(axis=1)
    if same.all():
        return None
    return f"another table, which differs in set {same.argmin() + 1:,} of {shared:,}. Rows can only be added"
