"""From a text such as "2 * a < b + 1 <= c" to linear inequalities. Nothing in it is run as code."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NoReturn

from deki_dist.errors import InputError, suggestion

MOST_CHARACTERS, MOST_BRACKETS = 100_000, 32

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    |(?P<name>[^\W\d][\w.]*(?:\[[0-9,\s]*\])?)
    |(?P<quoted>'[^']*'|"[^"]*"|`[^`]*`)
    |(?P<sign><=|>=|=<|=>|==|!=|\*\*|\S)""",
    re.VERBOSE,
)
#: Outside quotes, what could be one name with a hyphen or a slash in it.
_JOINED = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|([\w.][\w./-]*)""")
_SPELLINGS = {"≤": "<=", "≥": ">=", "−": "-", "×": "*", "·": "*"}
_COMPARISONS = ("<", "<=", ">", ">=")
_LINEAR = "A constraint may only add parameters and multiply them by numbers."
_EQUALITY = (
    "is an equality, which leaves no room to search in. Leave one of its parameters out, and work it out from the "
    "others in the simulator: for sand + silt + clay = 1, keep sand and clay, with 'sand + clay <= 1'."
)
_OUT_OF_PLACE = {
    **dict.fromkeys(("=", "=="), _EQUALITY),
    **dict.fromkeys(("**", "^"), f"has a power. {_LINEAR} Write a number such as 1e-3 in that form."),
    "!=": "has !=. Say which side is the larger, with < or >.",
    "=<": "has =<. Write <=.",
    "=>": "has =>. Write >=.",
    **dict.fromkeys(
        (",", ";", "&", "and"),
        "has a comma or a conjunction. Give a text for each, and write decimals as 0.5.",
    ),
}


@dataclass(frozen=True)
class Sum:
    """`constant` plus each weight times the parameter at its place."""

    constant: float = 0.0
    weights: Mapping[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, terms: list["Sum"]) -> "Sum":
        weights: dict[int, float] = {}
        for term in terms:
            for place, weight in term.weights.items():
                weights[place] = weights.get(place, 0.0) + weight
        return cls(sum(term.constant for term in terms), {at: each for at, each in weights.items() if each})

    def times(self, factor: float) -> "Sum":
        return Sum(self.constant * factor, {at: each * factor for at, each in self.weights.items()})


@dataclass(frozen=True)
class Inequality:
    """`excess` is below zero, or at most zero unless it is `strict`."""

    text: str
    excess: Sum
    strict: bool


def parsed(text: str, places: Mapping[str, int], fixed: Mapping[int, float]) -> list[Inequality]:
    """One inequality for each link of a chain. `fixed` has the values of the parameters that are mere numbers."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"A constraint has {len(text):,} characters, but the limit is {MOST_CHARACTERS:,}.")
    return _Parser(text, places, fixed).chain()


def quoted(text: str) -> str:
    """A constraint as a message shows it."""
    return repr(text if len(text) <= 80 else f"{text[:45]} ... {text[-30:]}")


class _Parser:
    def __init__(self, text: str, places: Mapping[str, int], fixed: Mapping[int, float]) -> None:
        self._text, self._places, self._fixed = text, places, fixed
        self._tokens = [
            (token.lastgroup or "", _SPELLINGS.get(token[0], token[0]), token.start())
            for token in _TOKEN.finditer(text)
        ] + [("end", "", len(text))]
        self._at = 0

    def chain(self) -> list[Inequality]:
        for word in _JOINED.findall(self._text):
            if word in self._places and re.search(r"[-/]", word):
                self._refuse(
                    f"could mean the parameter {word!r}. If so, put that in quotes, and else add spaces."
                )
        start, left, links = 0, self._sum(0), []
        while comparison := self._taken(*_COMPARISONS):
            middle, right = self._tokens[self._at][2], self._sum(0)
            small, large = (left, right) if comparison[0] == "<" else (right, left)
            excess = Sum.of([small, large.times(-1)])
            if not all(map(math.isfinite, (excess.constant, *excess.weights.values()))):
                self._refuse("has a number that is too large.")
            text = " ".join(self._text[start : self._tokens[self._at][2]].split())
            links.append(Inequality(text, excess, strict=len(comparison) == 1))
            start, left = middle, right
        if self._tokens[self._at][0] != "end":
            self._unexpected("+, -, *, / or a comparison")
        if not links:
            self._refuse("compares nothing. It needs <, <=, > or >=, as in 'top <= base'.")
        return links

    def _sum(self, depth: int) -> Sum:
        terms = [self._product(depth)]
        while sign := self._taken("+", "-"):
            terms.append(self._product(depth).times(1 if sign == "+" else -1))
        return Sum.of(terms)

    def _product(self, depth: int) -> Sum:
        left = self._factor(depth)
        while operator := self._taken("*", "/"):
            right = self._factor(depth)
            if right.weights and operator == "/":
                self._refuse(
                    "divides by a parameter, so it is not linear. If that is positive, multiply both sides by it: "
                    "'a / b < 2' becomes 'a < 2 * b'."
                )
            if right.weights and left.weights:
                self._refuse(f"multiplies parameters, so it is not linear. {_LINEAR}")
            if operator == "/" and not right.constant:
                self._refuse("divides by zero.")
            if right.weights:
                left, right = right, left
            left = left.times(right.constant if operator == "*" else 1 / right.constant)
        return left

    def _factor(self, depth: int) -> Sum:
        sign = 1
        while mark := self._taken("+", "-"):
            sign *= 1 if mark == "+" else -1
        if self._taken("("):
            if depth == MOST_BRACKETS:
                self._refuse(f"has brackets nested more than {MOST_BRACKETS} deep, which is the limit.")
            inner = self._sum(depth + 1)
            if not self._taken(")"):
                self._unexpected("a closing bracket")
            return inner.times(sign)
        kind, word, _ = self._tokens[self._at]
        if kind not in ("number", "name", "quoted"):
            self._unexpected("a number or a parameter")
        self._at += 1
        if kind == "number":
            return Sum(sign * float(word))
        place = self._place(word[1:-1] if kind == "quoted" else "".join(word.split()))
        return Sum(sign * self._fixed[place]) if place in self._fixed else Sum(0.0, {place: sign})

    def _place(self, name: str) -> int:
        if name not in self._places:
            self._unknown(name)
        return self._places[name]

    def _unknown(self, name: str) -> NoReturn:
        if self._tokens[self._at][1] == "(":
            self._refuse(f"has the function {name!r:.60}, so it is not linear. {_LINEAR}")
        if entry := next((known for known in self._places if known.startswith(f"{name}[")), None):
            self._refuse(f"names {name!r}, which is an array. Name its entries, as {entry}.")
        if odd := next((known for known in self._places if known.startswith(f"{name} ")), None):
            self._refuse(f"names {name!r}, which is no parameter. If you mean {odd!r}, put that in quotes.")
        self._refuse(f"names {name!r:.60}, which is no parameter. {suggestion(name[:200], self._places)}")

    def _taken(self, *signs: str) -> str | None:
        if (word := self._tokens[self._at][1]) not in signs:
            return None
        self._at += 1
        return word

    def _unexpected(self, wanted: str) -> NoReturn:
        kind, word, _ = self._tokens[self._at]
        found = "ends" if kind == "end" else f"has {word!r:.60}"
        self._refuse(_OUT_OF_PLACE.get(word) or f"{found} where {wanted} must come.")

    def _refuse(self, complaint: str) -> NoReturn:
        raise InputError(f"The constraint {quoted(self._text)} {complaint}")
