"""Numbers written into fields of a fixed width, with as many digits as fit.

Every number has a decimal point, since a Fortran format would otherwise put in one of its own, and an
exponent always has its letter, since only Fortran reads 1.5-10.
"""

import math
from decimal import Decimal

import numpy as np

from deki_dist.arrays import Array

#: From this width on, a digit stands on both sides of the point, which JSON and TOML demand. In narrower
#: fields that character is worth more as a digit: .1234567 and 1234567.
ROOMY = 12


def format_number(value: float, width: int, *, exponents: bool = True) -> str:
    """The most exact text of at most `width` characters. Raises ValueError if the value is too large."""
    if not math.isfinite(value):
        raise ValueError(f"{value} is not a finite number")
    exact = repr(value + 0.0)
    if len(exact) <= width and "e" not in exact:
        return exact
    if len(exact) + 2 <= width and exponents:
        return exact if "." in exact else exact.replace("e", ".0e")

    room, roomy = width - (value < 0), width >= ROOMY
    power = math.floor(math.log10(abs(value)))
    decimals = room - 1 - max(power + 1, roomy)
    # 12.3e9 and .123e-9 save a character on 1.23e10 and 1.23e-10.
    before_point = 1 if roomy else {10: 2, 100: 2, -10: 0, -100: 0}.get(power, 1)
    digits = min(room - 1 - len(f"e{power + 1 - before_point}"), 17) if exponents else 0

    if decimals >= roomy and (digits < 1 or decimals + power + 1 >= digits):
        text = f"{value:z#.{decimals}f}"
        if not roomy and power < 0:
            text = text.replace("0.", ".", 1)
    elif digits >= max(before_point, 1):
        mantissa, _, exponent = f"{abs(value):.{digits - 1}e}".replace(".", "").partition("e")
        sign = "-" if value < 0 else ""
        text = f"{sign}{mantissa[:before_point]}.{mantissa[before_point:]}e{int(exponent) + 1 - before_point}"
    else:
        raise ValueError(f"{value:.6g} does not fit into {width} characters")

    if len(text) <= width and (power < 308 or math.isfinite(float(text))):
        return text
    if float(text) == value:
        raise ValueError(f"{value:.6g} does not fit into {width} characters")
    return format_number(float(text), width, exponents=exponents)  # 9.99 was rounded up to 10.0


def format_within(value: float, width: int, lower: float, upper: float, *, exponents: bool = True) -> str:
    """As `format_number`, but rounded inwards where the nearest number would lie outside the bounds."""
    text = format_number(value, width, exponents=exponents)
    if lower <= float(text) <= upper:
        return text
    if nearest := Decimal(text):
        step = Decimal(1).scaleb(int(nearest.as_tuple().exponent))
        inner = nearest + step if float(text) < lower else nearest - step
        text = format_number(float(inner), width, exponents=exponents)
    if not lower <= float(text) <= upper:
        raise ValueError(f"{value:.6g} cannot be written within its bounds in {width} characters")
    return text


def last_place(values: Array, widths: Array, *, exponents: bool = True) -> Array:
    """The step to which `format_number` rounds near each value, or at a few exponents ten times that."""
    room = widths - (values < 0)
    power = np.floor(np.log10(np.clip(np.abs(values), 1e-200, 1e200)))
    decimals = room - 1 - np.maximum(power + 1, widths >= ROOMY)
    exponent_length = 2 + (power < 0) + (np.abs(power) >= 10) + (np.abs(power) >= 100)
    in_exponent_form = power + 2 + exponent_length - room if exponents else np.inf
    return 10.0 ** np.minimum(np.where(decimals >= 0, -decimals, power + 1), in_exponent_form).clip(-300, 300)
