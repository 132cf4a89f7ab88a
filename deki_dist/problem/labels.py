"""Values that carry names, as a dict or a pandas Series or DataFrame does. Names go before order."""

import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deki_dist.errors import InputError, SimulatorError
from deki_dist.problem.names import Numbered

_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+")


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
    if hasattr(value, "iloc") and value.ndim == 1 and value.index.dtype.kind == "M" and _DATE.match(names[0]):
        return _by_date(value, names)
    return value


def _by_date(series: Any, names: Sequence[str]) -> dict[str, Any]:
    """A dated Series, for observations whose dates were left as texts."""
    try:
        dates = [datetime.datetime.fromisoformat(name) for name in names]
    except ValueError:
        raise SimulatorError(
            f"the simulator returned dates, but the observations are named by texts, as {names[0]!r}\n"
            "Turn their index into dates with to_datetime."
        ) from None
    values = dict(zip(series.index.to_pydatetime(), series.tolist(), strict=True))
    return {name: values[date] for name, date in zip(names, dates, strict=True) if date in values}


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
