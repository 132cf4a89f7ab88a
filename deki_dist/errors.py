"""The errors that users see. Each message says what was expected, what came and what to try."""

import difflib
from collections.abc import Iterable, Mapping


class InputError(ValueError):
    """Something the user gave is wrong. It is raised before any simulator run is spent."""


class SimulatorError(Exception):
    """One simulator run failed.

    The first line of the message is the cause by which failures are grouped; later lines hold detail.
    `files` maps relative paths to contents, and is kept in the run folder as evidence.
    """

    def __init__(self, message: str, files: Mapping[str, bytes | str] | None = None) -> None:
        super().__init__(message)
        self.files = dict(files or {})


class RunError(RuntimeError):
    """The calibration as a whole cannot go on. Its run folder, if it has one, can be resumed."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word closest to a misspelt one, or else lists the known words."""
    choices = list(known)
    if close := difflib.get_close_matches(word, choices[:10_000], n=1):
        return f"Did you mean {close[0]!r}?"
    more = ", ..." if len(choices) > 20 else "."
    return f"Choose from: {', '.join(choices[:20])}{more}"
