"""The input files that come built in: `parameters.json`, and templates with named placeholders.

Unless a format is given, each number is written as the shortest text that reads back to the same double.
"""

import copy
import json
import os
import re
from pathlib import Path

import numpy as np

from deki_dist.arrays import Array, digest
from deki_dist.errors import InputError, suggestion
from deki_dist.files.text import encoding_of, read_bytes
from deki_dist.models.exchange import InputFile
from deki_dist.models.model_folder import relative_path
from deki_dist.problem.priors.prior import Prior
from deki_dist.problem.simulator import ProblemLayout

# Where a value lies among the parameters: an index, or an array's run and shape.
Place = int | tuple[slice, tuple[int, ...]]

PLACEHOLDER = re.compile(r"\{\{([^{}\r\n]*)\}\}")
_FORMATTED = re.compile(r"(.+?) ?:([+ ]?\d{0,2}(?:\.\d{1,2})?[eEfgG])")


class ParametersJson(InputFile):
    """`{name: value}`, with an array as nested lists under its name."""

    def __init__(self, path: str) -> None:
        self.path = relative_path("parameters_file", path)
        self._places: dict[str, Place] = {}

    def for_problem(self, problem: ProblemLayout) -> "ParametersJson":
        bound = copy.copy(self)
        bound._places = _places(problem.prior)
        return bound

    def render(self, parameters: Array) -> bytes:
        values = {name: _take(parameters, place).tolist() for name, place in self._places.items()}
        # One name a line, so that a shell script or a Fortran program can read it without a JSON parser.
        items = (f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in values.items())
        return ("{\n" + ",\n".join(items) + "\n}\n").encode()

    def fingerprint(self) -> str:
        return digest("json")


class Template(InputFile):
    """The file `template`, with each `{{name}}` replaced by that parameter, written as `file` in the run's folder.

    An array's name gives all its values, one row a line. `{{name:.0f}}` writes a number in that Python
    format. Everything else is kept byte for byte.
    """

    def __init__(self, template: str | os.PathLike[str], file: str | os.PathLike[str]) -> None:
        self.path = relative_path("A template's file", file)
        self._source = str(template)
        data = read_bytes(Path(template))
        self._encoding = encoding_of(data)
        self._errors = "surrogatepass" if self._encoding.startswith("utf-16") else "strict"
        try:
            text = data.decode(self._encoding, self._errors)
        except UnicodeDecodeError:
            raise InputError(f"The template {template} is not a text file.") from None
        self._newline = "\r\n" if "\r\n" in text else "\n"
        # Literal text and names take turns.
        self._pieces = PLACEHOLDER.split(text)
        self._places: list[Place] = []
        self._formats: list[str] = []
        if len(self._pieces) == 1:
            raise InputError(
                f"The template {template} has no placeholder. Write a parameter as {{{{name}}}}."
            )

    def for_problem(self, problem: ProblemLayout) -> "Template":
        known = _places(problem.prior)
        wanted = [name.strip() for name in self._pieces[1::2]]
        if not known.keys() >= set(wanted):
            known |= {name: place for place, name in enumerate(problem.prior.names)}
        formats = [""] * len(wanted)
        for number, name in enumerate(wanted):
            if name not in known and (formatted := _FORMATTED.fullmatch(name)):
                name, formats[number] = formatted.groups()
                wanted[number] = name
            if name not in known:
                line = "".join(self._pieces[: 2 * number + 1]).count("\n") + 1
                raise InputError(
                    f"{self._source}, line {line}: there is no parameter {name!r}. {suggestion(name, known)}"
                    + " A format ends in e, f or g; for a whole number it is :.0f." * (":" in name)
                )
        bound = copy.copy(self)
        bound._places, bound._formats = [known[name] for name in wanted], formats
        return bound

    def unused(self, count: int) -> set[int]:
        """Which of the problem's `count` parameters appear nowhere in the template."""
        left = np.ones(count, dtype=bool)
        for place in self._places:
            left[place if isinstance(place, int) else place[0]] = False
        return set(np.flatnonzero(left).tolist())

    def render(self, parameters: Array) -> bytes:
        pieces = self._pieces.copy()
        fields = zip(self._places, self._formats, strict=True)
        pieces[1::2] = [self._spelt(_take(parameters, place), form) for place, form in fields]
        return "".join(pieces).encode(self._encoding, self._errors)

    def filled_lines(self, parameters: Array) -> list[int]:
        line, filled = 1, set[int]()
        for text, place, form in zip(self._pieces[::2], self._places, self._formats, strict=False):
            first = line + text.count("\n")
            line = first + self._spelt(_take(parameters, place), form).count("\n")
            filled.update(range(first, line + 1))
        return sorted(filled)

    def fingerprint(self) -> str:
        return digest(self._pieces)

    def _spelt(self, values: Array, form: str) -> str:
        if not values.ndim:
            return format(float(values), form)
        rows = values.reshape(-1, values.shape[-1]).tolist()
        return self._newline.join(" ".join(format(value, form) for value in row) for row in rows)


def _places(prior: Prior) -> dict[str, Place]:
    """The scalars and whole arrays of a prior, in its order."""
    places: dict[str, Place] = {}
    names, done = prior.names, 0
    for name, (run, shape) in sorted(prior.fields().items(), key=lambda item: item[1][0].start):
        places |= {names[i]: i for i in range(done, run.start)}
        places[name], done = (run, shape), run.stop
    return places | {names[i]: i for i in range(done, len(names))}


def _take(parameters: Array, place: Place) -> Array:
    return parameters[place] if isinstance(place, int) else parameters[place[0]].reshape(place[1])
