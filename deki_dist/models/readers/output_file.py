"""The output files that come built in, and how their values are put in the observations' order."""

import contextlib
import copy
import inspect
import io
import itertools
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from deki_dist.arrays import Array, digest
from deki_dist.checks import whole_number
from deki_dist.errors import InputError, SimulatorError
from deki_dist.files.text import decode, parse_number, plain_lines
from deki_dist.models.exchange import OutputFile
from deki_dist.models.model_folder import relative_path
from deki_dist.models.python_code.reference import Reference
from deki_dist.models.readers import columns, layouts
from deki_dist.models.readers.layouts import Cell, Unreadable
from deki_dist.models.readers.name_index import NameIndex
from deki_dist.models.readers.netcdf import is_netcdf, read_netcdf
from deki_dist.models.readers.series_layout import NoSeries, SeriesLayout
from deki_dist.models.readers.series_text import SeriesText
from deki_dist.problem.frames import curves_of, has_curves
from deki_dist.problem.schedule import Curve, Schedule, check_interpolation
from deki_dist.problem.simulator import ProblemLayout
from deki_dist.times import Clock, Times

#: The name by which standard output is given as an output, and the file in which a run's is collected.
STDOUT, STDOUT_FILE = "stdout", "deki-stdout.txt"
MAX_OUTPUT_BYTES = 256 * 2**20

#: JSON is parsed whole, at about 100 bytes of memory an entry. It may have so many for each observation, and besides.
_JSON_VALUES_EACH, _JSON_OTHER_VALUES = 10, 5_000_000
_JSON = re.compile(r'\s*(\{\s*("|$)|\[\s*([-\d\[{N]|$))')
_FIXED_FORMAT = re.compile(r"[+-]?\d*\.(\d+)(?:[ed]([+-]\d+))?", re.I)


class Output(OutputFile):
    """A file that the command writes, or "stdout". JSON, name/value lines, bare numbers and `.npy` are told apart.

    `column` picks a table's column, by heading or counted from 1, and `names` the column that names its rows.
    Reading starts below the last line that holds the text `after`, and then leaves out `skip` lines. It
    ends above the next line that holds the text `before`. `reader` replaces all this: a function from the file's
    path to values, by name, in order or as series. If it has an argument `wanted`, that gets each site's times.

    If the observations are time series, so may the file be: a long or a wide table, or NetCDF. `time` and `site`
    pick those columns where their headings do not tell, and `time=False` matches rows by order instead. In a
    report with a table for each site, `block` is the line above each, as "Node {site}". `site_name` is what the
    observations call the file's site, as "weir" or "{site} depth". `variable` picks one of a NetCDF file.
    `day_first` settles dates such as 01/02/2024. The remaining arguments override those of `Problem`.
    """

    # Defaults for outputs that were pickled before there were series.
    _layout, _clock, _timeless = SeriesLayout(), Clock(), False
    _interpolation: str | None = None
    _schedule: Schedule | None = None

    def __init__(
        self,
        file: str | os.PathLike[str],
        *,
        column: int | str | None = None,
        names: int | str | None = None,
        skip: int = 0,
        after: str | None = None,
        before: str | None = None,
        reader: Callable[..., Mapping[str, Any] | ArrayLike] | None = None,
        time: int | str | Literal[False] | None = None,
        site: int | str | None = None,
        block: str | None = None,
        site_name: str | None = None,
        variable: str | None = None,
        day_first: bool | None = None,
        start_date: Any = None,
        time_unit: str | None = None,
        time_zone: str | None = None,
        interpolation: str | None = None,
    ) -> None:
        self.path = STDOUT_FILE if file == STDOUT else relative_path("An output", file)
        for key, value in (("column", column), ("names", names)):
            if not isinstance(value, str):
                whole_number(f"{key} of the output {file} (counted from 1)", value, 1)
        whole_number(f"skip of the output {file}", skip, 0)
        if names is not None and column is None:
            raise InputError(f"The output {file} has names, so it also needs the column of its values.")
        if reader is not None and (not callable(reader) or column is not None or skip or after or before):
            raise InputError(
                f"The reader of {file} must be a function, and takes no column, skip, after or before."
            )
        self._timeless = time is False
        self._layout = SeriesLayout(
            column=column,
            time=None if time is False else time,
            site=site,
            block=block,
            site_name=site_name,
            variable=variable,
            day_first=day_first,
        )
        self._layout.check(file)
        if names is not None and self._layout.is_series:
            raise InputError(
                f"The output {file} is a time series, so the column of its names is given as site."
            )
        check_interpolation(interpolation)
        self._clock, self._interpolation = Clock.of(start_date, time_unit, time_zone), interpolation
        self._column, self._label, self._reader = column, names, reader
        self._skip, self._after, self._before = skip, after, before
        self._names: Sequence[str] = ()
        self._fitted = np.ones(0, dtype=bool)
        self._index = NameIndex()
        self._alone = True
        self._ends_its_lines = False

    def for_problem(self, problem: ProblemLayout) -> "Output":
        bound = copy.copy(self)
        bound._names, bound._fitted, bound._index = problem.observation_names, problem.fitted, NameIndex()
        schedule = getattr(problem, "schedule", None)
        if schedule is None and (self._layout.is_series or self._layout.variable):
            raise InputError(
                f"The output {describe(self.path)} is read as a time series, but the observations have no times. "
                "Give their table a column time."
            )
        bound._schedule = schedule
        return bound

    def for_worker(self, folder: Path) -> "Output":
        own = copy.copy(self)
        if isinstance(self._reader, Reference):
            own._reader = self._reader.moved_to(folder).checked()
        return own

    def among_others(self) -> "Output":
        """A copy for a run with several outputs, where a bare number's observation is not known from its file."""
        shared = copy.copy(self)
        shared._alone = False
        return shared

    def fingerprint(self) -> str:
        reader = str(self._reader) if isinstance(self._reader, Reference) else self._reader is not None
        series = (replace(self._layout, column=None), self._clock, self._interpolation, self._timeless)
        is_plain = series == (SeriesLayout(), Clock(), None, False)
        return digest(
            repr((self._column, self._label, self._skip, self._after, reader))
            + (self._before or "")
            + ("" if is_plain else " ".join(map(str, (astuple(series[0]), *series[1:]))))
        )

    def read(self, file: Path) -> Mapping[str, Any] | ArrayLike:
        where = describe(self.path)
        if self._reader is not None:
            try:
                return self._own_reading(self._reader, file)
            except SimulatorError:
                raise
            except Exception as error:
                raise SimulatorError(
                    f"the reader of {where} raised {type(error).__name__}\n{error}"
                ) from error
        try:
            with file.open("rb") as opened:
                if is_netcdf(opened.peek(4)):
                    if self._schedule is None:
                        raise Unreadable(
                            0, "it is NetCDF, but the observations have no times", "Give it a reader."
                        )
                    return self._curves(read_netcdf(opened, self._layout, self._schedule))
            if file.stat().st_size > MAX_OUTPUT_BYTES:
                raise Unreadable(
                    0, f"it has more than {MAX_OUTPUT_BYTES:,} bytes", "Give it a reader function."
                )
            data = file.read_bytes()
            if data.startswith(b"\x93NUMPY") or self.path.endswith(".npy"):
                return self._read_array(data)
            text = plain_lines(decode(data))
            return self._read_series(text) or self._read_plain(text)
        except Unreadable as fault:
            place = f"{where}, line {fault.line}" if fault.line else where
            raise SimulatorError(f"{place}: {fault.cause}\n{fault.detail[:400]}".rstrip()) from None

    def _own_reading(self, reader: Callable[..., Any], file: Path) -> Any:
        function = reader.load()[1] if isinstance(reader, Reference) else reader
        try:
            asks = "wanted" in inspect.signature(function).parameters
        except ValueError:  # compiled functions may have no signature
            asks = False
        given = (
            reader(file, wanted=self._schedule.wanted() if self._schedule else {}) if asks else reader(file)
        )
        if not has_curves(given := curves_of(given, self._schedule)):
            return given
        series = {site: (part.times, part.values) for site, part in given.items() if isinstance(part, Curve)}
        return {name: part for name, part in given.items() if name not in series} | self._curves(series)

    def _curves(self, series: Mapping[str, tuple[Times, Array]]) -> dict[str, Curve]:
        if self._layout.has_one_site and len(series) > 1:
            raise Unreadable(0, f"it has {len(series)} sites, so its site_name must hold {{site}}")
        return {
            self._layout.renamed(site): Curve(times, values, self._clock, self._interpolation)
            for site, (times, values) in series.items()
        }

    def _read_series(self, text: str) -> dict[str, Curve] | None:
        """The file's series, or None if it is not meant to have any."""
        schedule, layout = self._schedule, self._layout
        if schedule is None or self._timeless or self._label is not None:
            return None
        if not layout.is_series and (schedule.implicit or self._is_json(text[:1000])):
            return None
        reader = SeriesText(layout, schedule)
        try:
            series = reader.read(
                list(layouts.content_lines(text, None, self._skip, self._after, self._before))
            )
        except NoSeries:
            if layout.is_series:
                raise
            return None
        if not series:
            raise Unreadable(0, f"none of its blocks {layout.block!r} is of an observed site")
        cells = reader.last_cells
        if cells and not text[-1].isspace() and cells[-1].line == text.count("\n") + 1:
            self._refuse_a_cut(cells)
        self._ends_its_lines |= text.endswith("\n")
        return self._curves(series)

    def _is_json(self, start: str) -> bool:
        return self.path.lower().endswith(".json") or _JSON.match(start) is not None

    def _read_plain(self, text: str) -> Mapping[str, float] | Array:
        """Names are matched as they are spelt, and only if that leaves some out, as the times that they may be."""
        if not (self._index and isinstance(self._index, NameIndex)):
            self._names = list(self._names)
            self._index = NameIndex(self._names)
        self._index.by_value = False
        try:
            values = self._read_text(text)
        except Unreadable as fault:
            if (matched := self._read_by_value(text)) is None:
                raise fault from None
            return matched
        if isinstance(values, Mapping) and len(values) < len(self._names):
            matched = self._read_by_value(text)
            return matched if matched and matched.keys() > values.keys() else values
        return values

    def _read_by_value(self, text: str) -> Mapping[str, float] | None:
        self._index.by_value = True
        with contextlib.suppress(Unreadable):
            if self._index.values_of_names() and isinstance(values := self._read_text(text), Mapping):
                return values
        return None

    def _read_array(self, data: bytes) -> Array:
        try:
            array = np.load(io.BytesIO(data), allow_pickle=False)
        except (ValueError, EOFError, MemoryError, SyntaxError) as error:
            raise Unreadable(0, "it is cut off or is not an .npy file of numbers", str(error)) from None
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiu":
            raise Unreadable(0, "it does not hold an array of real numbers")
        if self._column is not None:
            if not (isinstance(self._column, int) and array.ndim == 2 and self._column <= array.shape[1]):
                raise Unreadable(0, f"its array of shape {array.shape} has no column {self._column!r}")
            array = array[:, self._column - 1]
        return array.astype(float).ravel()

    def _read_text(self, text: str, *, may_uncomment: bool = True) -> Mapping[str, float] | Array:
        if not text.strip():
            raise Unreadable(1, "it is empty")
        if (plain := self._plain_numbers(text)) is not None:
            return plain

        def lines() -> Iterator[layouts.Line]:
            return layouts.content_lines(text, self._index, self._skip, self._after, self._before)

        _, first = next(lines(), (0, ""))
        headed = self._column is None and layouts.has_headings(first, "name", "value")
        if self._column is not None:
            cells = columns.column_cells(lines(), self._column, self._label, self._index)
        elif self._is_json(first):
            return self._read_json(text, next(lines(), (1, ""))[0])
        elif headed:
            cells = columns.column_cells(lines(), "value", "name", self._index)
        elif layouts.is_named(lines(), self._index):
            cells = layouts.named_cells(lines(), self._index)
        else:
            cells = layouts.bare_cells(lines())
        try:
            found = list(itertools.islice(cells, len(self._names) + 1))
        except columns.NoTable:
            if (bared := columns.uncommented(text)) == text or not may_uncomment:
                raise
            return self._read_text(bared, may_uncomment=False)
        last_line = text.count("\n") + (not text.endswith("\n"))
        values = self._values(found, last_line, named=headed)
        if found and found[-1].line == last_line and not text[-1].isspace():
            self._refuse_a_cut(found)
        self._ends_its_lines |= text.endswith("\n")
        return values

    def _plain_numbers(self, text: str) -> Array | None:
        """A short cut for the commonest large file: just the right count of numbers, between blanks."""
        whole = self._alone and self._column is None and not (self._skip or self._after or self._before)
        if not (whole and text.endswith("\n") and text.isascii() and "_" not in text and "\t" not in text):
            return None
        words = text.split(maxsplit=len(self._names))
        if len(words) != len(self._names) or words[0] in self._index:
            return None
        try:
            values = np.fromiter(map(float, words), float, len(words))
        except ValueError:
            return None
        self._ends_its_lines = True
        return values if np.isfinite(values).all() else None

    def _read_json(self, text: str, first_line: int) -> Mapping[str, float] | Array:
        text = "\n" * (first_line - 1) + text.split("\n", first_line - 1)[-1]
        most = _JSON_VALUES_EACH * len(self._names) + _JSON_OTHER_VALUES
        if (count := sum(map(text.count, ",[{"))) > most:
            raise Unreadable(
                0,
                f"its JSON has over {most:,} entries, where {len(self._names):,} values are expected",
                f"It has about {count:,}. Let the model write less, or give the file a reader function.",
            )
        cells = list(itertools.islice(layouts.json_cells(text, self._index), len(self._names) + 1))
        try:
            return self._values(cells, 0, named=text.lstrip().startswith("{"))
        except Unreadable:
            # The parser keeps no positions, so they are looked up only when one is needed.
            located = list(_with_lines(cells, text))
            return self._values(located, text.rstrip().count("\n") + 1, named=text.lstrip().startswith("{"))

    def _values(
        self, cells: list[Cell], last_line: int, *, named: bool = False
    ) -> Mapping[str, float] | Array:
        if named or self._label is not None or (cells and cells[0].name is not None):
            values: dict[str, float] = {}
            for cell in cells:
                if cell.name is None or cell.name in values:
                    hint = "If the file repeats its results, set after to a text that comes before the last."
                    raise Unreadable(cell.line, f"it gives {cell.name!r} a second time", hint)
                values[cell.name] = _number(cell, needed=self._fitted[self._index[cell.name]])
            short = self._alone and len(values) < len(self._names)
            if short and (absent := missing_names(values, self._names, self._fitted)):
                hint = "Names must match exactly. Observations without names need bare numbers or a column."
                raise Unreadable(last_line, f"it ends without a value for {absent}", "" if values else hint)
            return values
        expected = len(self._names)
        complete = self._alone and len(cells) == expected
        numbers = [_number(cell, needed=not complete or self._fitted[i]) for i, cell in enumerate(cells)]
        if len(cells) > expected:
            hint = "If it is a table, choose a column. If it has names, they must be the observations'."
            raise Unreadable(cells[expected].line, f"it has more than the {expected} values expected", hint)
        if self._alone and not complete:
            raise Unreadable(last_line, f"it ends after {len(cells)} of the {expected} values expected")
        return np.array(numbers)

    def _refuse_a_cut(self, cells: list[Cell]) -> None:
        """A number that lost its last digits is still a number. Only its lack of a line end can give it away."""
        shapes = [_shape(cell.text) for cell in cells]
        same_format = len(shapes) > 1 and len(set(shapes[:-1])) == 1 and shapes[0] is not None
        # %g and repr drop trailing zeros, so only such a zero shows that the count of digits is fixed.
        padded = any(re.search(r"\.\d+0($|[eEdD])", cell.text) for cell in cells[:-1])
        if self._ends_its_lines or (
            same_format and padded and (shapes[-1] or (0, 0)) < (shapes[0] or (0, 0))
        ):
            raise Unreadable(
                cells[-1].line,
                "it is cut off",
                f"It ends in {cells[-1].text!r}, with no line end. If it is whole, let the model end the line.",
            )


def describe(path: str) -> str:
    return "standard output" if path == STDOUT_FILE else path


def missing_names(values: Mapping[str, float], names: Sequence[str], fitted: Iterable[bool]) -> str:
    """The fitted observations that have no value, in words, or "" if there are none."""
    absent = [name for name, needed in zip(names, fitted, strict=True) if needed and name not in values]
    return f"{absent[0]!r}" + (f" and {len(absent) - 1} more" if absent[1:] else "") if absent else ""


def _number(cell: Cell, *, needed: bool | np.bool_) -> float:
    try:
        return parse_number(cell.text)
    except ValueError:
        if not needed:
            return math.nan
        what = "a value" if cell.name is None else f"the value of {cell.name!r}"
        hint = ""
        if len(re.split(r"[\s,;]+", cell.text)) > 1:
            hint = " To read one word of each line, set column and names, counting words from 1."
        elif cell.name is None and re.match(r"(?!nan|inf)[a-z]", cell.text, re.I):
            hint = (
                " If this is a name, it must be that of an observation, in the same letter case. If it is a "
                "closing remark, set before to its text."
            )
        raise Unreadable(
            cell.line, f"{what} is not a finite number", f"It reads {cell.text[:80]!r}.{hint}"
        ) from None


def _shape(text: str) -> tuple[int, int] | None:
    """The length of a number's exponent, and its count of decimals."""
    match = _FIXED_FORMAT.fullmatch(text)
    return (min(len(match[2] or ""), 3), len(match[1])) if match else None


def _with_lines(cells: list[Cell], text: str) -> Iterator[Cell]:
    """JSON's cells come in the order of the text, so each is the next occurrence of its name and value."""
    position, line = 0, 1
    for cell in cells:
        for part in (f'"{cell.name}"', cell.text) if cell.name else (cell.text,):
            if (found := text.find(part, position, position + 10_000)) >= 0:
                line += text.count("\n", position, found)
                position = found + len(part)
        yield cell._replace(line=line)
