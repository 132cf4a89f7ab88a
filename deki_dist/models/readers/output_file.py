"""The output files that come built in, and how their values are put in the observations' order."""

import copy
import inspect
import io
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from deki_dist.arrays import Array, digest
from deki_dist.checks import real_array, whole_number
from deki_dist.errors import InputError, SimulatorError
from deki_dist.files.netcdf import is_netcdf
from deki_dist.files.text import decode, plain_lines
from deki_dist.models.exchange import Noted, OutputFile
from deki_dist.models.model_folder import relative_path
from deki_dist.models.python_code.reference import Reference
from deki_dist.models.readers import eclipse_files, layouts
from deki_dist.models.readers.eclipse import read_summary
from deki_dist.models.readers.layouts import Unreadable
from deki_dist.models.readers.netcdf import read_netcdf
from deki_dist.models.readers.plain_text import PlainText
from deki_dist.models.readers.series_layout import NoSeries, SeriesLayout
from deki_dist.models.readers.series_text import SeriesText
from deki_dist.notes import Notes
from deki_dist.problem.observations.quantity import PLAIN, Quantity
from deki_dist.problem.observations.returned import curves_of, has_curves
from deki_dist.problem.observations.schedule import Curve, Schedule, check_interpolation
from deki_dist.problem.simulator import ProblemLayout
from deki_dist.times.clock import Clock

#: The name by which standard output is given as an output, and the file in which a run's is collected.
STDOUT, STDOUT_FILE = "stdout", "deki-stdout.txt"
MAX_OUTPUT_BYTES = 256 * 2**20
_CONTROL = re.compile(r"[\0-\x08\x0e-\x1a\x1c-\x1f]")
_BINARY = 'Give it a function from its path to its values, as with reader = "read.py:read".'
_NO_RESFO = "Install the extra `eclipse`, or run `pip install resfo`."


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
    `day_first` settles dates such as 01/02/2024. `unit`, `aggregate`, `period` and `stamp` say what the file's values
    are, as those of `Problem` do for the observations, and `aggregate` may also be "cumulative". `missing` lists its
    no-data codes. The remaining arguments override those of `Problem`.

    A file such as CASE.UNSMRY or CASE.SMSPEC is an Eclipse-style summary, whose sites are keys such as WBHP:PROD.
    `variable` picks one key for a site of another name.
    """

    # Defaults for outputs that were pickled before there were series.
    _layout, _clock, _timeless = SeriesLayout(), Clock(), False
    _interpolation: str | None = None
    _schedule: Schedule | None = None
    _quantity = PLAIN
    _missing: tuple[float, ...] = ()
    _is_summary = False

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
        unit: str | None = None,
        aggregate: str | None = None,
        period: Any = None,
        stamp: str | None = None,
        missing: ArrayLike = (),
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
        self._quantity = Quantity.of(unit, aggregate, period, stamp)
        self._missing = tuple(real_array("missing", missing).ravel().tolist())
        self._column, self._label, self._reader = column, names, reader
        self._skip, self._after, self._before = skip, after, before
        self._names: Sequence[str] = ()
        self._fitted = np.ones(0, dtype=bool)
        self._alone = True
        if reader is None and eclipse_files.is_summary(self.path):
            of_text = {"column": column, "skip": skip or None, "after": after, "before": before, "time": time}
            of_text |= {"site": site, "block": block}
            # With the keys of a text, a formatted summary is read as any other text.
            is_text = eclipse_files.is_formatted(self.path) and any(
                key is not None for key in of_text.values()
            )
            self._is_summary = not is_text
            if self._is_summary:
                self._check_summary(of_text | {"aggregate": aggregate, "period": period, "stamp": stamp})

    def _check_summary(self, unfit: Mapping[str, Any]) -> None:
        if given := [key for key, value in unfit.items() if value is not None]:
            raise InputError(
                f"The output {self.path} is a summary file, which says itself what it holds, so it takes no "
                f"{given[0]}. Name each observed site by its key, as WBHP:PROD."
            )
        if self._layout.has_one_site and not self._layout.variable:
            raise InputError(
                f"The output {self.path} has many series, so say which is {self._layout.site_name!r}, as with "
                'variable = "WBHP:PROD".'
            )

    @cached_property
    def _plain(self) -> PlainText:
        part = (self._column, self._label, self._skip, self._after, self._before)
        return PlainText(self.path, *part, self._names, self._fitted, self._alone)

    @property
    def _stated(self) -> str:
        return (
            ""
            if self._quantity == PLAIN and not self._missing
            else f"{astuple(self._quantity)} {self._missing}"
        )

    def __getstate__(self) -> dict[str, Any]:
        """Each copy makes its own reader."""
        return {name: value for name, value in vars(self).items() if name != "_plain"}

    def for_problem(self, problem: ProblemLayout) -> "Output":
        bound = copy.copy(self)
        bound._names, bound._fitted = problem.observation_names, problem.fitted
        schedule = getattr(problem, "schedule", None)
        if self._is_summary and not eclipse_files.has_resfo():
            raise InputError(f"The output {self.path} is a summary file, which needs resfo. {_NO_RESFO}")
        if schedule is None and (
            self._layout.is_series or self._layout.variable or self._stated or self._is_summary
        ):
            raise InputError(
                f"The output {describe(self.path)} is read as a time series, but the observations have no times. "
                "Give their table a column time."
            )
        bound._schedule = schedule
        return bound

    def for_worker(self, folder: Path) -> "Output":
        if self._is_summary and not eclipse_files.has_resfo():
            raise SimulatorError(f"{self.path} needs resfo, which this worker's Python lacks\n{_NO_RESFO}")
        own = copy.copy(self)
        if isinstance(self._reader, Reference):
            own._reader = self._reader.moved_to(folder).checked()
        return own

    def among_others(self) -> "Output":
        """A copy for a run with several outputs, where a bare number's observation is not known from its file."""
        shared = copy.copy(self)
        shared._alone = False
        return shared

    def advice_if_absent(self) -> str:
        if not self._is_summary:
            return ""
        return (
            "OPM Flow writes a summary under the deck's name in capitals. It is CASE.UNSMRY only if the deck has "
            "UNIFOUT, whereas CASE.SMSPEC is read either way. With FMTOUT, they are CASE.FUNSMRY and CASE.FSMSPEC."
        )

    def companion_patterns(self) -> list[str]:
        return eclipse_files.patterns(self.path) if self._is_summary else []

    def companions(self, file: Path) -> list[Path]:
        return [other for other in eclipse_files.files_of(file) if other != file] if self._is_summary else []

    def fingerprint(self) -> str:
        reader = str(self._reader) if isinstance(self._reader, Reference) else self._reader is not None
        series = (replace(self._layout, column=None), self._clock, self._interpolation, self._timeless)
        is_plain = series == (SeriesLayout(), Clock(), None, False)
        return digest(
            repr((self._column, self._label, self._skip, self._after, reader))
            + (self._before or "")
            + self._stated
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
            if self._is_summary and self._schedule:
                return self._read_summary(file, self._schedule)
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
            try:
                return self._read_series(text) or self._read_plain(text)
            except Unreadable:
                if len(_CONTROL.findall(text[:4096].rstrip("\0"))) > max(min(len(text), 4096) / 50, 1):
                    raise Unreadable(0, "it is not text", _BINARY) from None
                raise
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
        series = {site: part for site, part in given.items() if isinstance(part, Curve)}
        return {name: part for name, part in given.items() if name not in series} | self._curves(series)

    def _curves(self, series: Mapping[str, Curve]) -> dict[str, Curve]:
        if self._layout.has_one_site and len(series) > 1:
            raise Unreadable(0, f"it has {len(series)} sites, so its site_name must hold {{site}}")
        return {
            self._layout.renamed(site): replace(
                self._as_stated(curve), clock=self._clock, interpolation=self._interpolation
            )
            for site, curve in series.items()
        }

    def _as_stated(self, curve: Curve) -> Curve:
        values = (
            np.where(np.isin(curve.values, self._missing), np.nan, curve.values)
            if self._missing
            else curve.values
        )
        return Curve(
            curve.times, values, curve.clock, curve.interpolation, self._quantity.over(curve.quantity)
        )

    def _read_summary(self, file: Path, schedule: Schedule) -> Noted:
        notes = Notes()
        series = read_summary(
            file,
            self._layout,
            schedule,
            notes,
            clock=self._clock,
            interpolation=self._interpolation,
            alone=self._alone,
        )
        return Noted({site: self._as_stated(curve) for site, curve in series.items()}, notes)

    def _read_series(self, text: str) -> dict[str, Curve] | None:
        """The file's series, or None if it is not meant to have any."""
        schedule, layout = self._schedule, self._layout
        if schedule is None or self._timeless or self._label is not None:
            return None
        if not (layout.is_series or self._stated) and (schedule.implicit or self._plain.is_json(text[:1000])):
            return None
        reader = SeriesText(layout, schedule)
        try:
            series = reader.read(
                list(layouts.content_lines(text, None, self._skip, self._after, self._before))
            )
        except NoSeries:
            if layout.is_series or self._stated:
                raise
            return None
        if not series:
            raise Unreadable(0, f"none of its blocks {layout.block!r} is of an observed site")
        cells = reader.last_cells
        if cells and not text[-1].isspace() and cells[-1].line == text.count("\n") + 1:
            self._plain.refuse_a_cut(cells)
        self._plain.ends_its_lines |= text.endswith("\n")
        return self._curves(series)

    def _read_plain(self, text: str) -> Mapping[str, float] | Array:
        try:
            return self._plain.read(text)
        except Unreadable as fault:
            if self._schedule and not (self._schedule.implicit or self._timeless or self._label):
                fault.detail = (
                    f"No column of times was found. If there is one, set time to it. {fault.detail}"
                )
            raise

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


def describe(path: str) -> str:
    return "standard output" if path == STDOUT_FILE else path
