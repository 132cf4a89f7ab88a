"""Covariances of parameters or observations: matrix files, uncertainty files, CSV and binary matrices."""

import csv
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.errors import InputError, suggestion
from deki_dist.files.text import read_text
from deki_dist.loading.pest.binary import is_binary, read_binary
from deki_dist.loading.pest.control.sections import Line, split_words
from deki_dist.loading.pest.numbers import fortran_number
from deki_dist.loading.pest.paths import Folder

_KEYWORDS = ("file", "variance_multiplier", "parameter_list_file", "first_parameter", "last_parameter")
#: A binary file can promise a block of any size in few bytes. One of this size takes 1.8 GB.
_MOST_CORRELATED = 15_000

#: Some rows, and the Cholesky factor of their correlation.
Factor = tuple[Indices, Array]


@dataclass(frozen=True)
class Block:
    """Names with their variances (n,) or covariance (n, n), in log10 for log parameters."""

    place: str
    names: list[str]
    covariance: Array


def read_covariance(path: Path, folder: Folder, parameters: Sequence[str]) -> list[Block]:
    """The blocks of a covariance. `parameters` are the control file's names, in its order."""
    if is_binary(path):
        return _read_binary(path)
    if path.suffix.lower() == ".csv":
        return [_read_csv(path)]
    lines = _lines(path)
    if lines and lines[0].text.lower().startswith("start"):
        return _read_uncertainty(path, lines, folder, parameters)
    return [_named(_read_matrix(path, lines))]


def read_group_covariance(path: Path, members: list[str]) -> list[Block]:
    """An observation group's file: bare numbers or a matrix file, in the group's order unless it has its names."""
    if is_binary(path) or path.suffix.lower() == ".csv":
        return read_covariance(path, Folder(path.parent), members)
    lines, size = _lines(path), len(members)
    words = [(line.number, line.text.replace(",", " ").split()) for line in lines]
    has_header = bool(words) and words[0][1] in ([str(size), str(size), code] for code in ("-1", "1", "2"))
    count = sum(len(row) for _, row in words)
    if any(line.text[0] == "*" for line in lines) or (has_header and count != size**2):
        block = _read_matrix(path, lines)
        if set(block.names) >= set(members):
            return [block]
        matrix = block.covariance
    else:
        matrix = np.array([value for line, row in words for value in _numbers(path, line, row)])
        matrix = matrix.reshape(size, size) if count == size**2 else np.empty(0)
    if len(matrix) != size:
        raise InputError(f"{path}: the group has {size} members, so its covariance must be {size} × {size}.")
    return [Block(str(path), members, matrix)]


def apply_covariance(
    blocks: list[Block], index: Mapping[str, int], wanted: Mask, sd: Array, first: Mask | None = None
) -> list[Factor]:
    """Put the standard deviations of the `wanted` rows into `sd`, and return their correlations.

    The rows that `first` marks lead their factor.
    """
    factors, seen = [], set()
    for block in blocks:
        for name in block.names:
            if name in seen:
                raise InputError(f"{block.place}: {name!r} is given an uncertainty twice.")
            seen.add(name)
        kept = [at for at, name in enumerate(block.names) if name in index and wanted[index[name]]]
        if first is not None:
            kept.sort(key=lambda at: not first[index[block.names[at]]])
        rows = np.array([index[block.names[at]] for at in kept], dtype=np.intp)
        is_full = block.covariance.ndim == 2
        variances = (block.covariance.diagonal() if is_full else block.covariance)[kept]
        if (bad := ~(np.isfinite(variances) & (variances > 0))).any():
            name = block.names[kept[int(np.argmax(bad))]]
            raise InputError(f"{block.place}: the variance of {name!r} must be finite and above zero.")
        sd[rows] = np.sqrt(variances)
        if is_full and np.count_nonzero(matrix := block.covariance[np.ix_(kept, kept)]) > len(kept):
            with np.errstate(all="ignore"):
                factors.append((rows, _cholesky(matrix / sd[rows] / sd[rows, None], block.place)))
    return factors


def _cholesky(correlation: Array, place: str) -> Array:
    if not np.abs(correlation - correlation.T).max() <= 1e-4:
        raise InputError(f"{place}: the covariance matrix is not symmetric.")
    correlation = (correlation + correlation.T) / 2
    # A smooth field's covariance is singular to within the digits that a file holds.
    for nugget in (0, 1e-10, 1e-8, 1e-6, 1e-4):
        try:
            factor = np.linalg.cholesky((1 - nugget) * correlation + nugget * np.eye(len(correlation)))
            return np.asarray(factor, dtype=float)
        except np.linalg.LinAlgError:
            continue
    raise InputError(f"{place}: the matrix is not positive definite, so it is no covariance.")


def _read_binary(path: Path) -> list[Block]:
    """Each set of names that are correlated among themselves is a block, so the whole is never made dense."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    read = read_binary(path)
    if sorted(read.rows) != sorted(read.columns):
        raise InputError(
            f"{path}: a covariance has the same names for its rows and its columns, but this has not."
        )
    position = {name: at for at, name in enumerate(read.columns)}
    if len(position) < len(read.columns):
        raise InputError(
            f"{path}: {Counter(read.columns).most_common(1)[0][0]!r} stands there twice. The classic form cuts "
            "names short: write the file with pyemu's to_coo."
        )
    matrix = csr_array(read.values)[:, [position[name] for name in read.rows]]
    matrix.eliminate_zeros()
    _, labels = connected_components(matrix, directed=False)
    sizes, names = np.bincount(labels), np.array(read.rows, dtype=object)
    if (sizes.astype(float) ** 2).sum() > 2 * _MOST_CORRELATED**2 or sizes.max() > _MOST_CORRELATED:
        raise InputError(
            f"{path} correlates up to {sizes.max():,} names with each other, but the limit is two blocks of "
            f"{_MOST_CORRELATED:,}, or as many entries in smaller ones. Give a prior of this size as ies_par_en."
        )
    alone = sizes[labels] == 1
    blocks = [Block(str(path), names[alone].tolist(), matrix.diagonal()[alone])]
    for rows in np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1]):
        if rows.size > 1:
            blocks.append(Block(str(path), names[rows].tolist(), matrix[rows][:, rows].toarray()))
    return blocks


def _lines(path: Path) -> list[Line]:
    lines = (Line(number, text.strip()) for number, text in enumerate(read_text(path).split("\n"), start=1))
    return [line for line in lines if line.text and line.text[0] != "#"]


def _numbers(path: Path, line: int, words: Sequence[str]) -> list[float]:
    try:
        return [fortran_number(word) for word in words]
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
            blocks += _matrix_blocks(path, place, entries, folder, parameters)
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


def _matrix_blocks(
    path: Path, place: str, entries: list[tuple[int, str, str]], folder: Folder, parameters: Sequence[str]
) -> list[Block]:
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

    if is_binary(file := find(given["file"])):
        if given.keys() - {"file", "variance_multiplier"}:
            raise InputError(
                f"{place}: a binary matrix has its own names. Keep only file and variance_multiplier."
            )
        with np.errstate(over="ignore"):
            return [
                Block(part.place, part.names, multiplier * part.covariance) for part in _read_binary(file)
            ]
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
        return [_named(Block(str(file), names, multiplier * matrix.covariance))]
