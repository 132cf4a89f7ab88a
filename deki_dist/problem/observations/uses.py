"""What each observation is for: it is fitted, held out for validation, a forecast, or a gap in the record."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.checks import real_array
from deki_dist.errors import InputError
from deki_dist.problem.names import Coded

#: The uses that a row can be given. One that has none of them is "unused".
USES = ("fit", "validate", "forecast")
#: Values that loggers write for "no data", and that nobody measures.
USUAL_CODES = (-999, -9999, -99999, -999999, -999.9, -9999.9, -999.25, -999.99)
_HIGHEST_CODE = max(USUAL_CODES)


def mask(what: str, given: Any, size: int, default: bool = False) -> Mask:
    flags = np.full(size, default) if given is None else np.array(given)
    if flags.dtype != bool or flags.shape != (size,):
        raise InputError(f"{what} must be {size} values, each True or False, but got {given!r:.60}.")
    return flags


def codes_of_outputs(missing: Any) -> tuple[float, ...]:
    """The observations' no-data codes that also hold for a model's series. It may well give 0 or −1."""
    return tuple(code for code in real_array("missing", missing).ravel().tolist() if abs(code) >= 99)


def usual_codes_in(values: Array) -> list[float]:
    if (
        not values.size or values[values.argmin()] > _HIGHEST_CODE
    ):  # quicker than min, for each site of each run
        return []
    return [code for code in USUAL_CODES if (values == code).any()]


def code_advice(code: float) -> str:
    return f"{code:g} is taken as a value. If it stands for no data, set missing = [{code:g}]."


def report_codes(values: Array, names: Sequence[str]) -> None:
    """Warn of an observation that looks like a no-data code."""
    for code in usual_codes_in(values)[:1]:
        name = names[int(np.argmax(values == code))]
        logging.getLogger("deki_dist").warning("At %r, the observed %s", name, code_advice(code))


def uses(fitted: Mask, validate: Mask, forecast: Mask) -> Coded:
    return Coded([*USES, "unused"], np.select([fitted, validate, forecast], [0, 1, 2], len(USES)))


def report_gaps(gaps: Mask, coded: Mask, names: Sequence[str]) -> None:
    """Count the rows that are left out. `coded` marks those that held a no-data code."""
    for rows, why in ((gaps & ~coded, "is empty or NA"), (gaps & coded, "is a no-data code")):
        if count := int(rows.sum()):
            examples = ", ".join(repr(names[row]) for row in np.flatnonzero(rows)[:3].tolist())
            logging.getLogger("deki_dist").warning(
                "Left out %d of %d observations, whose value %s: %s",
                count,
                gaps.size,
                why,
                examples + ", ..." * (count > 3),
            )
