"""Large and rough problems: fields, loose solvers, adaptive steps, switches and few digits.

The default method's constants were chosen on the problems in `TUNED`. Those in `HELD_OUT` played no part in that.
"""

from collections.abc import Callable

import numpy as np
from scipy.integrate import odeint

from benchmarks.peers.aquifers import Aquifer, cells_at, lattice, well_field
from deki_dist import Gaussian, Problem, RandomField
from deki_dist.arrays import Array
from deki_dist.problem.priors.prior import Prior

Forward = Callable[[Array], Array]


class Synthetic(Problem):
    """A problem whose truth is drawn from its prior.

    `exact` is the simulator without its numerical error, by which estimates are scored. `jacobian` gives its
    derivative by the whitened coordinates. Only the reference solution uses them.
    """

    def __init__(
        self,
        forward: Forward,
        prior: Prior,
        noise: float,
        seed: int,
        exact: Forward | None = None,
        jacobian: Forward | None = None,
        fitted: Array | None = None,
    ) -> None:
        rng = np.random.default_rng([seed, 0x70F])
        self.true_point, self.exact, self.jacobian = rng.standard_normal(prior.size), exact, jacobian
        truth = prior.to_user(self.true_point)
        self.true_outputs = outputs = (exact or forward)(truth)
        observed = outputs + noise * rng.standard_normal(outputs.size)
        super().__init__(forward, observed, noise, prior, truth=truth, fitted=fitted)


def wells(seed: int, size: int = 32, *, forecasts: bool = False) -> Synthetic:
    """A rough field of log-permeability, seen by 98 heads. At size 32 it has 4,096 unknowns."""
    aquifer = well_field(size, forecasts=forecasts)
    prior = RandomField("log k", 0, 1, shape=(size, size), length=size / 6, kernel="exponential")

    def jacobian(point: Array) -> Array:
        return np.array([prior._transposed(row) for row in aquifer.jacobian(prior.to_user(point))])

    return Synthetic(aquifer, prior, 0.01, seed, jacobian=jacobian, fitted=np.arange(aquifer.cells.size) < 98)


def pilot_points(seed: int, size: int = 20) -> Synthetic:
    """The same wells, with the cells' prior given as a full covariance matrix."""
    aquifer, places = well_field(size), np.indices((size, size)).reshape(2, -1).T / size
    distances = 3**0.5 * np.linalg.norm(places[:, None] - places, axis=2) / 0.3
    prior = Gaussian(np.zeros(size**2), covariance=0.5 * (1 + distances) * np.exp(-distances))
    factor = prior.to_user(np.eye(prior.size)).T
    return Synthetic(
        aquifer, prior, 0.02, seed, jacobian=lambda point: aquifer.jacobian(factor @ point) @ factor
    )


def zones(size: int, across: int, cell_sd: float) -> tuple[Aquifer, Gaussian, Forward, Forward]:
    """A few strong zones beside size² independent cell values: the aquifer, prior, field and Jacobian."""
    aquifer = Aquifer(
        size, np.full((size**2, 1), 10 / size**2), cells_at(size, lattice(6)), np.zeros(36, int)
    )
    rows, columns = np.indices((size, size)).reshape(2, -1) * across // size
    members = np.eye(across**2)[rows * across + columns]
    prior = Gaussian(np.zeros(across**2 + size**2), np.repeat([1, cell_sd], [across**2, size**2]))

    def cells(parameters: Array) -> Array:
        return members @ parameters[: across**2] + parameters[across**2 :]

    def jacobian(point: Array) -> Array:
        by_cell = aquifer.jacobian(cells(prior.to_user(point)))
        return np.hstack([by_cell @ members, by_cell]) * prior.sd

    return aquifer, prior, cells, jacobian


def loose_darcy(
    seed: int, size: int = 45, across: int = 3, cell_sd: float = 0.1, closure: float = 1e-4
) -> Synthetic:
    """Those zones and cells, solved to a loose tolerance and printed to four decimals."""
    aquifer, prior, cells, jacobian = zones(size, across, cell_sd)
    return Synthetic(
        lambda x: aquifer.loosely(cells(x), closure).round(4),
        prior,
        0.02,
        seed,
        lambda x: aquifer(cells(x)),
        jacobian,
    )


def _kinetics(
    slope: Callable[..., list[float]],
    rates: list[float],
    start: list[float],
    times: Array,
    seen: Array,
    seed: int,
) -> Synthetic:
    """Log rate constants of a stiff system, integrated with a relative tolerance of 1e-3."""

    def solved(tolerance: float) -> Forward:
        def forward(logs: Array) -> Array:
            constants = tuple(np.exp(np.clip(logs, -40, 40)).tolist())
            states, report = odeint(
                slope,
                start,
                np.r_[0, times],
                constants,
                rtol=tolerance,
                atol=1e-4 * tolerance,
                full_output=True,
            )
            return (states[1:] @ seen).ravel() * (1 if "successful" in report["message"] else np.nan)

        return forward

    return Synthetic(solved(1e-3), Gaussian(np.log(rates), 0.5), 0.01, seed, exact=solved(1e-9))


def robertson(seed: int) -> Synthetic:
    """Robertson's three reactions, with a slow decay of the product and a feed."""

    def slope(y: Array, _: float, k1: float, k2: float, k3: float, k4: float, k5: float) -> list[float]:
        a, b, c = y.tolist()
        return [k5 - k1 * a + k3 * b * c, k1 * a - k3 * b * c - k2 * b * b, k2 * b * b - k4 * c]

    seen = np.diag([1, 2e4, 1])
    return _kinetics(slope, [0.04, 3e7, 1e4, 1e-3, 3e-4], [1, 0, 0], np.geomspace(0.1, 3e3, 14), seen, seed)


def enzymes(seed: int) -> Synthetic:
    """Two enzymes in a row, each with fast binding and slow turnover."""

    def slope(y: Array, _: float, *k: float) -> list[float]:
        s, c, p, d, q = y.tolist()
        first, second = k[0] * s * (0.2 - c) - k[1] * c, k[3] * p * (0.1 - d) - k[4] * d
        return [
            -first,
            first - k[2] * c,
            k[2] * c - second - k[6] * p,
            second - k[5] * d,
            k[5] * d - k[7] * q,
        ]

    rates, seen = [2e3, 500, 1, 5e3, 800, 1.2, 0.02, 0.03], np.eye(5)[:, [0, 2, 4]]
    return _kinetics(slope, rates, [1, 0, 0, 0, 0], np.geomspace(0.3, 40, 15), seen, seed)


def pumps(seed: int, tanks: int = 6) -> Synthetic:
    """Tanks whose pumps switch at set levels, on a clock of whole steps. Each has four parameters."""
    demand = 1 + 0.5 * np.sin(np.arange(120) * 2 * np.pi / 60)

    def levels(x: Array) -> Array:
        draw, lift, leak, link = np.exp(x.reshape(4, tanks)) * np.array([[0.02], [0.06], [0.003], [0.004]])
        level, on, seen = np.linspace(2.2, 2.9, tanks), np.zeros(tanks, dtype=bool), []
        for step, share in enumerate(demand):
            on = (level < 2) | (on & (level < 3))
            flow = link * (level - level[::-1])
            level = level + lift * on - share * draw - leak * level - flow + flow[::-1]
            if step % 10 == 9:
                seen.append(level)
        return np.ravel(seen).round(3)

    return Synthetic(levels, Gaussian(np.zeros(4 * tanks), 0.1), 0.1, seed)


def spillways(seed: int, basins: int = 8) -> Synthetic:
    """Reservoirs in a row that spill above a threshold, reported to three decimals."""
    rain = np.random.default_rng(0).exponential(1, 80) * (np.arange(80) % 20 < 7)

    def flows(x: Array) -> Array:
        area, crest, seep, weir = np.exp(x.reshape(4, basins)) * np.array([[0.5], [2], [0.05], [0.3]])
        stored, out, seen = np.zeros(basins), np.zeros(basins), []
        for depth in rain:
            stored = stored + area * depth + 0.5 * np.r_[0, out[:-1]]
            out = np.minimum(seep * stored + weir * np.maximum(stored - crest, 0), stored)
            stored = stored - out
            seen.append(out[1::2])
        return np.ravel(seen[1::2]).round(3)

    return Synthetic(flows, Gaussian(np.zeros(4 * basins), 0.3), 0.03, seed)


TUNED: dict[str, Callable[[int], Problem]] = {
    "wells": wells,
    "loose-darcy": loose_darcy,
    "robertson": robertson,
    "pumps": pumps,
}
HELD_OUT: dict[str, Callable[[int], Problem]] = {
    "pilot-points": pilot_points,
    "loose-zones": lambda seed: loose_darcy(seed, size=32, across=4, cell_sd=0.05, closure=3e-4),
    "enzymes": enzymes,
    "spillways": spillways,
}
