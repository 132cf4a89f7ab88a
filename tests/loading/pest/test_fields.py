import json
import math
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deki_dist.loading.pest.model.fixed_width import format_number, format_within, last_place

seeded = settings(derandomize=True, max_examples=400, deadline=None, database=None)
near_powers = st.builds(
    lambda sign, power, gap: sign * 10.0**power * (1 - 10.0**-gap),
    st.sampled_from([-1, 1]),
    st.integers(-110, 110),
    st.integers(1, 17),
)
values = st.floats(-1e300, 1e300, allow_subnormal=False) | st.floats(-1e4, 1e4) | near_powers


@pytest.mark.parametrize(
    ("value", "width", "text"),
    [
        (2.5, 8, "2.5"),
        (math.pi, 8, "3.141593"),
        (-math.pi, 8, "-3.14159"),
        (0.123456789, 8, ".1234568"),
        (0.123456789123, 12, "0.1234567891"),
        (1234567.89, 8, "1234568."),
        (123456789.0, 8, "1.2346e8"),
        (1.23456789e-5, 8, "1.235e-5"),
        (1.23456789e-10, 8, ".1235e-9"),
        (1.23456789e10, 8, "12.346e9"),
        (9.99999999, 8, "10.0"),
        (9999999.9, 8, "1.0000e7"),
        (1e-5, 12, "1.0e-05"),
        (-0.0, 3, "0.0"),
        (0.5123, 3, ".51"),
        (-1.2e-17, 6, ".0000"),
    ],
)
def test_a_field_holds_as_many_digits_as_fit(value, width, text):
    assert format_number(value, width) == text


@seeded
@given(values, st.integers(8, 30))
def test_a_number_is_as_exact_as_any_plain_format_that_fits(value, width):
    text = format_number(value, width)
    plain = [f"{value:#.{digits}{kind}}" for digits in range(1, 25) for kind in "ef"]
    best = min((abs(float(other) - value) for other in plain if len(other) <= width), default=abs(value))
    assert len(text) <= width
    assert "." in text
    assert abs(float(text) - value) <= best


@seeded
@given(values, st.integers(12, 30))
def test_wide_fields_are_valid_json_and_the_widest_are_exact(value, width):
    read = json.loads(format_number(value, width))
    assert read == (value if width >= 24 else pytest.approx(value, rel=1e-4))


@seeded
@given(st.floats() | near_powers, st.integers(3, 14), st.booleans())
def test_any_value_fits_or_is_refused(value, width, exponents):
    try:
        text = format_number(value, width, exponents=exponents)
    except ValueError as error:
        assert "does not fit" in str(error) or "not a finite" in str(error)
    else:
        assert len(text) <= width
        assert math.isfinite(float(text))
        assert exponents or "e" not in text


@seeded
@given(st.floats(1e-20, 1e20) | st.floats(-1e20, -1e-20), st.integers(8, 16))
def test_rounding_never_crosses_a_bound(bound, width):
    above, below = (format_within(bound, width, *ends) for ends in [(bound, math.inf), (-math.inf, bound)])
    assert float(below) <= bound <= float(above)
    assert float(above) - float(below) <= 0.11 * abs(bound)


def test_a_positive_parameter_is_not_rounded_to_zero():
    with pytest.raises(ValueError, match="within its bounds"):
        format_within(1e-12, 8, 1e-13, 1, exponents=False)


@seeded
@given(st.sampled_from([-1, 1]), st.integers(-120, 120), st.integers(8, 15))
def test_the_last_place_is_that_of_the_text(sign, power, width):
    value = sign * math.pi * 10.0**power
    written = 10.0 ** Decimal(format_number(value, width)).as_tuple().exponent
    assert round(float(last_place(np.array(value), np.array(width)) / written), 6) in (1, 10)
