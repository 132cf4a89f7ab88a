"""Units of measure. pint knows their sizes, and is imported only when two are written differently.

The text is taken apart here, since files write m3/s, kg m-2 s-1 and SM3/DAY, which pint's own parser does not read.
"""

import functools
import math
import re
import unicodedata
from collections.abc import Collection
from typing import Any, NamedTuple

from deki_dist.errors import InputError
from deki_dist.notes import Notes
from deki_dist.times.units import SECONDS, unit_named

_LONGEST = 60
#: The customs of hydrology, oil fields and loggers, in small letters. pint would refuse these or mistake them.
_CUSTOMS = {
    "": "- 1 none unitless dimensionless fraction",
    "m3/s": "cms cumec cumecs",
    "ft3/s": "cfs cusec cusecs",
    "1e3 ft3/s": "kcfs",
    "L/s": "lps",
    "gallon/min": "gpm",
    "1e6 gallon/d": "mgd",
    "1e6 L/d": "mld",
    "m3/h": "cmh",
    "m3/d": "cmd",
    "ft/s": "fps",
    "acre ft": "af acft",
    "m": "masl mamsl maod mahd metres",
    "m3": "sm3 rm3",
    "cm3": "scc rcc",
    "oil_barrel": "bbl stb rb",
    "1e3 oil_barrel": "mstb mbbl",
    "ft3": "scf",
    "1e3 ft3": "mscf mcf",
    "1e6 ft3": "mmscf mmcf",
    "bar": "bars barsa bara",
    "psi": "psia",
    "mbar": "mb",
    "degree_Celsius": "degc celsius",
    "degree_Fahrenheit": "degf fahrenheit",
    "kelvin": "degk",
    "percent": "% pct",
    "1e-9": "ppb",
    "98.0665 Pa": "cmh2o",
}
_ALIASES = {word: meaning for meaning, words in _CUSTOMS.items() for word in words.split()}
_ALIASES |= {name.lower(): name for name in ("Pa", "hPa", "kPa", "kW", "kWh", "mmHg")}
#: These are meant as they are written, whatever the case of the rest.
_EXACT = {"C": "degree_Celsius", "F": "degree_Fahrenheit", "ML": "1e6 L", "GL": "1e9 L", "Mm3": "1e6 m3"}
_EXACT |= {"MPA": "1e6 Pa", "CP": "centipoise", "Ah": "ampere h", "mAh": "milliampere h"}
#: Each has two meanings, or more.
_AMBIGUOUS = {"ton", "tons", "mt", "ppt", "mil"}
_DEGREES = re.compile(r"(?:°|º|deg(?:rees?)?[ _.]?) ?(c(?:elsius)?|f(?:ahrenheit)?|k(?:elvin)?)\b", re.I)
_MARK_OF_A_UNIT = re.compile(r"[/%°^²³]|[a-z]-[123]\b")
_DATUM = re.compile(r" (a\.?m?\.?s\.?l\.?|aod|ahd|nap|ngf|nn|nhn|navd ?88|ngvd ?29)$", re.I)
#: An amount of an element, as in mg N/L, whose symbol pint takes for a unit.
_OF_ELEMENT = re.compile(r"\w?(g|mol)[ -][A-Z]")
_FACTOR = re.compile(
    r"[ .*·⋅()]*(?:-(?=[^\W\d]))?"  # what joins it to the one before
    r"(?:(10\^-?\d\d?|\d+(?:\.\d+)?(?:[eE][-+]?\d\d?)?)|(%|[^\W\d]+)(?:\^?([-+]?\d)(?!\d))?)\)?"
)


class Size(NamedTuple):
    """A value v in this unit is scale · v + offset in the base units, which have these `powers`."""

    scale: float
    offset: float
    powers: frozenset[tuple[str, float]]

    def times(self, other: "Size", power: int = 1) -> "Size":
        powers = dict(self.powers)
        for base, own in other.powers:
            powers[base] = powers.get(base, 0) + own * power
        return Size(self.scale * other.scale**power, 0.0, frozenset(p for p in powers.items() if p[1]))


_ONE, _SECOND = Size(1.0, 0.0, frozenset()), Size(1.0, 0.0, frozenset({("second", 1)}))
_WATER = Size(1e6, 0.0, frozenset({("gram", 1), ("meter", -3)}))


class Conversion(NamedTuple):
    scale: float = 1.0
    offset: float = 0.0


SAME = Conversion()


@functools.lru_cache(maxsize=4096)
def conversion(source: str, target: str, seconds: int = 0) -> Conversion | None:
    """From `source`, times a second to the power `seconds`, to `target`. None if there is no such way."""
    if source == target:
        return None if seconds else SAME
    for own in _sizes(source):
        own = own.times(_SECOND, seconds) if seconds else own
        for other in _sizes(target):
            # Weather models give rain as a mass for each area, of which 1 kg/m² is a depth of 1 mm.
            ways = [own] + [
                own.times(_WATER, sign) for sign, mass in ((-1, own), (1, other)) if _is_rain(mass)
            ]
            if size := next((way for way in ways if way.powers == other.powers), None):
                parts = size.scale / other.scale, (size.offset - other.offset) / other.scale
                return Conversion(*(float(f"{part:.13g}") for part in parts))
    return None


def is_unit(text: str) -> bool:
    return bool(_sizes(text))


def is_a_word(text: str) -> bool:
    """Whether a text is no unit, and does not look like one either."""
    return not (_MARK_OF_A_UNIT.search(text) or is_unit(text))


def converting(source: str, target: str, notes: Notes, guesses: Collection[str | None] = ()) -> Conversion:
    """The way from the model's unit to the observed one. Units that plainly measure different things are refused.

    `guesses` stood where other words may stand. One that is no unit and only a word is taken for part of a name.
    """
    if (found := conversion(source, target)) is not None:
        if found != SAME:
            shift = f", then {found.offset:+.6g}" * bool(found.offset)
            notes.tell(
                f"The model's values were converted from {source} to {target} (× {found.scale:.6g}{shift})."
            )
        return found
    unknown = [unit for unit in (source, target) if not is_unit(unit)]
    fault = f"values are in {source!r:.60} and the observed ones in {target!r:.60}"
    remedy = "State the true unit with the key unit, beside the file whose own is wrong or not known."
    if unknown:
        is_name = any(unit in guesses and is_a_word(unit) for unit in unknown)
        notes.tell(
            f"The model's {fault}. The unit {unknown[0]!r:.60} is not known, so nothing was converted. {remedy}",
            is_doubt=not is_name and source.casefold().split() != target.casefold().split(),
        )
        return SAME
    # By custom, ppm stands for mg/L, and a day's rain is in mm as well as in mm/d.
    is_loose = any(not _sizes(unit)[0].powers or _OF_ELEMENT.match(unit) for unit in (source, target))
    if guesses or is_loose or conversion(source, target, 1) or conversion(source, target, -1):
        notes.doubt(
            f"The model's {fault}, which cannot be converted, so they were compared as they are. {remedy}"
        )
        return SAME
    raise InputError(f"its {fault}, which cannot be converted. {remedy}")


def time_below(unit: str) -> str | None:
    """The unit of time that a rate such as mm/h or cfs is per."""
    factors = _factors(_tidy(unit).lower()) or ()
    below = [unit_named(name) for name, power in factors if isinstance(name, str) and power == -1]
    return next((name for name in below if name in SECONDS), None)


def _is_rain(size: Size) -> bool:
    return size.powers - {("second", -1)} == {("gram", 1), ("meter", -2)}


def _tidy(text: str) -> str:
    text = unicodedata.normalize("NFKC", text[: _LONGEST + 1].replace("º", "°")).replace("−", "-")
    text = _DEGREES.sub(lambda found: f"deg{found[1][0].upper()}", " ".join(text.split()))
    return re.sub(r" per ", "/", _DATUM.sub("", text), flags=re.I).replace("**", "^")


@functools.lru_cache(maxsize=4096)
def _sizes(text: str) -> tuple[Size, ...]:
    """What a unit may mean. One in capitals, as MM/HR, is first read in small letters."""
    text = _tidy(text)
    small = re.sub(r"[A-Za-z]+", lambda word: word[0] if word[0] in _EXACT else word[0].lower(), text)
    readings = dict.fromkeys([small, text] if text.isupper() else [text]) if len(text) <= _LONGEST else ()
    return tuple(filter(None, map(_size, readings)))


def _size(text: str) -> Size | None:
    if (factors := _factors(text)) is None:
        return None
    total = _ONE
    for name, power in factors:
        size = _size_of(name) if isinstance(name, str) else _ONE._replace(scale=name)
        if size is None or not 1e-30 < size.scale < 1e30:
            return None
        total = size if len(factors) == power == 1 else total.times(size, power)
    return total if 0 < total.scale < math.inf else None


def _factors(text: str) -> list[tuple[str | float, int]] | None:
    """The names and numbers in a unit, with their powers. All that follows a slash is below the line."""
    factors: list[tuple[str | float, int]] = []
    for place, part in enumerate(_ALIASES.get(text.lower(), text).split("/")):
        sign, at, part = -1 if place else 1, 0, part.strip()
        while at < len(part):
            if not (found := _FACTOR.match(part, at)):
                return None
            at, (number, name, power) = found.end(), found.groups()
            if number:
                factors.append((float(number.replace("10^", "1e")), sign))
                continue
            whole = f"{name}{power or ''}"
            if (meaning := _EXACT.get(whole, _ALIASES.get(whole.lower()))) is not None:
                power = None
            else:
                meaning = _EXACT.get(name, _ALIASES.get(name.lower(), name))
            inner = [(name, 1)] if meaning == name else _factors(meaning) or []
            factors += [(own, sign * times * int(power or 1)) for own, times in inner]
    return factors


def _size_of(name: str) -> Size | None:
    import pint

    if name.lower() in _AMBIGUOUS and name != "mT":
        return None
    if name in ("day", "days") or (len(name) > 1 and name.islower() and unit_named(name)):
        return _SECOND._replace(scale=SECONDS[unit_named(name) or ""])
    for spelling in dict.fromkeys([name, name.lower() if len(name) > 3 else name]):
        try:
            unit = _registry().Unit(_registry().get_name(spelling))
            zero, one, two = (_registry().Quantity(value, unit).to_root_units() for value in (0.0, 1.0, 2.0))
        except (pint.PintError, ArithmeticError, ValueError):
            continue
        scale = one.magnitude - zero.magnitude
        if math.isclose(two.magnitude - one.magnitude, scale):  # which decibels are not
            return Size(
                float(f"{scale:.13g}" if zero.magnitude else scale),
                zero.magnitude,
                frozenset(one.unit_items()),
            )
    return None


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
