"""Standard output carries only the answer, and both streams stay readable whatever their encoding."""

import codecs
import contextlib
import io
import os
import re
import sys
from collections.abc import Iterator
from typing import TextIO

_IN_ASCII = {"Φ": "Phi", "χ²": "chi^2", "±": "+/-", "≤": "<=", "≥": ">=", "≈": "~", "×": "x", "−": "-"}
_IN_ASCII |= {"…": "...", "∞": "inf", "√": "sqrt "}
_SYMBOL = re.compile(r"(?<![^\W\d])(?:Φ|χ²)(?!\w)|[±≤≥≈×−…∞√]")  # but not a letter of a Greek word


class _Plain(io.TextIOWrapper):
    """Spells our own symbols in ASCII, which every code page has. Users' names and paths keep their letters."""

    def write(self, text: str) -> int:
        super().write(_in_ascii(text))
        return len(text)


def _in_ascii(text: str) -> str:
    return _SYMBOL.sub(lambda symbol: _IN_ASCII[symbol[0]], text)


def _is_legacy(stream: TextIO | None) -> bool:
    return stream is not None and codecs.lookup(stream.encoding).name != "utf-8"


def as_shown(text: str) -> str:
    """As standard output will spell it, for whoever needs its width."""
    return _in_ascii(text) if _is_legacy(sys.__stdout__) else text


def make_readable() -> None:
    """Python writes Unicode to a console of Windows whatever its code page, but not to a file or a pipe."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        stream.reconfigure(errors="backslashreplace")
        if _is_legacy(stream):
            from deki_dist.processes.system import host

            is_chosen = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            encoding = stream.encoding if is_chosen else host.REDIRECTED_ENCODING or stream.encoding
            setattr(sys, name, _Plain(stream.buffer, encoding, stream.errors, line_buffering=True))


@contextlib.contextmanager
def reserved_stdout() -> Iterator[TextIO]:
    """Give standard output to the caller alone. Whatever else prints, from Python or C, goes to standard error.

    That stays so afterwards, since a simulator's buffers may be flushed as late as the process's exit.
    """
    from deki_dist.processes.system import host

    sys.stdout.flush()
    kind = _Plain if isinstance(sys.stdout, _Plain) else io.TextIOWrapper
    raw = os.fdopen(os.dup(1), "wb")
    with kind(raw, sys.stdout.encoding, "backslashreplace", line_buffering=raw.isatty()) as ours:
        host.send_stdout_to_stderr()
        # A console's stream cannot write to a file that has taken its number.
        with contextlib.redirect_stdout(sys.stderr):
            yield ours
