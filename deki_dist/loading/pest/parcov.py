"""The text forms of `parcov`: matrix files, uncertainty files and CSV matrices."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError, suggestion
from deki_dist.files.text import parse_number, read_text
from deki_dist.loading.pest.paths import Folder
from deki_dist.loading.pest.sections import Line, split_words

_KEYWORDS = ("file", "variance_multiplier", "parameter_list_file", "first_parameter", "last_parameter")


@dataclass(frozen=True)
class Block:
    """Parameters with their variances (n,) or covariance (n, n), in log10 for log parameters."""

    place: str
    names: list[str]
    covariance: Array


def read_covariance(path: Path, folder: Folder, parameters: Sequence[str]) -> list[Block]:
    """The blocks of a covariance. `parameters` are the control file's, in its order."""
    if path.suffix.lower() == ".csv":
        return [_read_csv(path)]
    lines = _lines(path)
    if lines and lines[0].text.lower().startswith("start"):
        return _read_uncertainty(path, lines, folder, parameters)
    return [_named(_read_matrix(path, lines))]


def _lines(path: Path) -> list[Line]:
    if path.suffix.lower() in (".jcb", ".jco", ".bin"):
        raise InputError(
            f"{path}: a binary parcov is not supported. Write it as text, for example with "
            "pyemu.Cov.from_binary(...).to_ascii('prior.cov')."
        )
    lines = (Line(number, text.strip()) for number, text in enumerate(read_text(path).split("\n"), start=1))
    return [line for line in lines if line.text and line.text[0] != "#"]


def _numbers(path: Path, line: int, words: Sequence[str]) -> list[float]:
    try:
        return [parse_number(word) for word in words]
    except ValueError as error:
        raise InputError(f"{path}, line {line}: expected numbers: {error}.") from None


def _read_matrix(path: Path, lines: list[Line]) -> Block:
    header = lines[0].words()[:3] if lines else []
    if not (
        len(header) == 3
        and header[0] == header[1]
        and header[0].isdecimal()
        and len(header[0]) < 10
        and header[2] in ("-1", "1", "2")
    ):
        raise InputError(
            f"{path}: a covariance matrix begins with its size twice and a code, as in '5 5 1' (or '5 5 -1' "
            f"for a diagonal), but got {' '.join(header)[:60]!r}."
        )
    size = int(header[0])
    values: list[float] = []
    lists: list[list[str]] = []
    for line in lines[1:]:
        if line.text[0] == "*":
            lists.append([])
        elif lists:
            lists[-1].append(line.text.split()[0].lower())
        else:
            values += _numbers(path, line.number, line.text.replace(",", " ").split())
    shape = (size,) if header[2] == "-1" else (size, size)
    if len(values) != size ** len(shape):
        raise InputError(f"{path}: the first line promises {size ** len(shape)} numbers, not {len(values)}.")
    if not lists:
        return Block(str(path), [], np.reshape(values, shape))
    return _aligned(path, lists[0], lists[-1], np.reshape(values, shape))


def _read_csv(path: Path) -> Block:
    try:
        rows = [(number, row) for number, row in enumerate(csv.reader(read_text(path).split("\n")), 1) if row]
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file: {error}.") from None
    if len(rows) < 2 or any(len(row) != len(rows) for _, row in rows):
        raise InputError(
            f"{path}: expected a square matrix with commas, and names in the first row and column."
        )
    matrix = np.array([_numbers(path, number, row[1:]) for number, row in rows[1:]])
    columns = [name.strip().lower() for name in rows[0][1][1:]]
    return _aligned(path, [row[0].strip().lower() for _, row in rows[1:]], columns, matrix)


def _aligned(path: Path, rows: list[str], columns: list[str], matrix: Array) -> Block:
    """The matrix with its columns in the order of its rows."""
    if len(rows) != len(matrix) or sorted(rows) != sorted(columns):
        raise InputError(f"{path}: expected the same {len(matrix)} names for the rows and for the columns.")
    if rows != columns and matrix.ndim == 2:
        position = {name: at for at, name in enumerate(columns)}
        matrix = matrix[:, [position[name] for name in rows]]
    return Block(str(path), rows, matrix)


def _named(block: Block) -> Block:
    if len(block.names) != len(block.covariance):
        raise InputError(
            f"{block.place}: the matrix has {len(block.covariance)} rows but {len(block.names)} names. List "
            "one for each row, as under '* row and column names'."
        )
    return block


def _read_uncertainty(
    path: Path, lines: list[Line], folder: Folder, parameters: Sequence[str]
) -> list[Block]:
    blocks = []
    rest = iter(lines)
    for start in rest:
        place, kind = f"{path}, line {start.number}", " ".join(start.words()).lower()
        if kind not in ("start standard_deviation", "start covariance_matrix"):
            raise InputError(
                f"{place}: {start.text[:60]!r} is not supported. A block begins with START STANDARD_DEVIATION "
                "or START COVARIANCE_MATRIX."
            )
        entries = []
        for line in rest:
            words = split_words(line.text.replace("“", '"').replace("”", '"'))
            if " ".join(words).lower() == kind.replace("start", "end", 1):
                break
            if len(words) != 2:
                raise InputError(
                    f"{path}, line {line.number}: expected a name and a value, or the block's END."
                )
            entries.append((line.number, words[0].lower(), words[1]))
        else:
            raise InputError(f"{place}: the block has no END line.")
        if kind.endswith("deviation"):
            blocks.append(_deviations(path, place, entries))
        else:
            blocks.append(_matrix_block(path, place, entries, folder, parameters))
    return blocks


def _deviations(path: Path, place: str, entries: list[tuple[int, str, str]]) -> Block:
    multiplier, names, deviations = 1.0, [], []
    for line, name, word in entries:
        (value,) = _numbers(path, line, [word])
        if value < 0:
            raise InputError(f"{path}, line {line}: the value of {name!r} must not be negative.")
        if name == "std_multiplier":
            multiplier = value
        else:
            names.append(name)
            deviations.append(value)
    with np.errstate(over="ignore"):
        return Block(place, names, np.square(multiplier * np.array(deviations)))


def _matrix_block(
    path: Path, place: str, entries: list[tuple[int, str, str]], folder: Folder, parameters: Sequence[str]
) -> Block:
    given, multiplier = {}, 1.0
    for line, key, word in entries:
        if key not in _KEYWORDS:
            raise InputError(
                f"{path}, line {line}: {key[:60]!r} is no keyword. {suggestion(key[:60], _KEYWORDS)}"
            )
        if key == "variance_multiplier":
            (multiplier,) = _numbers(path, line, [word])
        given[key] = word
    if "file" not in given:
        raise InputError(f"{place}: the block needs a line such as: file prior.cov")

    def find(name: str) -> Path:
        try:
            return folder.existing(name, place)
        except InputError:
            return Folder(path.parent).existing(name, place)

    file = find(given["file"])
    matrix = _read_matrix(file, _lines(file))
    names = matrix.names
    if "parameter_list_file" in given:
        names = [line.text.split()[0].lower() for line in _lines(find(given["parameter_list_file"]))]
    elif "first_parameter" in given or "last_parameter" in given:
        ends = [given.get(key, "").lower() for key in ("first_parameter", "last_parameter")]
        if not all(end in parameters for end in ends):
            raise InputError(f"{place}: first_parameter and last_parameter must both name a parameter.")
        names = list(parameters[parameters.index(ends[0]) : parameters.index(ends[1]) + 1])
    with np.errstate(over="ignore"):
        return _named(Block(str(file), names, multiplier * matrix.covariance))
