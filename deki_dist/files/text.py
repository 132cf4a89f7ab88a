"""Text as people and programs save it: encodings, line ends and the spellings of a number."""

import codecs
import difflib
import logging
import math
import re
from pathlib import Path

from deki_dist.errors import InputError

MAX_FILE_BYTES = 2**30

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Fortran drops the exponent's letter exactly when the exponent has three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.I | re.ASCII)


def encoding_of(data: bytes) -> str:
    """The codec for `data`: the one that it marks, else UTF-16 or UTF-8 if it fits, else Windows-1252."""
    for mark, codec in _MARKS.items():
        if data.startswith(mark):
            return codec
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # Latin letters and digits in UTF-16 have one zero byte each
        return "utf-16-le" if odd > even else "utf-16-be"
    for codec in ("utf-8", "cp1252"):
        try:
            data.decode(codec)
        except UnicodeDecodeError:
            continue
        return codec
    return "latin-1"


def decode(data: bytes) -> str:
    """The text in `data`, without a byte-order mark and with its line ends as they are."""
    codec = encoding_of(data)
    if not codec.startswith("utf"):
        # UTF-8 with a few bytes pasted in from elsewhere is still UTF-8.
        mixed = data.decode("utf-8", errors="surrogateescape")
        strays = len(mixed) - len(mixed.encode("utf-8", errors="ignore").decode())
        if len(mixed) - len(mixed.encode("ascii", errors="ignore")) > 2 * strays:
            pasted = {
                0xDC00 + byte: bytes([byte]).decode(codec, errors="replace") for byte in range(128, 256)
            }
            return mixed.translate(pasted).lstrip("\ufeff")
    return data.decode(codec, errors="replace").lstrip("\ufeff")


def decode_with_warning(path: Path, data: bytes, remedy: str) -> str:
    """As `decode`, with a warning if the code page seems to have been guessed wrongly."""
    text = decode(data)
    # Western words seldom have three accented letters in a row. Other scripts, read as Western, always do.
    if not encoding_of(data).startswith("utf") and (odd := re.search(r"[^\0-\x7f]{3,20}", text)):
        logging.getLogger("deki_dist").warning(
            "%s is not UTF-8 and was read as Windows-1252, which gives %r. If that is wrong, %s.",
            path,
            odd[0],
            remedy,
        )
    return text


def plain_lines(text: str) -> str:
    """`text` with Unix line ends, and without the end-of-file mark that DOS programs write."""
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    """The content of a file that the user named."""
    try:
        if not path.is_file():
            raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}.{_near(path)}")
        if (size := path.stat().st_size) > limit:
            raise InputError(f"{path} has {size:,} bytes, but the limit for such a file is {limit:,}.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    """The text of a file that the user named, with Unix line ends."""
    return plain_lines(decode_with_warning(path, read_bytes(path, limit), "save it as UTF-8"))


def parse_number(token: str) -> float:
    """A finite number as C, Python or Fortran prints it. Anything else is a ValueError."""
    token = token.strip()
    try:
        value = float(token) if token.isascii() and "_" not in token else math.nan
    except ValueError:
        match = _NUMBER.fullmatch(token)
        value = float(f"{match[1]}e{match[2] or match[3]}") if match else math.nan
    if not math.isfinite(value):
        raise ValueError(f"{token[:40]!r} is not a finite number")
    return value


def _near(path: Path) -> str:
    there = {other.name.lower(): other.name for other in path.parent.glob("*") if other != path}
    close = difflib.get_close_matches(path.name.lower(), list(there)[:10_000], n=1, cutoff=0.8)
    return f" Did you mean {there[close[0]]!r}?" if close else ""
