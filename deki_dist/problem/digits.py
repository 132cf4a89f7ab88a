"""How many digits a simulator prints, read off its outputs, and the error that this rounding leaves."""

import numpy as np

from deki_dist.arrays import Array

#: Beyond this many significant digits, a value cannot be told from one in full precision.
MOST_DIGITS = 12
_SAMPLE = 256


def significant_digits(outputs: Array) -> int | None:
    """The fewest significant digits that hold all values exactly, or None for full precision."""
    values = _sample(outputs)
    if not values.size or not _on_grid(values, _leading_place(values) / 10.0 ** (MOST_DIGITS - 1)):
        return None
    places = _leading_place(values)
    return next(n for n in range(1, MOST_DIGITS + 1) if _on_grid(values, places / 10.0 ** (n - 1)))


def rounding_error(outputs: Array) -> Array:
    """Each output's rounding error as a standard deviation, from (runs, outputs) or one row of them.

    It covers a fixed count of digits (%g, %e), a fixed count of decimals (%f) and single precision.
    """
    rows = np.atleast_2d(outputs)
    values = _sample(rows)
    size = np.abs(np.nan_to_num(rows)).max(axis=0)
    if (digits := significant_digits(values)) is not None:
        step = np.where(size > 0, _leading_place(np.where(size > 0, size, 1)), 0) / 10.0 ** (digits - 1)
        # With fixed decimals, small values have fewer digits than large ones, and share their last place.
        last_place = _leading_place(np.abs(values)).max() / 10.0 ** (digits - 1)
        if _on_grid(values, last_place):
            step = np.full(size.shape, last_place)
    elif values.size and np.abs(values).max() < 1e38 and np.array_equal(values, values.astype(np.float32)):
        step = size * np.finfo(np.float32).eps
    else:
        return np.zeros(size.shape)
    return step / np.sqrt(12)


def printed_steps(outputs: Array) -> Array:
    """For each column of (runs, outputs), the decimal place to which all its values are rounded, or 0."""
    sizes, steps = np.abs(outputs).max(axis=0), np.zeros(outputs.shape[1])
    columns = np.flatnonzero(np.isfinite(sizes) & (sizes > 1e-280))
    for digits in range(MOST_DIGITS, 0, -1):
        step = _leading_place(sizes[columns]) / 10.0 ** (digits - 1)
        ratios = outputs[:, columns] / step
        on_grid = (np.abs(ratios - np.rint(ratios)) <= 1e-15 * np.abs(ratios)).all(axis=0)
        steps[columns[on_grid]], columns = step[on_grid], columns[on_grid]
    return steps


def _sample(outputs: Array) -> Array:
    """Some of the values that say something: an odd stride keeps it from sitting on one column."""
    values = np.ravel(outputs)
    values = values[:: values.size // _SAMPLE | 1]
    return values[np.isfinite(values) & (np.abs(values) > 1e-280)]


def _leading_place(values: Array) -> Array:
    return 10.0 ** np.floor(np.log10(np.abs(values)))


def _on_grid(values: Array, step: Array) -> bool:
    ratio = values / step
    return bool(np.all(np.abs(ratio - np.rint(ratio)) <= 1e-15 * np.abs(ratio)))
