"""Prior information: linear equations in the parameters or their logarithms, fitted like observations."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array, digest
from deki_dist.errors import InputError, suggestion
from deki_dist.loading.pest.control.external import read_external
from deki_dist.loading.pest.control.parameters import ParameterData
from deki_dist.loading.pest.control.rows import Layout, Rows
from deki_dist.loading.pest.control.sections import ControlFile
from deki_dist.loading.pest.numbers import fortran_number

_COLUMNS = ("pilbl", "equation", "weight", "obgnme")
_LAYOUT = Layout("prior information", _COLUMNS, 4, _COLUMNS[:3], {"name": "pilbl", "group": "obgnme"})
_TERM = re.compile(
    r"\s*+(?P<sign>[-+]?)\s*+(?P<factor>[^\s*]++)\s*+\*\s*+(?:log\s*+\(\s*+(?P<log>[^\s()]++)\s*+\)|(?P<plain>\S++))"
)
_EXAMPLE = "1.0 * log(k1) - 2.0 * s = 0.5"


@dataclass(frozen=True)
class Equations:
    """The right-hand sides, and for each term its equation, factor, parameter and whether it takes log10."""

    values: Array
    equation: NDArray[np.intp]
    factor: Array
    parameter: NDArray[np.intp]
    log: NDArray[np.bool_]

    def __call__(self, parameters: Array) -> Array:
        """The left-hand sides."""
        terms = parameters[self.parameter]
        terms[self.log] = np.log10(terms[self.log])
        return np.bincount(self.equation, self.factor * terms, minlength=self.values.size).astype(float)

    def fingerprint(self) -> str:
        return digest(np.stack([self.equation, self.factor, self.parameter, self.log]))


def read_equations(control: ControlFile, parameters: ParameterData) -> tuple[Rows, Equations]:
    rows = _read_rows(control)
    lower = parameters.prior.bounds()[0]
    values, terms = [], []
    for row, text in enumerate(rows.names("equation")):
        try:
            left, value = _parse(text)
        except ValueError:
            raise InputError(
                f"{rows.place(row)}: expected an equation such as '{_EXAMPLE}', but got {text[:80]!r}."
            ) from None
        values.append(value)
        for factor, name, is_log in left:
            if (at := parameters.index.get(name)) is None:
                raise InputError(
                    f"{rows.place(row)}: {name[:200]!r} is not a parameter. "
                    f"{suggestion(name[:200], parameters.index)}"
                )
            if is_log and lower[at] <= 0:
                raise InputError(f"{rows.place(row)}: log({name}) needs a lower bound above zero.")
            terms.append((row, factor, at, is_log))
    table = np.array(terms, dtype=float).reshape(-1, 4).T
    return rows, Equations(
        np.array(values), table[0].astype(np.intp), table[1], table[2].astype(np.intp), table[3] == 1
    )


def _read_rows(control: ControlFile) -> Rows:
    articles: list[tuple[int, list[str]]] = []
    for line in control.lines(_LAYOUT.section):
        words = line.words()
        if words[0] == "&" and articles:
            articles[-1][1].extend(words[1:])
        else:
            articles.append((line.number, words))
    lines = []
    for number, (label, *words) in articles:
        left, _, right = " ".join(words).partition("=")
        if len(rest := right.split()) < 3:
            raise control.error(
                number, f"expected a label, an equation such as '{_EXAMPLE}', a weight and a group."
            )
        lines.append((number, [label, f"{left}= {rest[0]}", *rest[1:]]))
    rows = Rows()
    rows.extend_classic(control, _LAYOUT, lines)
    read_external(control, _LAYOUT, rows)
    return rows


def _parse(text: str) -> tuple[list[tuple[float, str, bool]], float]:
    left, _, right = text.partition("=")
    left = left.rstrip()
    terms: list[tuple[float, str, bool]] = []
    end = 0
    while end < len(left) or not terms:
        match = _TERM.match(left, end)
        if match is None or (terms and not match["sign"]):
            raise ValueError(text)
        factor = fortran_number(match["factor"]) * (-1 if match["sign"] == "-" else 1)
        terms.append((factor, match["log"] or match["plain"], bool(match["log"])))
        end = match.end()
    return terms, fortran_number(right)
