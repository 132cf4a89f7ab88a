"""The oracle's own units. A value v stands for factor · v + offset in SI units."""

from typing import NamedTuple

_FOOT, _INCH = 0.3048, 0.0254
_PSI = 0.45359237 * 9.80665 / _INCH**2


class Measure(NamedTuple):
    """A signal lies between `least` and twice that above `base`. Only a rate has `amounts`."""

    base: float
    least: float
    units: dict[str, float]
    amounts: dict[str, float]


MEASURES = {
    "flow": Measure(
        0,
        3,
        dict.fromkeys(("m3/s", "m³ s-1", "cumecs"), 1)
        | dict.fromkeys(("cfs", "ft3/s"), _FOOT**3)
        | {"L/s": 1e-3, "m3/h": 1 / 3600, "SM3/DAY": 1 / 86400, "ML/d": 1e3 / 86400},
        {"m3": 1, "L": 1e-3, "ft3": _FOOT**3, "ML": 1e3},
    ),
    "rain": Measure(
        0,
        4e-7,
        {"mm/h": 1e-3 / 3600, "mm/d": 1e-3 / 86400, "mm day-1": 1e-3 / 86400, "in/hr": _INCH / 3600}
        | {"kg m-2 s-1": 1e-3, "m/s": 1},
        {"mm": 1e-3, "cm": 1e-2, "in": _INCH, "kg m-2": 1e-3},
    ),
    "temperature": Measure(255, 15, {"K": 1, "degC": 1, "°C": 1, "Deg C": 1, "degF": 5 / 9, "°F": 5 / 9}, {}),
    "level": Measure(0, 2, {"m": 1, "cm": 1e-2, "mm": 1e-3, "ft": _FOOT}, {}),
    "pressure": Measure(0, 9e4, {"Pa": 1, "hPa": 100, "kPa": 1e3, "bar": 1e5, "psi": _PSI}, {}),
}
_FACTORS = {unit: size for own in MEASURES.values() for unit, size in (own.units | own.amounts).items()}
_OFFSETS = dict.fromkeys(("degC", "°C", "Deg C"), 273.15) | dict.fromkeys(("degF", "°F"), 459.67 * 5 / 9)
#: The parameter's code and unit in the files of the USGS.
USGS = {"flow": ("00060", "ft3/s"), "level": ("00065", "ft"), "temperature": ("00010", "degC")}


def to_si(value: float, unit: str) -> float:
    return value * _FACTORS[unit] + _OFFSETS.get(unit, 0)


def from_si(value: float, unit: str) -> float:
    return (value - _OFFSETS.get(unit, 0)) / _FACTORS[unit]
