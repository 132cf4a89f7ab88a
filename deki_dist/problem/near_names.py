"""Telling a misspelt name from another name.

Rain, rian and ra_in are near rain. Names that differ only by a number or a short tag belong to a family and are not
near each other: rain1 and rain2, perm_x and perm_y, depth_min and depth_max.
"""

import re
import unicodedata
from collections.abc import Iterable

_WORD = re.compile(r"\d+|[^\W\d_]+")
#: Shorter names are all alike, so only their case and punctuation count.
_SHORTEST = 4
#: A word of this length may have a wrong letter, and one of the second length two mistakes.
_ONE_WRONG, _TWO_WRONG = 3, 8


def near_miss(name: str, known: Iterable[str]) -> str | None:
    """The first known name that this one may be a misspelling of."""
    words = _words(name)
    return next((other for other in known if _are_near(words, _words(other))), None)


def numbers_in_name(name: str) -> tuple[str, ...]:
    return tuple(_numbers(_words(name)))


def _words(name: str) -> list[str]:
    found = _WORD.findall(unicodedata.normalize("NFKC", name).casefold())
    return [word.lstrip("0") or "0" for word in found] or [name]


def _are_near(first: list[str], second: list[str]) -> bool:
    ours, theirs = _numbers(first), _numbers(second)
    if _letters(first) == _letters(second):
        return ours == theirs
    if ours and theirs and ours != theirs:
        return False
    whole = max(len("".join(first)), len("".join(second)))
    while first and second and (first[0] == second[0] or first[-1] == second[-1]):
        rest = slice(1, None) if first[0] == second[0] else slice(-1)
        first, second = first[rest], second[rest]
    short, long = sorted(("".join(first), "".join(second)), key=len)
    if len(long) == len(short) >= _ONE_WRONG and sorted(long) == sorted(short):
        whole = max(whole, _SHORTEST)  # swapped letters, as roh for rho
    if not short or whole < _SHORTEST or len(short) == len(long) < _ONE_WRONG:
        return False
    return _within(short, long, 2 if len(short) >= _TWO_WRONG else 1)


def _letters(words: list[str]) -> str:
    return "".join(word for word in words if not word.isdecimal())


def _numbers(words: list[str]) -> list[str]:
    return [word for word in words if word.isdecimal()]


def _within(first: str, second: str, mistakes: int) -> bool:
    """Whether so many wrong, missing, added or swapped letters turn one into the other."""
    if first == second or not mistakes or abs(len(first) - len(second)) > mistakes:
        return first == second
    while first[:1] == second[:1]:
        first, second = first[1:], second[1:]
    rests = [(first[1:], second[1:]), (first[1:], second), (first, second[1:])]
    rests += [(first[2:], second[2:])] * (first[:2] == second[1::-1])
    return any(_within(*rest, mistakes - 1) for rest in rests)
