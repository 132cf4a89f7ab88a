"""The keys of a problem file. Each field's description says what it takes, and serves as its error message."""

import datetime
import re
import tomllib
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from deki_dist.errors import InputError, suggestion
from deki_dist.files.text import read_text

MAX_PROBLEM_BYTES = 16 * 2**20
#: Python's TOML parser takes time quadratic in the parts of a dotted key. No key of ours has more than four.
MAX_KEY_PARTS = 32
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"(?:^|[\[{{,])(?:{_KEY_PART}\.){{{MAX_KEY_PARTS}}}", re.M)

Level = float | Literal["estimate"]
Numbers = float | list[Any] | str | None
_OR_BY_SITE = ", or a table of one for each site"
_NUMBERS = "a number, a list of numbers or the name of a file of numbers"


def _key(takes: str, default: Any = None) -> Any:
    return Field(default, description=takes)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)

    @classmethod
    def read(cls, given: Any, where: str) -> Self:
        """Validate one table of the file, which `where` names."""
        if not isinstance(given, dict):
            raise InputError(f"{where} must be a table with the keys {', '.join(cls.model_fields)}.")
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        key = str(first["loc"][0])
        if first["type"] == "extra_forbidden":
            raise InputError(f"{where} has the unknown key {key!r}. {_remedy(key, cls)}")
        takes = cls.model_fields[key].description
        if first["type"] == "missing":
            raise InputError(f"{where} needs {key}: {takes}.")
        raise InputError(f"{key} in {where} must be {takes}, but is {given[key]!r:.80}.")


class ProblemFile(Section):
    constraints: list[str] | str = _key('a list of texts, as ["top <= base"]', [])
    parameters: str | dict[str, Any] = _key("the name of a table's file, or a [parameters] table", ...)
    observations: str | list[Any] | dict[str, Any] = _key(
        "the name of a table's file, or an [observations] table", ...
    )
    simulator: dict[str, Any] = _key("a [simulator] table with command or python", ...)
    coarse: dict[str, Any] | None = _key("a [coarse] table, with the keys of [simulator]")
    run: dict[str, Any] = _key("a [run] table", {})
    report: dict[str, Any] = _key("a [report] table", {})


class ScenarioFile(Section):
    constraints: list[str] | str = _key('a list of texts, as ["top <= base"]', [])
    parameters: str | dict[str, Any] | None = _key("the name of a table's file, or a [parameters] table")
    observations: str | list[Any] | dict[str, Any] | None = _key(
        "the name of a table's file, or an [observations] table"
    )
    simulator: dict[str, Any] = _key("a [simulator] table with command or python", ...)
    coarse: dict[str, Any] | None = _key("a [coarse] table, with the keys of [simulator]")
    run: dict[str, Any] = _key("a [run] table", {})
    report: dict[str, Any] = _key("a [report] table", {})


class TableSection(Section):
    file: str | None = _key("the name of a CSV, TSV or xlsx file")
    sheet: str | None = _key("the title of a sheet")
    decimal: Literal[".", ","] | None = _key('"." or ","')
    encoding: str | None = _key('the name of an encoding, as "cp1251"')
    columns: dict[str, str] | None = _key('a table of the file\'s own headings, as { name = "Well" }')


class ClockSection(Section):
    """How the times in a file are to be read."""

    day_first: bool | None = _key("true or false")
    start_date: datetime.date | datetime.datetime | str | None = _key("a date, as 2024-03-01 06:00:00")
    time_unit: str | None = _key('a unit, as "s", "min", "h" or "d"')
    time_zone: str | None = _key('a zone, as "UTC", "+01:00" or "Europe/Paris"')


class ObservationFileSection(TableSection, ClockSection):
    """The keys that each of several files can have for itself."""

    site: str | None = _key("the name of the site, for a table that names none")
    group: str | None = _key("the name of a group")
    use: Literal["fit", "validate", "forecast"] | None = _key('"fit", "validate" or "forecast"')
    missing: float | str | list[float | str] = _key("a list of no-data codes, as [-9999]", [])
    unit: str | dict[str, str] | None = _key(f'a unit, as "m3/s"{_OR_BY_SITE}')
    aggregate: str | dict[str, str] | None = _key(f'"mean", "total" or "instant"{_OR_BY_SITE}')
    period: float | str | dict[str, float | str] | None = _key(f'a length of time, as "1 d"{_OR_BY_SITE}')
    stamp: str | dict[str, str] | None = _key(f'"start", "middle" or "end"{_OR_BY_SITE}')
    after_end: float | str | dict[str, float | str] | None = _key(f'"hold" or a number{_OR_BY_SITE}')
    sd: Level | list[Any] | dict[str, Level] | None = _key(
        'a number, "estimate", a list of one for each observation, or a table of one for each group'
    )
    relative_sd: Level | list[Any] | dict[str, Level] | None = _key(
        'a share of the value, as 0.05, or "estimate", or a list or a table of such'
    )


class ObservationsSection(ObservationFileSection):
    files: list[str | dict[str, Any]] | None = _key("a list of file names, or of tables with file")
    values: list[Any] | dict[str, float] | None = _key("a list of numbers, or a table of names and numbers")
    forecasts: list[str] = _key('a list of the names of outputs, as ["peak flow"]', [])
    covariance: str | list[Any] | None = _key("a matrix, or the name of its file")
    correlation_time: float | str | dict[str, float | str] | None = _key(
        '"estimate", a number or a duration, as "3 d", or a table of one for each group'
    )
    outliers: bool | dict[str, bool] = _key("true or false, or a table of one for each group", False)
    log: bool | float | dict[str, bool | float] = _key(
        "true, false or an offset, or a table of one for each group", False
    )
    validate_after: datetime.date | datetime.datetime | float | str | None = _key("a date or a number")
    interpolation: Literal["linear", "step"] = _key('"linear" or "step"', "linear")


class ParameterSection(Section):
    mean: Numbers = _key(_NUMBERS)
    sd: Numbers = _key(_NUMBERS)
    lower: Numbers = _key(_NUMBERS)
    upper: Numbers = _key(_NUMBERS)
    log: bool = _key("true or false", False)
    fixed: bool = _key("true or false", False)
    shape: int | list[int] | None = _key("a whole number or a list of them")
    length: float | list[float] | None = _key("a correlation length, or one for each axis")
    spacing: float | list[float] | None = _key("a cell size, or one for each axis")
    kernel: str | None = _key("the name of a correlation function")
    covariance: str | list[Any] | None = _key("a matrix, or the name of its file")
    names: list[str] | None = _key("a list of names")
    samples: str | list[Any] | None = _key("a row of numbers for each member, or the name of their file")


class SimulatorSection(Section):
    command: str | list[Any] | None = _key("a line for the shell, or a list of a program and its arguments")
    steps: list[Any] | None = _key("a list of commands")
    python: str | None = _key('a file and a name in it, as "model.py:forward"')
    folder: str = _key("the name of the model's folder", ".")
    outputs: str | list[str | dict[str, Any]] | None = _key("a list of file names, or of tables with file")
    templates: list[str | dict[str, Any]] = _key('a list, as [{ template = "in.tpl", file = "in.txt" }]', [])
    parameters_file: str | Literal[False] = _key("a file name, or false for none", "parameters.json")
    link: str | list[str] = _key("a list of file names or patterns", [])
    exclude: str | list[str] = _key("a list of file names or patterns", [])
    env: dict[str, str | int | float] = _key("a table of environment variables", {})
    timeout: float | None = _key("a number of seconds")
    cores: int = _key("a whole number", 1)
    ranks: int = _key("a whole number", 1)
    gpus: int = _key("a whole number", 0)
    memory: str | None = _key('a size with its unit, as "4 GB"')


class TemplateSection(Section):
    template: str = _key("the name of the file with the placeholders", ...)
    file: str = _key("the name under which the command reads it", ...)


class OutputSection(ClockSection):
    file: str = _key('the name of a file that the command writes, or "stdout"', ...)
    column: int | str | None = _key("a heading, or a column's number counted from 1")
    names: int | str | None = _key("a heading, or a column's number counted from 1")
    skip: int = _key("a number of lines", 0)
    after: str | None = _key("a text in the file")
    before: str | None = _key("a text in the file")
    reader: str | None = _key('a file and a function in it, as "read.py:read"')
    time: int | str | Literal[False] | None = _key("a heading, a column's number counted from 1, or false")
    site: int | str | None = _key("a heading, or a column's number counted from 1")
    block: str | None = _key('the line above each site\'s table, as "Node {site}"')
    site_name: str | None = _key('the observed site\'s name, as "weir" or "{site} depth"')
    variable: str | None = _key("the name of a NetCDF variable")
    interpolation: Literal["linear", "step"] | None = _key('"linear" or "step"')
    unit: str | None = _key('a unit, as "m3/s"')
    aggregate: str | None = _key('"mean", "total", "cumulative" or "instant"')
    period: float | str | None = _key('a length of time, as "1 d"')
    stamp: str | None = _key('"start", "middle" or "end"')
    missing: float | list[float] = _key("a list of no-data codes, as [-9999]", [])
    instructions: str | None = _key("the name of an instruction file")


class ReportSection(Section):
    truth: str | list[Any] | dict[str, Any] | None = _key("the true parameters: a file, a list or a table")
    fields: dict[str, str] = _key('a table of titles and functions, as { head = "model.py:image" }', {})


def read_problem_file(path: Path) -> ProblemFile:
    return ProblemFile.read(read_document(path), str(path))


def read_document(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_PROBLEM_BYTES)
    if long := _LONG_KEY.search(text):
        line = text.count("\n", 0, long.start()) + 1
        raise InputError(
            f"{path}, line {line}: a key has more than {MAX_KEY_PARTS} dotted parts, which is the limit."
        )
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if "\\" in str(error) or "hex value" in str(error):
            hint = " In a path, write / instead of \\."
        elif re.search(r"[=\[,]\s*[+-]?(\.\d|\d+\.(?!\d))", text):
            hint = " A number needs a digit on each side of its point, as 0.5 or 2.0."
        elif any(quote in text for quote in "“”‘’"):
            hint = " It has curly quotes, which must be straight ones."
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} is nested too deeply, or has too long a number.") from None
    if "observations" not in document:
        for title, table in document.items():
            if isinstance(table, dict) and isinstance(table.get("observations"), str):
                raise InputError(
                    f"{path}: observations stands under [{title}]. Move it above the first table."
                )
    for title, table in list(document.items()):  # TOML puts a key into the table whose heading it follows
        if isinstance(table, dict) and isinstance(table.get("constraints"), list | str):
            if title != "parameters" or "constraints" in document:
                raise InputError(
                    f"{path}: constraints stands under [{title}]. Give one list, above the first table."
                )
            document["constraints"] = table.pop("constraints")
    return document


def _remedy(key: str, section: type[Section]) -> str:
    if section is ProblemFile and key in SimulatorSection.model_fields:
        return "It belongs under [simulator]."
    if section is ProblemFile and key in ObservationsSection.model_fields:
        return 'It belongs under [observations] or [parameters], beside file = "table.csv".'
    if section is SimulatorSection and key in ("cost", "coarse_cost", "max_runs", "max_coarse_runs"):
        return "Costs and budgets belong under [run], as coarse_cost, max_runs and max_coarse_runs."
    return suggestion(key.lower(), section.model_fields)
