"""Checks of numbers given in Python, with errors that name the argument and the entry at fault."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from deki_dist.arrays import Array
from deki_dist.errors import InputError


def real_array(name: str, value: ArrayLike) -> Array:
    """A float copy of `value`, which must hold only real numbers. Masked entries become NaN."""
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError("they must be real")
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be numbers, but got {value!r:.60}: {error}.") from None
    if hasattr(value, "mask") and np.ma.isMaskedArray(value):
        array[np.ma.getmaskarray(value)] = np.nan
    return array


def finite_array(name: str, value: ArrayLike) -> Array:
    """A float copy of `value`, which must hold only finite real numbers."""
    array = real_array(name, value)
    refuse(name, array, ~np.isfinite(array), "finite")
    return array


def vector(name: str, value: ArrayLike, size: int | None = None) -> Array:
    """`value` as a finite 1-D array. Given `size`, one number stands for all entries."""
    array = finite_array(name, value)
    if size is None:
        if array.ndim > 1 or array.size == 0:
            raise InputError(
                f"{name} must be a 1-D array with at least one value, but has shape {array.shape}."
            )
        return np.atleast_1d(array)
    if array.shape not in ((), (size,)):
        raise InputError(f"{name} must be one number or {size} numbers, but has shape {array.shape}.")
    return np.broadcast_to(array, size)


def refuse(
    name: str, array: Array, bad: NDArray[np.bool_], rule: str, labels: Sequence[str] | None = None
) -> None:
    """Raise for the first entry of `array` that `bad` marks."""
    if not bad.any():
        return
    first = int(np.argmax(bad))
    place = f"entry {first}" if labels is None else repr(labels[first])
    raise InputError(f"{name} must be {rule}, but {place if array.ndim else 'it'} is {array.flat[first]}.")


def whole_number(name: str, value: Any, least: int) -> None:
    """Refuse anything but None or an integer of at least `least`."""
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least
    ):
        raise InputError(f"{name} must be a whole number of at least {least}, but got {value!r}.")


def positive_number(name: str, value: Any, *, or_zero: bool = False) -> None:
    """Refuse anything but None or a finite number above zero."""
    if value is None:
        return
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number and (float(value) > 0 or (or_zero and value == 0))):
        rule = "zero or above" if or_zero else "above zero"
        raise InputError(f"{name} must be a finite number {rule}, but got {value!r}.")
