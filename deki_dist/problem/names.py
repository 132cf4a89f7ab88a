"""Names of parameters and observations. Generated ones take no memory until they are asked for."""

import bisect
import itertools
import math
import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import overload

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.errors import InputError


class LazyNames(Sequence[str]):
    """A sequence of names that compares equal to a list of the same names."""

    @abstractmethod
    def _name(self, index: int) -> str: ...

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        chosen = range(len(self))[index]
        return self._name(chosen) if isinstance(chosen, int) else [self._name(i) for i in chosen]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, list | tuple | LazyNames) and list(self) == list(other)

    def __repr__(self) -> str:
        return repr(list(self)) if len(self) < 7 else f"[{self[0]!r}, {self[1]!r}, ..., {self[-1]!r}]"


class Numbered(LazyNames):
    """p0, p1, p2, ..."""

    def __init__(self, prefix: str, count: int) -> None:
        self.prefix, self._count = prefix, count

    def __len__(self) -> int:
        return self._count

    def _name(self, index: int) -> str:
        return f"{self.prefix}{index}"

    def __iter__(self) -> Iterator[str]:
        return map(self._name, range(self._count))


class Indexed(LazyNames):
    """k[0,0], k[0,1], ...: the entries of an array, with the last index running fastest."""

    def __init__(self, stem: str, shape: tuple[int, ...]) -> None:
        self.stem, self.shape = stem, shape

    def __len__(self) -> int:
        return math.prod(self.shape)

    def _name(self, index: int) -> str:
        return f"{self.stem}[{','.join(map(str, np.unravel_index(index, self.shape)))}]"

    def __iter__(self) -> Iterator[str]:
        places = itertools.product(*(map(str, range(n)) for n in self.shape))
        return (f"{self.stem}[{','.join(place)}]" for place in places)


def grids_in(names: Sequence[str]) -> dict[str, tuple[slice, tuple[int, ...]]]:
    """The runs of names that `Indexed` would give, by their stem: each one's place and shape."""
    grids, start = {}, 0
    for stem, group in itertools.groupby(names, lambda name: name.rpartition("[")[0]):
        run = list(group)
        if stem and (last := re.fullmatch(r"\[(\d{1,9}(?:,\d{1,9})*)\]", run[-1][len(stem) :])):
            shape = tuple(int(index) + 1 for index in last[1].split(","))
            if math.prod(shape) == len(run) and Indexed(stem, shape) == run:
                grids[stem] = (slice(start, start + len(run)), shape)
        start += len(run)
    return grids


class Joined(LazyNames):
    """Several sequences of names, one after another."""

    def __init__(self, parts: Iterable[Sequence[str]]) -> None:
        self.parts = list(parts)
        self._starts = [0, *itertools.accumulate(map(len, self.parts))]

    def __len__(self) -> int:
        return self._starts[-1]

    def _name(self, index: int) -> str:
        part = bisect.bisect_right(self._starts, index) - 1
        return self.parts[part][index - self._starts[part]]

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(self.parts)


def checked_names(what: str, names: Iterable[str], count: int) -> Sequence[str]:
    """`names` as a sequence of `count` different, non-empty texts."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"{what} must be a list of {count} names, but got {names!r:.60}.")
    if isinstance(names, LazyNames):
        given: Sequence[str] = names
    else:
        given = names.tolist() if isinstance(names, np.ndarray) else list(names)
        for place, name in enumerate(given):
            if not (isinstance(name, str) and name):
                raise InputError(f"{what} must be non-empty texts, but entry {place} is {name!r:.60}.")
        refuse_repeats(what, given)
    if len(given) != count:
        raise InputError(f"{what} must be {count} names, one for each value, but there are {len(given)}.")
    return given


def how_other(names: Sequence[str], others: Sequence[str]) -> str:
    """What two lists of parameters that differ are to each other."""
    return "the same parameters in another order" if set(names) == set(others) else "other parameters"


def refuse_repeats(what: str, names: Sequence[str]) -> None:
    if len(set(names)) < len(names):
        name, times = Counter(names).most_common(1)[0]
        raise InputError(f"{what} must all differ, but {name!r} is a duplicate: it comes {times} times.")


class Coded(LazyNames):
    """A name for each of many rows, as a few different `labels` and each row's place among them."""

    def __init__(self, labels: Sequence[str], codes: Indices) -> None:
        self.labels, self.codes = list(labels), codes

    @classmethod
    def of(cls, names: Sequence[str]) -> "Coded":
        if isinstance(names, Coded):
            return names
        places = {name: place for place, name in enumerate(dict.fromkeys(names))}
        return cls(list(places), np.fromiter(map(places.__getitem__, names), np.int64, len(names)))

    @classmethod
    def same(cls, label: str, count: int) -> "Coded":
        return cls([label], np.zeros(count, dtype=np.int64))

    def __len__(self) -> int:
        return self.codes.size

    def _name(self, index: int) -> str:
        return self.labels[self.codes[index]]

    def __iter__(self) -> Iterator[str]:
        return map(self.labels.__getitem__, self.codes.tolist())

    def rows(self, within: Array | None = None) -> dict[str, Indices]:
        """The rows of each label, in their own order or in that of the values `within`."""
        order = np.argsort(self.codes, kind="stable")
        parts = np.split(order, np.cumsum(np.bincount(self.codes, minlength=len(self.labels)))[:-1])
        if within is not None:
            parts = [part[np.argsort(within[part], kind="stable")] for part in parts]
        return dict(zip(self.labels, parts, strict=True))
