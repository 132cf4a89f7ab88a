"""The parts of a line of a Windows batch file: words, switches, redirections and the branches of `if exist`."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_QUOTED = r'"[^"]*"'
REDIRECTION = re.compile(
    rf"{_QUOTED}|(?:(?<!\S)(?P<handle>[0-9]))?(?P<arrow>>>|>|<)"
    rf'(?:&(?P<other>[12])|\s*+(?P<file>(?:{_QUOTED}|[^\s"<>|&])++))'
)
_WORD = rf'(?:{_QUOTED}|[^\s"])++'
_IF_EXIST = re.compile(rf"(?i)if\s+(?:/i\s+)?(not\s+)?exist\s+({_WORD})\s*")
_REMARK = re.compile(r"(?i)::|rem(\s|$)")


class Unsupported(Exception):
    """Says what is wrong with a line."""


class Line(NamedTuple):
    text: str
    place: str


class Condition(NamedTuple):
    path: str
    negated: bool
    then: list[Line]
    otherwise: list[Line]


def command_of(line: str) -> str:
    """A line without its @, or "" if it is a remark."""
    text = line.strip().lstrip("@ \t")
    return "" if _REMARK.match(text) else text


def words_of(text: str) -> list[str]:
    return [word.replace('"', "") for word in re.findall(_WORD, text)]


def without_quoted(text: str) -> str:
    return re.sub(_QUOTED, "", text)


def operands(text: str, *harmless: str) -> list[str]:
    """The words of a built-in command that are no switches. Commas and semicolons part them too."""
    words = words_of(re.sub(f"({_QUOTED})|[,;]", lambda mark: mark[1] or " ", text))
    for word in words:
        if word.startswith("/") and not {f"/{part}" for part in word.lower().split("/")[1:]} <= set(harmless):
            raise Unsupported(f"the switch {word[:20]} is not supported")
    if not (found := [word for word in words if word and not word.startswith("/")]):
        raise Unsupported("it names no file")
    return found


def condition_of(line: Line, following: Iterator[Line]) -> Condition | None:
    """The `if exist` that begins on this line, if one does. A branch in parentheses takes up following lines."""
    if not (head := _IF_EXIST.match(line.text)):
        return None
    then, rest = _branch(Line(line.text[head.end() :], line.place), following)
    otherwise: list[Line] = []
    if word := re.match(r"(?i)else(?:\s+|(?=\())", rest.text):
        otherwise, rest = _branch(Line(rest.text[word.end() :], rest.place), following)
    if rest.text:
        raise Unsupported(f"{rest.text[:20]!r} follows its closing parenthesis")
    return Condition(head[2].replace('"', ""), bool(head[1]), then, otherwise)


def _branch(line: Line, following: Iterator[Line]) -> tuple[list[Line], Line]:
    """The lines of a branch, and what stands after it."""
    text, place = line
    if not text:
        raise Unsupported("it has no command")
    if not text.startswith("("):
        lines, depth = [line], _scan(text, 0)[1] if _IF_EXIST.match(text) else 0
        while depth > 0 and (more := next(following, None)):  # as after "else if"
            lines.append(more)
            depth = _scan(command_of(more.text), depth, whole=True)[1]
        return lines, Line("", place)
    lines, text, depth = [], text[1:], 1
    while True:
        end, depth = _scan(text := command_of(text), depth)
        lines.append(Line(text[:end], place))
        if depth == 0:
            return lines, Line(text[end + 1 :].strip(), place)
        if (more := next(following, None)) is None:
            raise Unsupported("its parenthesis is never closed")
        text, place = more


def _scan(text: str, depth: int, *, whole: bool = False) -> tuple[int, int]:
    """Where the parentheses that are open close, or else the text's end, and how many are open there."""
    whole = whole or depth == 0
    for mark in re.finditer(rf"{_QUOTED}|[()]", text):
        depth += {"(": 1, ")": -1}.get(mark[0], 0)
        if depth == 0 and not whole:
            return mark.start(), 0
    return len(text), depth
