"""The prior's spread and correlations from `ies_par_en`. Its centre stays the control file's starting values."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from deki_dist.arrays import Array, Indices, Mask, digest
from deki_dist.errors import InputError
from deki_dist.files.members import read_members
from deki_dist.loading.pest.binary import is_binary, read_binary
from deki_dist.loading.pest.control.sections import ControlFile
from deki_dist.loading.pest.control.settings import Settings
from deki_dist.loading.pest.prior import Sampled
from deki_dist.problem.priors.prior import HUGE
from deki_dist.problem.priors.sample_correlation import FEWEST_MEMBERS, SampleCorrelation, varying

#: A sparse binary file can promise any size in few bytes.
_MOST_NUMBERS = 3 * 10**8
#: The members' mean is remarked on if it lies this many sds from the start, beyond three standard errors.
_OFF_CENTRE = 1.0


def apply_ensemble(
    control: ControlFile,
    settings: Settings,
    index: Mapping[str, int],
    adjustable: Mask,
    is_log: Mask,
    start: Array,
    sd: Array,
) -> Sampled | None:
    """Fill in `sd` where it is NaN and the members vary, and return those parameters' correlation."""
    if (option := settings.ensemble) is None:
        return None
    remark, names, wanted = settings.remarks.append, list(index), adjustable & np.isnan(sd)
    if not wanted.any():
        settings.bulky.append(control.folder.path / control.folder.spelling(option.value))
        remark(f"{option.key} is passed over, since parcov gives the whole prior.")
        return None
    try:
        settings.bulky.append(path := control.folder.existing(option.value, control.place(option.line)))
    except InputError:
        if not any(each.key.startswith("glm_") for each in control.options):
            raise
        remark(f"{option.key} names a file that is missing, and is passed over as pestpp-glm does.")
        settings.ensemble = None
        return None
    rows, values = members_of(path, index, "parameters")
    varies = varying(values)
    if (still := varies & ~adjustable[rows]).any():
        remark(
            f"{still.sum():,} fixed or tied parameter(s) vary in {path.name}, as {names[rows[still.argmax()]]!r}. "
            "Here they follow the control file."
        )
    rows, values = rows[varies & wanted[rows]], values[:, varies & wanted[rows]]
    wanted[rows] = False
    if wanted.any():
        remark(
            f"{wanted.sum():,} adjustable parameter(s) are missing from {path.name} or do not vary there, as "
            f"{names[int(wanted.argmax())]!r}. Their prior comes from their standard_deviation or bounds."
        )
    if not rows.size:
        return None
    logs, members, centre = is_log[rows], digest(rows.astype(float), values), start[rows]
    if (bad := logs & (values.min(axis=0) <= 0)).any():
        raise InputError(
            f"{path}: {names[rows[bad.argmax()]]!r} is log-transformed, but a member has "
            f"{values[:, bad.argmax()].min():g}. An ensemble holds the values themselves, not their logarithms."
        )
    values[:, logs], centre[logs] = np.log10(values[:, logs]), np.log10(centre[logs])
    sd[rows] = values.std(axis=0, ddof=1)
    try:
        correlation = SampleCorrelation(values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    remark(f"{path.name} gives the prior, around the starting values. {correlation.account()}")
    if (
        far := np.abs(values.mean(axis=0) - centre) > sd[rows] * (_OFF_CENTRE + 3 / len(values) ** 0.5)
    ).any():
        remark(
            f"{far.sum():,} parameter(s) start far from their mean in {path.name}, as {names[rows[far.argmax()]]!r}. "
            "To centre the prior there, put the mean into PARVAL1."
        )
    return Sampled(rows, correlation, members)


def members_of(path: Path, index: Mapping[str, int], kind: str) -> tuple[Indices, Array]:
    """Those of this `kind` that the file has, in the control file's order, and their (members, names) values."""
    if is_binary(path):
        matrix = read_binary(path)
        if len(matrix.rows) * len(matrix.columns) > _MOST_NUMBERS:
            raise InputError(
                f"{path} holds more than {_MOST_NUMBERS:,} numbers, which is the limit. Use fewer members."
            )
        labels, names = matrix.rows, matrix.columns
        values = matrix.values if isinstance(matrix.values, np.ndarray) else matrix.values.toarray()
        if index.keys().isdisjoint(names):
            labels, names, values = names, labels, values.T
    else:
        table = read_members(path, index)
        labels, names = ([name.lower() for name in part or ()] for part in (table.labels, table.names))
        values = table.values
    found = sorted((index[name], column) for column, name in enumerate(names) if name in index)
    if not found:
        raise InputError(f"{path} names none of the {kind}. Give it their names in its first row.")
    rows, columns = np.array(found).T
    if (twice := np.diff(rows) == 0).any():
        raise InputError(f"{path}: {names[columns[twice.argmax()]]!r} stands there twice. Remove one.")
    # PEST++ calls the starting values "base". They are no draw.
    values = values[np.ix_([row for row in range(len(values)) if labels[row : row + 1] != ["base"]], columns)]
    if len(values) < FEWEST_MEMBERS:
        raise InputError(
            f"{path} has {len(values)} member(s), but a spread takes at least {FEWEST_MEMBERS}. Give more, or remove "
            "the option."
        )
    if (bad := ~(np.abs(values) <= HUGE).all(axis=0)).any():
        raise InputError(
            f"{path}: {names[columns[bad.argmax()]]!r} must be finite and below {HUGE:g} in every member."
        )
    return rows, values
