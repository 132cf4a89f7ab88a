"""Units as files spell them, against factors that are written out here."""

import random
import subprocess
import sys

import pytest

from deki_dist import InputError
from deki_dist.notes import Notes
from deki_dist.problem.observations.units import SAME, conversion, converting, is_unit


@pytest.mark.parametrize(
    ("source", "target", "scale", "offset"),
    [
        ("m3/s", "L/s", 1000, 0),
        ("m³ s-1", "l/s", 1000, 0),
        ("cfs", "m^3/s", 0.3048**3, 0),
        ("ML/d", "m3/s", 1000 / 86400, 0),
        ("STB/DAY", "SM3/DAY", 42 * 231 * 0.0254**3, 0),
        ("PSIA", "BARSA", 0.45359237 * 9.80665 / 0.0254**2 / 1e5, 0),
        ("MM/HR", "mm/day", 24, 0),
        ("kg m-2 s-1", "mm/h", 3600, 0),
        ("µg/L", "mg/l", 1e-3, 0),
        ("m a.s.l.", "ft", 1 / 0.3048, 0),
        ("ppb", "ppm", 1e-3, 0),
        ("kcfs", "cfs", 1000, 0),
        ("cmH2O", "kPa", 0.0980665, 0),
        ("CP", "Pa s", 1e-3, 0),
        ("SCC/HR", "L/h", 1e-3, 0),
        ("%", "-", 0.01, 0),
        ("K", "°C", 1, -273.15),
        ("deg F", "degC", 5 / 9, -160 / 9),
    ],
)
def test_conversions(source, target, scale, offset):
    assert conversion(source, target) == pytest.approx((scale, offset))
    assert conversion(target, source) == pytest.approx((1 / scale, -offset / scale))


@pytest.mark.parametrize(
    ("source", "target", "said"),
    [
        ("NTU", "mg/L", "'NTU' is not known"),
        ("mg N/L", "mg/L", "as they are"),
        ("ton", "kg", "'ton'"),
        ("ppm", "mg/L", "as they are"),
    ],
)
def test_a_doubtful_pair_is_named_and_left_alone(source, target, said):
    notes = Notes()
    assert converting(source, target, notes) == SAME
    (note,) = notes.all()
    assert note.is_doubt
    assert said in note.text


def test_units_of_different_things_are_refused():
    with pytest.raises(InputError, match=r"'m' and the observed ones in 'm3/s'"):
        converting("m", "m3/s", Notes())


def test_any_text_is_a_unit_or_not():
    rng = random.Random(0)
    parts = [*"msL/^-1390.e()*%°Ckµ ", "dB", "10^99"]
    texts = ["".join(rng.choices(parts, k=rng.randint(1, 7))) for _ in range(1000)]
    known = [text for text in texts if is_unit(text)]
    assert 0 < len(known) < len(texts)
    assert all(conversion(text, f"{text} ") == SAME for text in known)


def test_the_libraries_are_not_imported_until_they_are_needed():
    code = (
        "import sys, deki_dist.cli.main, deki_dist.runtime.pools.worker, deki_dist.models.readers.output_file;"
        "print(sorted({'pint', 'cftime', 'resfo', 'xarray'} & sys.modules.keys()))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
