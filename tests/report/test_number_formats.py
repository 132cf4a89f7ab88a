import re

import numpy as np
import pytest

from deki_dist.report.number_formats import RowFormat, number_text


@pytest.mark.parametrize(
    ("row", "texts"),
    [
        ((81786.2, 82534.4, 79510.7), "81786 82534 79511"),
        ((-0.13581, 0.013612, -1e-9), "-0.1358 0.0136 0.0000"),
        ((1.2, 250, 0.0034), "1.2000 250.0000 0.0034"),
        ((4.28e-5, 7.456e-5, 4.08e-4), "4.280e-05 7.456e-05 4.080e-04"),
        ((1.2e9, 1.9e9, 5), "1.200e+09 1.900e+09 5.000e+00"),
        ((np.nan, np.inf, 12.5), " inf 12.5000"),
        ((0, 0, 0), "0 0 0"),
    ],
)
def test_a_row_has_one_format(row, texts):
    assert " ".join(map(RowFormat.of(*row).number, row)) == texts


def test_any_range_keeps_its_width_and_its_row_one_shape():
    random = np.random.default_rng(0)
    for _ in range(2000):
        lower = random.choice([-1, 1]) * 10 ** (random.uniform(-9, 9) * random.choice([1, 20]))
        upper = lower + abs(lower) * 10 ** random.uniform(-11, 3)
        row = lower, upper, lower * 10 ** random.uniform(-6, 6)
        texts = list(map(RowFormat.of(*row).number, row))
        assert float(texts[1]) - float(texts[0]) == pytest.approx(upper - lower, rel=0.1, abs=0)
        assert len({re.sub(r"\d", "0", text.partition(".")[2]).partition("e")[:2] for text in texts}) == 1
        assert max(map(len, texts)) <= 22


def test_a_single_number_is_plain_unless_it_is_extreme():
    assert list(map(number_text, [79510.7, -0.5, 1e-12, np.nan])) == ["79511", "-0.5000", "1.000e-12", ""]


def test_round_off_is_no_width():
    assert RowFormat.of(0.1, 0.1 + 2e-16).number(0.1) == "0.100000"
