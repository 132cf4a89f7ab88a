"""Values that carry names, as a dict or a pandas Series or DataFrame does. Names go before order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deki_dist.errors import InputError
from deki_dist.problem.names import Numbered


def labels_of(value: Any) -> list[str] | None:
    """The keys or the index of `value`, if they are texts that all differ."""
    if isinstance(value, Mapping):
        return list(value)
    if not hasattr(value, "iloc"):
        return None
    labels = list(value.index)
    are_names = all(isinstance(label, str) for label in labels) and len(set(labels)) == len(labels)
    return labels if are_names else None


def by_label(value: Any, names: Sequence[str]) -> Any:
    """A Series as a dict, if both it and the observations have names. Anything else as it is."""
    if hasattr(value, "iloc") and value.ndim == 1 and not isinstance(names, Numbered) and labels_of(value):
        return value.to_dict()
    return value


def aligned(what: str, value: Any, names: Sequence[str]) -> Any:
    """`value` in the order of `names` along each labelled axis, if both have names."""
    if isinstance(names, Numbered) or (labels := labels_of(value)) is None:
        return value
    for present in (labels, *([value.columns] if np.ndim(value) == 2 else [])):
        if absent := set(names).difference(present):
            raise InputError(
                f"{what} has labels, but none is {min(absent)!r}. Mend them, or give a plain array to match by order."
            )
    return value.loc[list(names), list(names)] if np.ndim(value) == 2 else [value[name] for name in names]
