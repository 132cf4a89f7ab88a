"""Named parameters of mixed kinds, in the user's units."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deki_dist.arrays import Array, Indices, digest
from deki_dist.checks import real_array, refuse, whole_number
from deki_dist.errors import InputError
from deki_dist.problem.names import Indexed, Joined, refuse_repeats
from deki_dist.problem.priors.axes import Axes, SideBySide
from deki_dist.problem.priors.marginals import Marginals
from deki_dist.problem.priors.prior import Prior, unit_rows

MAX_ENTRIES = 10**8
_NUMBERS = ("mean", "sd", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Parameter:
    """One parameter, or an array of independent ones, for `Parameters`.

    `mean` and `sd` are those of the parameter itself, in its own units, whatever its bounds. With only `lower`
    and `upper` it is uniform. `log` makes it positive: log-normal, or with only bounds log-uniform. `fixed`
    holds it at `mean`. It is an array if `shape` or any of the numbers is.
    """

    name: str
    mean: ArrayLike | None = None
    sd: ArrayLike | None = None
    _: KW_ONLY
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    log: bool = False
    fixed: bool = False
    shape: int | Sequence[int] | None = None


class Independent(Prior):
    """Independent parameters, each with its own marginal distribution."""

    def __init__(self, names: Sequence[str], marginals: Marginals) -> None:
        self._names, self._marginals = names, marginals
        self.size = marginals.size

    @property
    def names(self) -> Sequence[str]:
        return self._names

    def to_user(self, whitened: Array) -> Array:
        return self._marginals.to_user(whitened)

    def to_whitened(self, parameters: Array) -> Array:
        return self._marginals.to_whitened(parameters)

    def bounds(self) -> tuple[Array, Array]:
        count = len(self._names)
        return np.broadcast_to(self._marginals.lower, count), np.broadcast_to(self._marginals.upper, count)

    def marginal(self, places: Indices) -> tuple[Array, Prior]:
        names = [self._names[at] for at in places.tolist()]
        return self._forms(places), Independent(names, self._marginals.only(places))

    def free(self) -> Indices:
        return np.arange(len(self._names))[self._marginals.free]

    def stretch(self, whitened: Array) -> Array:
        return self._marginals.stretch(self.correlate(whitened))

    def _forms(self, places: Indices) -> Array:
        return unit_rows(self._marginals.coordinates_of(places), self.size)

    def fingerprint(self) -> str:
        names = self._names
        return digest(
            f"{names.stem}{names.shape}" if isinstance(names, Indexed) else names, self._marginals.fingerprint
        )


class Parameters(Prior):
    """Independent blocks, in the order in which the simulator gets them.

    A block is a `Parameter` or any prior, as a correlated `Gaussian` or a `RandomField`.
    """

    def __init__(self, blocks: Iterable[Parameter | Prior]) -> None:
        if not isinstance(blocks, Iterable) or not (given := list(blocks)):
            raise InputError(f"Parameters takes a list of at least one Parameter, but got {blocks!r:.60}.")
        self._blocks: list[Prior] = []
        # Neighbouring scalars share one block, so that they are mapped by one array operation.
        for scalars, group in itertools.groupby(map(_prepared, given), key=lambda b: isinstance(b, tuple)):
            members = list(group)
            self._blocks += [_merged(members)] if scalars else members
        self._names = Joined(block.names for block in self._blocks)
        self._coordinates = _spans(block.size for block in self._blocks)
        self._places = _spans(len(block.names) for block in self._blocks)
        self.size = self._coordinates[-1].stop
        _refuse_shared_names(self._names)

    @property
    def names(self) -> Sequence[str]:
        return self._names

    def to_user(self, whitened: Array) -> Array:
        pairs = zip(self._blocks, self._coordinates, strict=True)
        return np.concatenate([block.to_user(np.asarray(whitened)[..., at]) for block, at in pairs], axis=-1)

    def to_whitened(self, parameters: Array) -> Array:
        pairs = zip(self._blocks, self._places, strict=True)
        return np.concatenate([b.to_whitened(np.asarray(parameters)[..., at]) for b, at in pairs], axis=-1)

    def bounds(self) -> tuple[Array, Array]:
        lower, upper = zip(*(block.bounds() for block in self._blocks), strict=True)
        return np.concatenate(lower), np.concatenate(upper)

    def plausible_point(self, parameters: Array) -> Array:
        pairs = zip(self._blocks, self._places, strict=True)
        return np.concatenate([block.plausible_point(parameters[at]) for block, at in pairs])

    def marginal(self, places: Indices) -> tuple[Array, Prior]:
        forms, parts = np.zeros((places.size, self.size)), []
        for block, own, coordinates in zip(self._blocks, self._places, self._coordinates, strict=True):
            if (rows := (own.start <= places) & (places < own.stop)).any():
                forms[rows, coordinates], part = block.marginal(places[rows] - own.start)
                parts.append(part)
        return forms, parts[0] if len(parts) == 1 else Parameters(parts)

    def blocks(self) -> list[Prior]:
        return [part for block in self._blocks for part in block.blocks()]

    def axes(self) -> Axes:
        return SideBySide([block.axes() for block in self._blocks])

    def fields(self) -> dict[str, tuple[slice, tuple[int, ...]]]:
        return {
            name: (slice(place.start + inner.start, place.start + inner.stop), shape)
            for block, place in zip(self._blocks, self._places, strict=True)
            for name, (inner, shape) in block.fields().items()
        }

    def fingerprint(self) -> str:
        return digest([block.fingerprint() for block in self._blocks])


def columns_of(parameter: Parameter) -> tuple[tuple[int, ...], list[Any]]:
    """A parameter's shape, and the arguments of `Marginals` for it: each one number, or one for each entry."""
    name = parameter.name
    if not (isinstance(name, str) and name):
        raise InputError(f"A parameter's name must be a non-empty text, but got {name!r:.60}.")
    for flag in ("log", "fixed"):
        if not isinstance(value := getattr(parameter, flag), bool | np.bool_):
            raise InputError(f"{flag} of {name!r} must be True or False, but got {value!r:.60}.")
    numbers = {key: _numbers(f"{key} of {name!r}", getattr(parameter, key)) for key in _NUMBERS}
    shapes = {key: value.shape for key, value in numbers.items() if isinstance(value, np.ndarray)}
    shape = next(iter(shapes.values()), ()) if parameter.shape is None else _shape(name, parameter.shape)
    for key, own in shapes.items():
        if own not in (shape, (math.prod(shape),)) or 0 in own:
            raise InputError(f"{key} of {name!r} must be one number or have shape {shape}, but has {own}.")
        numbers[key] = np.ravel(numbers[key])
    return shape, [*numbers.values(), parameter.log, parameter.fixed]


def _numbers(what: str, value: ArrayLike | None) -> float | Array:
    if value is None:
        return math.nan
    if type(value) is float and not math.isnan(value):
        return value
    array = real_array(what, value)
    refuse(what, array, np.isnan(array), "a number")
    return array if array.ndim else float(array)


def _shape(name: str, given: int | Sequence[int]) -> tuple[int, ...]:
    lengths = tuple(given) if isinstance(given, Iterable) else (given,)
    for length in lengths:
        whole_number(f"Each length in the shape of {name!r}", length or 0, 1)
    shape = tuple(map(int, lengths))
    if math.prod(shape) > MAX_ENTRIES or len(shape) > 8:
        raise InputError(
            f"{name!r} has shape {shape}, but the limits are {MAX_ENTRIES:,} entries and 8 axes."
        )
    return shape


def _prepared(block: Parameter | Prior) -> Any:
    """A prior, or for a scalar its row: the name and the arguments of `Marginals`."""
    if isinstance(block, Prior):
        return block
    if not isinstance(block, Parameter):
        raise InputError(f"Each block of Parameters must be a Parameter or a prior, but got {block!r:.60}.")
    shape, columns = columns_of(block)
    if not shape:
        return (block.name, *columns)
    names = Indexed(block.name, shape)
    return Independent(names, Marginals(names, *columns))


def _merged(rows: list[Any]) -> Prior:
    names, *columns = zip(*rows, strict=True)
    return Independent(names, Marginals(names, *columns))


def _spans(lengths: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(lengths, initial=0))]


def _refuse_shared_names(names: Joined) -> None:
    """Look for duplicates without spelling out each entry of an array."""
    stems, plain, pending = [], [], list(names.parts)
    while pending:
        part = pending.pop()
        if isinstance(part, Joined):
            pending += part.parts
        elif isinstance(part, Indexed):
            stems.append(part.stem)
        else:
            plain += list(part)
    arrays = set(stems)
    entries = [stem for name in plain if (stem := name.rpartition("[")[0]) in arrays] if arrays else []
    refuse_repeats("The parameters' names", stems + plain + entries)
