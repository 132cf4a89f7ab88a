"""A case is a smooth model from one family, a start, and perhaps a flaw such as real simulators have."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.ground import held_out, oracle, tuning
from benchmarks.ground.smooth import Array, Forward, Smooth

HALVES = {"tuning": tuning.FAMILIES, "held-out": held_out.FAMILIES}
FAMILIES = tuning.FAMILIES | held_out.FAMILIES


@dataclass(frozen=True, kw_only=True)
class Case:
    model: Smooth
    simulator: Forward  # the model with its flaw
    start: Array | None  # None for the prior's mean
    least: float  # of the clean model, on the start's side of any wall
    blur: float = 0.0  # the sd that the added noise gives the loss at the minimum
    exact: Forward | None = None  # by which an estimate is scored, if the simulator has noise

    def true_loss(self, parameters: Array, outputs: Array) -> float:
        return self.model.loss(parameters, self.exact(parameters) if self.exact else outputs)


def _noisy(case: Case, simulator: Forward, rng: np.random.Generator) -> Case:
    model = case.model
    points = model.to_user(oracle.minimum(model).x + 1e-3 * rng.standard_normal((30, model.truth.size)))
    blur = np.std([model.loss(point, simulator(point)) - model.loss(point) for point in points])
    return replace(case, simulator=simulator, exact=model.forward, blur=float(blur))


def solver_error(case: Case, rng: np.random.Generator) -> Case:
    """An error of 0.001 to 0.3 noise sd, which is new at every point but the same when a run is repeated."""
    model, size = case.model, 10 ** rng.uniform(-3, -0.5)

    def simulator(x: Array) -> Array:
        errors = np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal(model.observed.size)
        return model.forward(x) + size * model.sd * errors

    return _noisy(case, simulator, rng)


def _sawtooth(case: Case, rng: np.random.Generator, size: float, period: float) -> Forward:
    model = case.model
    triggers = rng.standard_normal((12, model.truth.size)) / (period * np.sqrt(model.truth.size))
    jumps, phases = size * model.sd * rng.standard_normal((model.observed.size, 12)), rng.random(12)
    return lambda x: model.forward(x) + jumps @ ((triggers @ model.whitened(x) + phases) % 1 - 0.5)


def adaptive_steps(case: Case, rng: np.random.Generator) -> Case:
    """An error of that size which is smooth over very short distances, and jumps where the steps change."""
    return _noisy(case, _sawtooth(case, rng, 10 ** rng.uniform(-3, -0.5), 10 ** rng.uniform(-4, -2.5)), rng)


def rounding(case: Case, rng: np.random.Generator) -> Case:
    """The inputs or the outputs are rounded to three to five digits."""
    model, digits = case.model, int(rng.integers(3, 6))

    def rounded(values: Array) -> Array:
        return np.array([float(f"{value:.{digits - 1}e}") for value in values])

    if rng.random() < 0.5:
        return _noisy(case, lambda x: model.forward(rounded(x)), rng)
    return _noisy(case, lambda x: rounded(model.forward(x)), rng)


def many_switches(case: Case, rng: np.random.Generator) -> Case:
    """Switches all over the prior, which together move each output by 0.1 to 0.5 noise sd."""
    simulator = _sawtooth(case, rng, 10 ** rng.uniform(-1, -0.3), 10 ** rng.uniform(-1.5, -0.5))
    return replace(case, simulator=simulator, exact=case.model.forward)


def _walled(case: Case, rng: np.random.Generator, beyond: Array | float) -> Case:
    """A plane that cuts the minimum off by two to six posterior sd. Half belong to one parameter, and half slant."""
    model, free = case.model, oracle.minimum(case.model)
    size, start = free.x.size, model.whitened(case.start)
    normal = np.eye(size)[rng.integers(size)] if rng.random() < 0.5 else rng.standard_normal(size)
    normal *= np.sign(normal @ (free.x - start))
    way = np.linalg.solve(free.jac.T @ free.jac, normal)
    depth = min(rng.uniform(2, 6) * np.sqrt(normal @ way), 0.7 * normal @ (free.x - start))
    point = free.x - depth * way / (normal @ way)

    def simulator(x: Array) -> Array:
        return model.forward(x) + (beyond if normal @ (model.whitened(x) - point) > 0 else 0)

    return replace(case, simulator=simulator, least=oracle.least_on_plane(model, normal, point))


def switch(case: Case, rng: np.random.Generator) -> Case:
    """Beyond that plane, a quarter of the outputs jump by 10 to 30 noise sd."""
    jumping = rng.permutation(case.model.observed.size) % 4 == 0
    return _walled(case, rng, rng.uniform(10, 30) * case.model.sd * jumping)


def failing_region(case: Case, rng: np.random.Generator) -> Case:
    return _walled(case, rng, np.nan)


def random_failures(case: Case, rng: np.random.Generator) -> Case:
    """One to three points in ten fail, wherever they lie, and again if they are repeated."""
    forward, share = case.model.forward, rng.uniform(0.1, 0.3)
    return replace(
        case, simulator=lambda x: forward(x) * (np.nan if zlib.crc32(x.tobytes()) < share * 2**32 else 1)
    )


WALLS = ("switch", "failing_region")
FLAWS: dict[str, Callable[[Case, np.random.Generator], Case]] = {
    flaw.__name__: flaw
    for flaw in (
        solver_error,
        adaptive_steps,
        rounding,
        many_switches,
        switch,
        failing_region,
        random_failures,
    )
}


def twin_of(name: str) -> str:
    """The smooth case that has the same model and start."""
    family, flaw, seed = name.split("/")
    return name if flaw == "smooth" else f"{family}/smooth/{2 * int(seed) + 1}"


def make_case(name: str) -> Case:
    """`name` is family/flaw/seed, such as "circuits/rounding/3" or "curves/smooth/0".

    Smooth cases with an even seed start at the prior's mean. The others start near the truth, and flaws are added
    to those.
    """
    family, _, seed = twin_of(name).split("/")
    model = FAMILIES[family](_stream(twin_of(name)))
    start = model.near if int(seed) % 2 else None
    case = Case(model=model, simulator=model.forward, start=start, least=float(oracle.minimum(model).cost))
    return case if name == twin_of(name) else FLAWS[name.split("/")[1]](case, _stream(name))


def _stream(name: str) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(name.encode()))


def case_names(half: str, smooth: int, rough: int) -> list[str]:
    """This many seeds of each family, and this many of each flaw in each family."""
    counts = {"smooth": smooth} | dict.fromkeys(FLAWS, rough)
    return [
        f"{family}/{flaw}/{seed}"
        for flaw in counts
        for seed in range(counts[flaw])
        for family in HALVES[half]
    ]
