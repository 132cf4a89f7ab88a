"""A control file cut into its sections and its `++key(value)` options, without comments."""

import difflib
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from deki_dist.errors import InputError, suggestion
from deki_dist.files.text import read_text
from deki_dist.loading.pest.paths import Folder

_TABLES = (
    "parameter data",
    "observation groups",
    "observation data",
    "model input",
    "model output",
    "prior information",
)
USED = (
    "control data",
    "control data keyword",
    "model command line",
    "model input/output",
    "regularisation",
    "svd assist",
    *_TABLES,
    *(f"{name} external" for name in _TABLES),
)
#: These tune PEST's own solvers, or belong to a mode that is refused when it is chosen.
IGNORED = (
    "automatic user intervention",
    "derivatives command line",
    "lsqr",
    "parameter groups",
    "parameter groups external",
    "pareto",
    "predictive analysis",
    "randomized jacobian",
    "sensitivity reuse",
    "simultaneous parameter increments",
    "singular value decomposition",
)
_SPELLINGS = {
    "model inputoutput": "model input/output",
    "model command lines": "model command line",
    "randomised jacobian": "randomized jacobian",
    "regularization": "regularisation",
    "svd-assist": "svd assist",
}
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|(#.*)|(\S+)""")
_OPTION = re.compile(r"\s*+(?:\+\+)?\s*+(\w++)\s*+\(([^)]*+)\)")


class Line(NamedTuple):
    number: int
    text: str

    def words(self) -> list[str]:
        return split_words(self.text)


class Option(NamedTuple):
    key: str
    value: str
    line: int


def split_words(text: str) -> list[str]:
    """The words of a line. Quotes hold blanks together, and a word that begins with # starts a comment."""
    if not ("#" in text or '"' in text or "'" in text):
        return text.split()
    return [double or single or bare for double, single, comment, bare in _WORD.findall(text) if not comment]


@dataclass
class ControlFile:
    """The lines of each section, by the section's name in lower case."""

    path: Path
    folder: Folder
    sections: dict[str, list[tuple[int, str]]] = field(default_factory=dict)
    options: list[Option] = field(default_factory=list)
    #: The external tables that have been read.
    tables: list[Path] = field(default_factory=list)

    def lines(self, section: str) -> list[Line]:
        return [Line(*line) for line in self.sections.get(section, [])]

    def words(self, section: str) -> list[tuple[int, list[str]]]:
        """Each line's number and words."""
        return [(number, split_words(text)) for number, text in self.sections.get(section, [])]

    def place(self, line: int) -> str:
        return f"{self.path}, line {line}"

    def error(self, line: int, text: str) -> InputError:
        return InputError(f"{self.place(line)}: {text}")


def read_control_file(path: Path) -> ControlFile:
    control = ControlFile(path, Folder(path.parent))
    section: list[tuple[int, str]] | None = None
    begun = False
    for number, text in enumerate(read_text(path).replace("\x1a", "").split("\n"), start=1):
        text = text.strip()
        if not text or text[0] == "#":
            continue
        if not begun:
            if text.split()[0].lower() != "pcf":
                raise control.error(number, f"a control file begins with 'pcf', but got {text[:60]!r}.")
            begun = True
        elif text.startswith("++"):
            control.options += _options(control, text[2:], number)
        elif text[0] == "*":
            section = control.sections.setdefault(_section_name(control, text[1:], number), [])
        elif section is None:
            raise control.error(number, f"expected '* control data', but got {text[:60]!r}.")
        else:
            section.append((number, text))
    if not begun:
        raise InputError(f"{path} is empty. A control file begins with 'pcf'.")
    for line in control.lines("control data keyword"):
        key, *values = line.words()
        control.options.append(Option(key.lower(), " ".join(values), line.number))
    return control


def _section_name(control: ControlFile, text: str, number: int) -> str:
    name = " ".join(split_words(text)).lower()
    name = _SPELLINGS.get(name, name)
    # A misspelling would lose a part of the problem, and so would a section of PEST_HP's that defines parameters.
    if name not in USED + IGNORED and (
        difflib.get_close_matches(name[:60], USED, cutoff=0.8) or "parameter" in name
    ):
        raise control.error(
            number, f"the section '* {name[:60]}' is not supported. {suggestion(name[:60], USED + IGNORED)}"
        )
    return name


def _options(control: ControlFile, text: str, number: int) -> list[Option]:
    options, end = [], 0
    while match := _OPTION.match(text, end):
        options.append(Option(match[1].lower(), match[2].strip().strip("\"'"), number))
        end = match.end()
    if (rest := text[end:].strip()) and rest[0] != "#":
        raise control.error(number, f"expected an option as in ++key(value), but got {rest[:60]!r}.")
    return options
