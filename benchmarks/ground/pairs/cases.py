"""A case is named family/kind/seed, such as "fins/grid/3". The kind says what the coarse model is."""

import zlib
from collections.abc import Iterable

import numpy as np

from benchmarks.ground import cases as single
from benchmarks.ground.pairs import held_out, tuning
from benchmarks.ground.pairs.family import Family
from benchmarks.ground.smooth import Forward, Smooth

HALVES = {"tuning": tuning.FAMILIES, "held-out": held_out.FAMILIES}
_MAKERS = {maker.__name__: maker for half in HALVES.values() for maker in half}
#: A wrong model gets its parameters in another order, gives its outputs in another, or is unrelated to the real one.
WRONG = ("swapped", "shuffled", "unrelated")
ALONE = "alone"


def _wrong(model: Smooth, kind: str, rng: np.random.Generator) -> Forward:
    size, outputs = model.truth.size, model.observed.size
    if kind == "swapped":
        order = np.roll(np.arange(size), 1 + rng.integers(size - 1))
        return lambda x: model.forward(model.to_user(model.whitened(x)[order]))
    if kind == "shuffled":
        order = rng.permutation(outputs)
        return lambda x: model.forward(x)[order]
    mixing = model.observed.std() * rng.standard_normal((outputs, size)) / np.sqrt(size)
    return lambda x: model.observed.mean() + np.tanh(model.whitened(x)) @ mixing.T


def make_pair(name: str) -> tuple[Smooth, Forward | None]:
    """The families of the plain proving ground, which have few unknowns, come only with wrong models."""
    family, kind, seed = name.split("/")
    rng = np.random.default_rng(zlib.crc32(f"{family}/{seed}".encode()))
    made = _MAKERS[family](rng) if family in _MAKERS else Family(single.FAMILIES[family](rng), {})
    if kind == ALONE:
        return made.model, None
    return made.model, _wrong(made.model, kind, rng) if kind in WRONG else made.coarse[kind]


def alone(name: str) -> str:
    family, _, seed = name.split("/")
    return f"{family}/{ALONE}/{seed}"


def helpful_names(half: str, seeds: Iterable[int]) -> list[str]:
    return [
        f"{each.__name__}/{kind}/{seed}"
        for seed in seeds
        for each, kinds in HALVES[half].items()
        for kind in kinds
    ]


def wrong_names(half: str, seeds: Iterable[int]) -> list[str]:
    families = [*(each.__name__ for each in HALVES[half]), *single.HALVES[half]]
    return [f"{family}/{kind}/{seed}" for seed in seeds for family in families for kind in WRONG]
