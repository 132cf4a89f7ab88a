"""Templates and instruction files as the inputs and outputs of a `Command`."""

import copy
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from deki_dist.arrays import Array, digest
from deki_dist.errors import InputError, SimulatorError, suggestion
from deki_dist.loading.pest.model.cursor import read_output
from deki_dist.loading.pest.model.fixed_width import ROOMY, format_within, last_place
from deki_dist.loading.pest.model.instructions import Instructions
from deki_dist.loading.pest.model.template import Template
from deki_dist.loading.pest.paths import Folder
from deki_dist.models.exchange import InputFile, OutputFile
from deki_dist.problem.priors.prior import Prior
from deki_dist.problem.simulator import ProblemLayout


@dataclass(frozen=True)
class Writing:
    """How each parameter is written. All the templates of a problem can share one."""

    names: Sequence[str]
    index: Mapping[str, int]
    scale: Array
    offset: Array
    #: The bounds, after scale and offset.
    lower: Array
    upper: Array
    #: The parameter's narrowest field. It decides the digits in all, so that the model sees one value.
    widths: list[int]
    exponents: bool
    zero_padding: bool

    def steps(self, parameters: Array) -> Array:
        """The step to which each parameter is rounded near its value, or 0 if it does not reach the model."""
        widths = np.array(self.widths, dtype=float)
        with np.errstate(all="ignore"):
            places = last_place(parameters * self.scale + self.offset, widths, exponents=self.exponents)
            return np.where((widths > 0) & (self.scale != 0), places / np.abs(self.scale), 0)

    @cached_property
    def holds_any_value(self) -> bool:
        return self.exponents and min(filter(None, self.widths), default=ROOMY) >= ROOMY


def plan_writing(
    templates: Iterable[Template],
    prior: Prior,
    scale: Array | float = 1.0,
    offset: Array | float = 0.0,
    *,
    exponents: bool = True,
    zero_padding: bool = False,
) -> Writing:
    """Match the fields to the prior's parameters. A parameter without a field gets a width of 0."""
    names = prior.names
    index = _by_lower_case(names)
    widths = [0] * len(names)
    for template in templates:
        for field, (name, width) in enumerate(zip(template.names, template.widths, strict=True)):
            if (at := index.get(name)) is None:
                raise InputError(
                    f"{template.place(field)}: {name[:200]!r} is not a parameter. "
                    f"{suggestion(name[:200], index)}"
                )
            if at == _AMBIGUOUS:
                raise _ambiguous(template.place(field), name)
            if not 0 < widths[at] < width:
                widths[at] = width
    scale, offset = np.broadcast_to(scale, len(names)), np.broadcast_to(offset, len(names))
    with np.errstate(over="ignore"):
        ends = [np.where(scale == 0, 0, bound) * scale + offset for bound in prior.bounds()]
    lower, upper = np.minimum(*ends), np.maximum(*ends)
    # A value that never changes has no range to stay in, and is simply rounded.
    lower, upper = np.where(lower < upper, lower, -np.inf), np.where(lower < upper, upper, np.inf)
    return Writing(names, index, scale, offset, lower, upper, widths, exponents, zero_padding)


class TemplateFile(InputFile):
    """A model input file that is filled from a PEST template."""

    def __init__(self, template: Template, path: str, writing: Writing | None = None) -> None:
        self.template, self.path, self._writing = template, path, writing
        self._used = np.array([writing.index[name] for name in template.names] if writing else [], dtype=int)

    def for_problem(self, problem: ProblemLayout) -> "TemplateFile":
        if self._writing is not None:
            return self
        bound = TemplateFile(self.template, self.path, plan_writing([self.template], problem.prior))
        bound.check(problem.prior.to_user(np.zeros(problem.prior.size)))
        return bound

    def check(self, start: Array) -> None:
        """Refuse a template that cannot hold the starting values."""
        if self._writing and self._writing.holds_any_value:
            return
        try:
            self.render(start)
        except SimulatorError as error:
            raise InputError(str(error).replace("\n", " ")) from None

    def render(self, parameters: Array) -> bytes:
        if (writing := self._writing) is None:
            raise InputError(f"{self.template.path} can only be filled as part of a Problem.")
        used = self._used
        with np.errstate(over="ignore"):
            values = parameters[used] * writing.scale[used] + writing.offset[used]
        numbers: list[str] = []
        rows = (used, values, writing.lower[used], writing.upper[used])
        try:
            for at, value, lower, upper in zip(*(row.tolist() for row in rows), strict=True):
                numbers.append(
                    format_within(value, writing.widths[at], lower, upper, exponents=writing.exponents)
                )
        except ValueError as error:
            raise SimulatorError(
                f"{self.template.place(len(numbers))}: the narrowest field of {writing.names[at]!r} cannot "
                f"hold its value.\n{error}. Widen that field, or narrow the parameter's bounds."
            ) from None
        if writing.zero_padding:
            numbers = [text.zfill(width) for text, width in zip(numbers, self.template.widths, strict=True)]
        return self.template.fill(numbers).replace(b"\n", os.linesep.encode())

    def filled_lines(self, parameters: Array) -> list[int]:
        return self.template.field_lines()

    def fingerprint(self) -> str:
        text = self.template.fill([""] * len(self.template.names)).decode("latin-1")
        if (writing := self._writing) is None:
            return digest(text, self.template.names)
        style = f"{writing.exponents} {writing.zero_padding}"
        return digest(text, self.template.names, writing.scale[self._used], writing.offset[self._used], style)


class InstructionFile(OutputFile):
    """A model output file that is read by PEST instructions. `matched`: the problem's names are lower case."""

    def __init__(
        self, instructions: Instructions, path: str, separators: str = "", matched: bool = False
    ) -> None:
        self.instructions, self.path, self._separators = instructions, path, separators
        self._names, self._matched = list(instructions.lines), matched

    def for_problem(self, problem: ProblemLayout) -> "InstructionFile":
        if self._matched:
            return self
        names = problem.observation_names
        index = _by_lower_case(names)
        bound = copy.copy(self)
        bound._names = []
        for name, line in self.instructions.lines.items():
            if (at := index.get(name)) == _AMBIGUOUS:
                raise _ambiguous(f"{self.instructions.path}, line {line}", name)
            bound._names.append(name if at is None else names[at])
        return bound

    def locate(self, folder: Path) -> Path:
        file = folder / self.path
        return file if file.exists() else folder / Folder(folder).spelling(self.path)

    def read(self, file: Path) -> dict[str, float]:
        values = read_output(self.instructions, file, self.path, self._separators)
        return dict(zip(self._names, values, strict=True))

    def fingerprint(self) -> str:
        return digest([item.source for item in self.instructions.items], self._separators)


def template_file(template: Path, target: str) -> TemplateFile:
    """The input file `target`, filled from a PEST template."""
    return TemplateFile(Template(template), target)


def instruction_file(instructions: Path, target: str) -> InstructionFile:
    """The output file `target`, read by a PEST instruction file."""
    return InstructionFile(Instructions(instructions), target)


_AMBIGUOUS = -1


def _by_lower_case(names: Sequence[str]) -> dict[str, int]:
    lower_case = list(map(str.lower, names))
    index = dict(zip(lower_case, range(len(names)), strict=True))
    if len(index) < len(names):
        index.update((name, _AMBIGUOUS) for name, count in Counter(lower_case).items() if count > 1)
    return index


def _ambiguous(place: str, name: str) -> InputError:
    return InputError(
        f"{place}: {name!r} could be any of several names that differ only in letter case, which PEST files "
        "ignore. Rename one of them."
    )
