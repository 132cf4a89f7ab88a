"""The files of an Eclipse-style summary: a specification that lists the vectors, and the steps that hold their values.

resfo parses the records, and is imported only when a file is read.
"""

import datetime
import glob
import importlib.util
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.models.readers.eclipse_keys import SHORT, Vector
from deki_dist.models.readers.layouts import Unreadable

_SUFFIX = re.compile(r"\.(F?)(SMSPEC|UNSMRY)$", re.I)
_STALE = "One from an earlier run, in the model's folder, is never used, since it may not belong to this run."


def is_summary(path: str) -> bool:
    return bool(_SUFFIX.search(path))


def is_formatted(path: str) -> bool:
    return path.upper().endswith((".FSMSPEC", ".FUNSMRY"))


def has_resfo() -> bool:
    return importlib.util.find_spec("resfo") is not None


def _names(path: str, number: str) -> list[str]:
    """Those of the specification, the unified steps and the separate steps of this `number` that go with a file."""
    stem, _, suffix = path.rpartition(".")
    endings = (
        ["FSMSPEC", "FUNSMRY", f"A{number}"] if is_formatted(path) else ["SMSPEC", "UNSMRY", f"S{number}"]
    )
    return [f"{stem}.{ending.lower() if suffix.islower() else ending}" for ending in endings]


def patterns(path: str) -> list[str]:
    """Glob patterns for all the files of this file's summary."""
    return _names(glob.escape(path), "[0-9]" * 4)


def files_of(file: Path) -> list[Path]:
    """The specification that goes with `file`, and then the files of steps in order."""
    spec, unified, separate = (sorted(file.parent.glob(pattern)) for pattern in patterns(file.name))
    names = _names(file.name, "0001")
    if file.suffix.upper().endswith("UNSMRY"):
        if not spec:
            raise Unreadable(0, f"the command ended without writing its companion {names[0]}", _STALE)
        return [*spec, file]
    if not (unified or separate):
        raise Unreadable(
            0, f"the command ended without writing its companion {names[1]} or {names[2]}", _STALE
        )
    if unified and separate:
        raise Unreadable(
            0, f"both {names[1]} and {separate[0].name} were written", "Let the run write one kind."
        )
    for before, after in itertools.pairwise(separate):
        if int(after.name[-4:]) != int(before.name[-4:]) + 1:
            raise Unreadable(0, f"a companion is missing between {before.name} and {after.name}")
    return [file, *unified, *separate]


@dataclass(frozen=True)
class Specification:
    vectors: list[Vector]
    #: The grid's cells along I and J.
    grid: tuple[int, int]
    start: datetime.datetime
    #: A restarted run's steps begin at its restart, and not at `start`.
    is_restart: bool
    #: True if the names stand where there is room for only eight characters.
    cuts_names: bool


def read_specification(file: Path, *, formatted: bool) -> Specification:
    records = dict(_records(file, formatted))
    names = "NAMES" if "NAMES" in records else "WGNAMES"
    if absent := [
        key for key in ("DIMENS", "KEYWORDS", names, "NUMS", "UNITS", "STARTDAT") if key not in records
    ]:
        raise Unreadable(
            0, f"{file.name} is cut off or is not a summary's specification", f"It has no {absent[0]}."
        )
    try:
        keywords, owners, units = (_texts(records[key]) for key in ("KEYWORDS", names, "UNITS"))
        vectors = [
            Vector(*row) for row in zip(keywords, owners, records["NUMS"].tolist(), units, strict=True)
        ]
        _, across, along = records["DIMENS"].tolist()[:3]
        day, month, year, hour, minute, microseconds = [*records["STARTDAT"].tolist(), 0, 0, 0][:6]
        start = datetime.datetime(year, month, day, hour, minute) + datetime.timedelta(
            microseconds=microseconds
        )
        is_restart = any(_texts(records.get("RESTART", ()))) or bool((records["DIMENS"][5:6] > 0).any())
    except (ValueError, TypeError, AttributeError) as error:
        raise Unreadable(0, f"{file.name} is damaged", str(error)) from None
    return Specification(
        vectors, (across, along), start, is_restart, max(map(len, owners), default=0) <= SHORT
    )


def read_steps(files: Sequence[Path], columns: Sequence[int], width: int, *, formatted: bool) -> Array:
    """These of the `width` vectors, with a row for each step. Only they are held, so the files may be of any size."""
    rows, picked = [], np.array(columns)
    for file in files:
        keyword = ""
        for keyword, values in _records(file, formatted):
            if keyword != "PARAMS":
                continue
            if np.shape(values) != (width,) or values.dtype.kind != "f":
                raise Unreadable(
                    0,
                    f"{file.name} does not belong to its specification",
                    f"A step has {np.size(values)} values, but {width} vectors are listed.",
                )
            rows.append(values[picked])
        if keyword != "PARAMS":
            raise Unreadable(0, f"{file.name} is cut off", "It does not end with the values of a step.")
    return np.array(rows, dtype=float)


def _records(file: Path, formatted: bool) -> Iterator[tuple[str, Any]]:
    import resfo

    try:
        if formatted and file.stat().st_size:
            with file.open("rb") as raw:
                raw.seek(-1, os.SEEK_END)
                if not raw.read().isspace():  # a number that lost its exponent would still be a number
                    raise ValueError("Its last line has no end.")
        with file.open("r" if formatted else "rb") as stream:
            for entry in resfo.lazy_read(
                stream, resfo.Format.FORMATTED if formatted else resfo.Format.UNFORMATTED
            ):
                yield entry.read_keyword().strip(), entry.read_array()
    except (resfo.ResfoParsingError, OSError, ValueError, LookupError, OverflowError, MemoryError) as error:
        raise Unreadable(0, f"{file.name} is cut off or is not a summary file", str(error)) from None


def _texts(words: Any) -> list[str]:
    return [(word.decode(errors="replace") if isinstance(word, bytes) else word).strip() for word in words]
