"""The problems. A seed draws the truth and the noise; every solver starts at the prior's mean."""

import atexit
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache, lru_cache, partial
from pathlib import Path

import numpy as np

import deki_dist
from benchmarks.peers import rough
from deki_dist import Gaussian, Problem, Simulator
from deki_dist.arrays import Array
from deki_dist.runtime.pools.worker import OutputSpec
from deki_simulators.darcy import darcy_problem
from deki_simulators.karhunen_loeve import KarhunenLoeve
from deki_simulators.transport import transport_problem

Forward = Callable[[Array], Array]


def forward_of(problem: Problem) -> Forward:
    """The simulator as a plain function, which gives NaN where it fails."""
    simulator, spec = problem.simulator, OutputSpec.of(problem)
    built = simulator.build() if isinstance(simulator, Simulator) else simulator

    def forward(parameters: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                outputs = built(parameters)
            return spec.arrange(getattr(outputs, "values", outputs))
        except deki_dist.SimulatorError:
            return np.full(problem.observations.size, np.nan)

    return forward


def error_of(problem: Problem, parameters: Array) -> float:
    """The distance from the truth, relative to that of the starting point: in the field, if there is one."""
    if problem.truth is None:
        return np.nan
    plain = np.asarray if problem.prior.fields() else problem.prior.to_whitened
    view = next(iter(problem.fields.values()), plain)
    start = problem.prior.to_user(np.zeros(problem.prior.size))
    return float(
        np.linalg.norm(view(parameters) - view(problem.truth))
        / np.linalg.norm(view(start) - view(problem.truth))
    )


def _synthetic(
    forward: Forward, truth: Array, noise: float, prior: Gaussian, rng: np.random.Generator
) -> Problem:
    outputs = forward(truth)
    return Problem(forward, outputs + noise * rng.standard_normal(outputs.size), noise, prior, truth=truth)


def _streams(seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, 0xBE7C])


def scattered(inner: Problem, size: int, seed: int) -> Problem:
    """The same problem, with its parameters at random places among `size` unknowns. The others do nothing."""
    rng = _streams(seed)
    places = rng.permutation(size)[: inner.prior.size]
    truth = rng.standard_normal(size)
    truth[places] = inner.truth
    forward, field = forward_of(inner), inner.fields["log permeability"]
    solve = lru_cache(256)(
        lambda active: forward(np.frombuffer(active))
    )  # saves time; every run still counts
    return Problem(
        lambda parameters: solve(parameters[places].tobytes()),
        inner.observations,
        inner.noise_sd,
        Gaussian(np.zeros(size), 1.0),
        truth=truth,
        fields={"log permeability": lambda parameters: field(parameters[places])},
    )


def _lorenz_slope(x: Array) -> Array:
    padded = np.concatenate([x[-2:], x, x[:1]])
    return (padded[3:] - padded[:-3]) * padded[1:-2] - x + 8


def lorenz_advance(x: Array, steps: int, dt: float = 0.025) -> Array:
    for _ in range(steps):
        a = _lorenz_slope(x)
        b = _lorenz_slope(x + dt / 2 * a)
        c = _lorenz_slope(x + dt / 2 * b)
        x = x + dt / 6 * (a + 2 * b + 2 * c + _lorenz_slope(x + dt * c))
    return x


def lorenz96(seed: int) -> Problem:
    """The initial state of 40 variables, of which every second one is seen at 6 times, 0.1 apart."""

    def forward(x: Array) -> Array:
        return np.concatenate([(x := lorenz_advance(x, 4))[::2] for _ in range(6)])

    rng = _streams(seed)
    background = lorenz_advance(8 + rng.standard_normal(40), 400)
    return _synthetic(forward, background + rng.standard_normal(40), 0.1, Gaussian(background, 1.0), rng)


def dense_linear(seed: int, size: int = 200) -> Problem:
    """A Gaussian matrix with 1.5 observations for each unknown: every parameter matters, and equally."""
    rng = _streams(seed)
    matrix = rng.standard_normal((size * 3 // 2, size)) / np.sqrt(size)
    return _synthetic(
        lambda u: matrix @ u, rng.standard_normal(size), 0.01, Gaussian(np.zeros(size), 1.0), rng
    )


@cache
def _circuit_folder() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="deki-peers-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    command = [sys.executable, "-m", "deki_dist", "example", "ngspice", str(folder / "circuit")]
    subprocess.run(command, check=True, capture_output=True)
    return folder / "circuit"


def circuit(seed: int) -> Problem:
    """The ngspice example's simulator, prior and noise, with a truth drawn from that prior."""
    example, rng = deki_dist.load_problem(_circuit_folder() / "problem.toml"), _streams(seed)
    forward, truth = forward_of(example), example.prior.to_user(rng.standard_normal(example.prior.size))
    observations = forward(truth) + example.noise_sd * rng.standard_normal(example.noise_sd.size)
    return Problem(forward, observations, example.noise_sd, example.prior, truth=truth)


def curve(
    formula: Callable[..., Array], x: Array, truth: list[float], start: list[float], noise: float, seed: int
) -> Problem:
    """A curve fit from a far start, which the seed moves by about 10%. Its size is the prior's sd."""
    rng = _streams(seed)
    mean = np.array(start) * np.exp(0.1 * rng.standard_normal(len(start)))
    return _synthetic(lambda b: formula(x, *b), np.array(truth), noise, Gaussian(mean, np.abs(mean)), rng)


# Formulas from the classic tests of nonlinear regression, with synthetic data.
CURVES = {
    "meyer": partial(
        curve,
        lambda x, a, b, c: a * np.exp(b / (x + c)),
        np.linspace(50, 125, 16),
        [0.0056, 6181, 345],
        [0.02, 4000, 250],
        2.6,
    ),
    "kowalik": partial(
        curve,
        lambda x, a, b, c, d: a * (x**2 + b * x) / (x**2 + c * x + d),
        1 / np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16]),
        [0.193, 0.191, 0.123, 0.136],
        [2.5, 3.9, 4.15, 3.9],
        1e-3,
    ),
    "richards": partial(
        curve,
        lambda x, a, b, c, d: a / (1 + np.exp(b - c * x)) ** (1 / d),
        np.arange(1.0, 16),
        [700, 5.3, 0.76, 1.28],
        [100, 10, 1, 1],
        3.0,
    ),
    "osborne": partial(
        curve,
        lambda x, a, b, c, d, e: a + b * np.exp(-d * x) + c * np.exp(-e * x),
        np.linspace(0, 320, 33),
        [0.375, 1.94, -1.46, 0.0129, 0.0221],
        [0.5, 1.5, -1, 0.01, 0.02],
        1.4e-3,
    ),
    "thurber": partial(
        curve,
        lambda x, *b: np.polyval(b[3::-1], x) / np.polyval([*b[:3:-1], 1], x),
        np.linspace(-3, 2.2, 37),
        [1288, 1491, 583, 75.4, 0.966, 0.398, 0.0497],
        [1000, 1000, 400, 40, 0.7, 0.3, 0.03],
        5.0,
    ),
    "eckerle": partial(
        curve,
        lambda x, a, b, c: a / b * np.exp(-0.5 * ((x - c) / b) ** 2),
        np.linspace(-50, 50, 35),
        [1.55, 4.09, 1.5],
        [1, 10, 20],
        2e-3,
    ),
}

PROBLEMS: dict[str, Callable[[int], Problem]] = {
    "transport": lambda seed: transport_problem(seed=seed),
    **{f"darcy-{n}": lambda seed, n=n: darcy_problem(n, seed=seed) for n in (1, 2, 3, 4)},
    "darcy-rough": lambda seed: darcy_problem(KarhunenLoeve(0.1, 0.1, sd=1.0), noise=1e-2, seed=seed),
    "lorenz-96": lorenz96,
    "darcy-hidden": lambda seed: scattered(darcy_problem(1, seed=seed), 2000, seed),
    "darcy-shuffled": lambda seed: scattered(
        darcy_problem(KarhunenLoeve(0.1, 0.1, tolerance=0), seed=seed), 1024, seed
    ),
    "dense-linear": dense_linear,
    "circuit": circuit,
    **CURVES,
    **rough.TUNED,
    **rough.HELD_OUT,
}
