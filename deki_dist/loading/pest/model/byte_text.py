"""Templates, instruction files and model outputs as PEST sees them: one character for each byte.

So columns count as they do in PEST, and the text of a template reaches the model in whatever code page it
came. Only a byte-order mark and the line ends are interpreted.
"""

import codecs
import io
from pathlib import Path
from typing import Any, TextIO

from deki_dist.errors import InputError


def open_raw(path: Path) -> TextIO:
    """Open a file for reading by lines. UTF-16 is read as the same text in UTF-8 would be."""
    with path.open("rb") as probe:
        start = probe.read(3)
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return io.TextIOWrapper(io.BufferedReader(_AsUtf8(path)), encoding="latin-1")
    file = path.open(encoding="latin-1")
    if start == codecs.BOM_UTF8:
        file.read(3)
    return file


class _AsUtf8(io.RawIOBase):
    """A UTF-16 file, recoded a piece at a time."""

    def __init__(self, path: Path) -> None:
        self._text, self._pending = path.open(encoding="utf-16", newline=""), b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._pending or self._text.read(len(buffer)).encode()
        size = min(len(data), len(buffer))
        buffer[:size], self._pending = data[:size], data[size:]
        return size

    def close(self) -> None:
        self._text.close()
        super().close()


def readable(raw: str) -> str:
    """Raw text as its author saw it, for names and messages."""
    if raw.isascii():
        return raw
    try:
        return raw.encode("latin-1").decode()
    except UnicodeDecodeError:
        return raw.encode("latin-1").decode("cp1252", errors="replace")


def read_delimited(path: Path, tags: tuple[str, str]) -> tuple[str, str]:
    """The delimiter that a first line such as `ptf ~` declares, and the raw text below that line."""
    try:
        with open_raw(path) as file:
            header, body = file.readline(), file.read().removesuffix("\x1a")  # DOS's end of file
    except (OSError, UnicodeError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    words = readable(header).split()
    if len(words) != 2 or words[0].lower() not in tags or len(words[1]) != 1 or words[1].isalnum():
        raise InputError(
            f"{path}, line 1: expected {tags[0]!r} and one delimiter that is no letter or digit, as in "
            f"'{tags[0]} ~', but got {readable(header).strip()[:60]!r}."
        )
    return header.strip(" \t\n")[3:].strip(" \t"), body
