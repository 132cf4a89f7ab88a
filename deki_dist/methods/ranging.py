"""Linearised ranges of all outputs, measured by runs of their own once the fit is at rest.

The fit learns only what the fitted outputs respond to, so its Jacobian says little of a forecast. Here every output's
slope is measured along orthonormal directions: each one that the data inform, and then random ones among the rest. A
forecast's variance is a sum of squared slopes, so a few dozen random directions stand for any number of them, as in
Hutch++ (Meyer, Musco, Musco and Woodruff 2021). With few unknowns they are all of the rest, and the result is exact.

The fit's Jacobian only chooses the directions. Where it was wrong, the data respond along the random ones too. That
uses up degrees of freedom, as in any regression, and more directions are added until enough are free.

Last, a few runs at whole posterior draws test whether the outputs are as linear as the ranges assume.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.methods.algebra import svd
from deki_dist.methods.draws.sampler import Tangent, summary
from deki_dist.methods.method import Batch, Info, Setup, stream
from deki_dist.methods.remembering import Remembering

#: So many random directions give an sd to 10%, and miss it by a factor of 2 once in ten million.
RANDOM, _LEAST_FREE = 48, 44
TESTS = 4
#: There are at most this many random directions, and they take at most this many numbers.
_MOST_RANDOM, _MOST_NUMBERS = 2500, 2**26
#: A probe is this share of a posterior draw, or this many times the simulator's noise up to the last share.
_LENGTH, _OVER_NOISE, _LONGEST = 0.2, 10.0, 2.0
#: A probe that fails is turned round and halved, and has this many tries.
_TRIES = 4
#: The id of the run at the base, and of the first test. A probe's is its direction's number times _TRIES, plus its try.
_BASE, _FIRST_TEST = -1, 2**30
#: A range is false if runs depart from the line by this many of its sd, as a root mean square.
_BENT = 1.0


@dataclass(frozen=True, kw_only=True)
class Probes:
    tangent: Tangent  # without its directions, which lead those below
    scales: Array  # as in `Setup`
    share: float  # of a posterior draw
    #: Whether the posterior's mean is to be found, since the estimate minimises another loss.
    recentred: bool
    base: Array  # where the probes start: the estimate, unless that is too near a bound
    directions: Array
    informed: int  # the leading directions, which are not random
    lengths: Array
    out: Indices
    done: Indices
    residuals: Array  # of `done`
    tests: Array | None = None  # (TESTS, directions): their moves from the base
    failed: bool = False


@dataclass(frozen=True, kw_only=True)
class Measured:
    """Each output's mean and sd before and after the data. An sd is NaN if a run lacked the output, or it is `bent`."""

    prior_mean: Array
    prior_sd: Array
    mean: Array
    sd: Array
    bent: Mask
    tested: bool


@dataclass(frozen=True, kw_only=True)
class Ranging(Remembering[Probes]):
    name: ClassVar[str] = "ranging"
    state_type: ClassVar[type] = Probes

    def start(self, setup: Setup) -> Probes:
        raise TypeError("Ranges start from a fit: use `begun`.")

    def begun(self, tangent: Tangent, scales: Array | None, *, recentred: bool, own_base: bool) -> Probes:
        """`own_base`: the estimate's run lacks some outputs, so it cannot serve as the base."""
        point, known, size = tangent.point, tangent.directions, tangent.point.size
        spreads = 1 / np.sqrt(1 + tangent.values**2)
        rest = point - (known @ point) @ known
        if size - len(known) > RANDOM and np.linalg.norm(rest) > 1e-9:  # the way to the prior's mean
            known, spreads = np.vstack([known, _orthonormal(rest[None], known)]), np.append(spreads, 1)
        state = Probes(
            tangent=replace(tangent, directions=known[:0]),
            scales=np.ones(size) if scales is None else scales,
            share=float(np.clip(_OVER_NOISE * tangent.error, _LENGTH, _LONGEST)),
            recentred=recentred,
            base=point,
            directions=known,
            informed=len(known),
            lengths=np.empty(0),
            out=np.empty(0, dtype=np.int64),
            done=np.empty(0, dtype=np.int64),
            residuals=np.empty((0, tangent.residual.size)),
        )
        state = _with_random(state, RANDOM)
        lengths = _plausible(
            state, state.share * np.append(spreads, _whole(state)[len(known) :]), state.directions
        )
        base = tangent.box.with_room(point, state.directions, lengths)
        if own_base:
            base = base + 0.01 * lengths[0] * state.directions[0]
        moved = not np.array_equal(base, point)
        return _asking(replace(state, base=base, out=np.full(int(moved), _BASE)), lengths)

    def ids(self, state: Probes) -> Indices:
        return state.out

    def ask(self, state: Probes) -> Array:
        return self.points(state, np.arange(state.out.size))

    def points(self, state: Probes, rows: Indices) -> Array:
        return np.reshape(
            [_point(state, run_id) for run_id in state.out[rows].tolist()], (-1, state.base.size)
        )

    def remembered(self, state: Probes) -> Indices:
        return state.done

    def with_residuals(self, state: Probes, residuals: Array) -> Probes:
        return replace(state, residuals=residuals)

    def runs_needed(self, state: Probes) -> int:
        """At least. Fewer would give nothing."""
        return state.out.size + TESTS * (state.tests is None and not state.failed)

    def detail(self, state: Probes, run_id: int) -> tuple[int, float]:
        """A field has detail that lies off the method's axes. This says which draw of it a run gets, and how much."""
        if run_id == _BASE or len(state.directions) == state.informed:
            return 0, 0.0
        if run_id >= _FIRST_TEST and state.tests is not None:
            place = _tested(state, run_id - _FIRST_TEST)
            return place, float(state.tests[run_id - _FIRST_TEST, place] / _whole(state)[place])
        place = run_id // _TRIES
        return place, float(state.lengths[place] / _whole(state)[place]) * (place >= state.informed)

    def tell(self, state: Probes, batch: Batch) -> tuple[Probes, Info]:
        rows, good = np.arange(len(batch.queries)) if batch.rows is None else batch.rows, batch.succeeded
        lost = state.out[rows[~good]]
        again, lengths = lost[lost < _FIRST_TEST] + 1, state.lengths.copy()
        failed = bool((again % _TRIES == 0).any())  # as is the base's
        for place in () if failed else again // _TRIES:
            lengths[place] *= -0.5 * state.tangent.box.reach(
                state.base, -lengths[place] * state.directions[place]
            )
        failed |= not lengths.all()
        state = replace(
            state,
            lengths=lengths,
            out=state.out[:0] if failed else np.append(np.delete(state.out, rows), again),
            done=np.append(state.done, state.out[rows[good]]),
            residuals=np.vstack([state.residuals, batch.residuals[good]]),
            failed=failed,
        )
        if not (state.out.size or failed) and state.tests is None:
            state = _planned(state)
        return state, summary(batch, state.tangent)

    def jacobian(
        self, state: Probes, values: Mapping[int, Array], at_estimate: Array
    ) -> tuple[Array, Array] | None:
        """As `Linearisation.jacobian`, if every direction has been measured."""
        if state.tests is None or len(state.directions) < state.base.size:
            return None
        return state.directions, _slopes(state, values, at_estimate)

    def runs(self, state: Probes) -> tuple[Array, Array]:
        """The points and residuals of the base and the probes."""
        ids = state.done[(state.done != _BASE) & (state.done < _FIRST_TEST)].tolist()
        residuals = _residuals(state)
        return (
            np.array([state.base, *(_point(state, run_id) for run_id in ids)]),
            np.array([residuals.get(_BASE, state.tangent.residual), *(residuals[run_id] for run_id in ids)]),
        )

    def measured(self, state: Probes, outputs: Mapping[int, Array], at_estimate: Array) -> Measured | None:
        """None until the probes are done. `outputs` has those of the remembered runs, by their ids."""
        if state.tests is None:
            return None
        design, residuals = _Design(state), _residuals(state)
        with np.errstate(invalid="ignore", over="ignore"):
            slopes, base = _slopes(state, outputs, at_estimate), outputs.get(_BASE, at_estimate)
            slopes[:, ~np.isfinite(slopes).all(axis=0)] = np.nan
            scaled, position = design.weights[:, None] * slopes, state.directions @ state.base
            unexplained = design.root.T @ (half := design.root @ scaled)
            sd = np.sqrt(_squares(half) + (design.inflation - 1) * _squares(unexplained[state.informed :]))

            def explained(residual: Array) -> Array:
                """The change of the outputs that goes with a change of the residual."""
                return (design.scaled @ residual) @ unexplained

            mean = np.where(np.isnan(at_estimate), base, at_estimate)
            if state.recentred:
                mean = base - position @ slopes - explained(design.base - position @ design.slopes)
            bends = [
                outputs[run_id]
                - base
                - move @ slopes
                - explained(residuals[run_id] - design.base - move @ design.slopes)
                for run_id, move in enumerate(state.tests, _FIRST_TEST)
                if run_id in residuals
            ]
            bend = np.sqrt(np.mean(np.square(bends), axis=0)) if bends else np.zeros(sd.size)
            bent = ~(bend <= _BENT * sd + 1e-9 * np.abs(base)) & ~np.isnan(sd)
            return Measured(
                prior_mean=base - position @ slopes,
                prior_sd=np.where(bent, np.nan, np.maximum(np.sqrt(_squares(scaled)), sd)),
                mean=mean,
                sd=np.where(bent, np.nan, sd),
                bent=bent,
                tested=bool(bends),
            )


class _Design:
    """The posterior in the coordinates of the directions, where each random one stands for its share of the rest."""

    def __init__(self, state: Probes) -> None:
        self._informed, self._rest = state.informed, state.base.size - state.informed
        self._random = len(state.directions) - state.informed
        self.weights = np.ones(len(state.directions))
        self.weights[state.informed :] = np.sqrt(self._rest / max(self._random, 1))
        self.base = _residuals(state).get(_BASE, state.tangent.residual)
        self.slopes = _slopes(state, _residuals(state), state.tangent.residual)
        self.scaled = self.weights[:, None] * self.slopes
        #: The covariance is rootᵀ root.
        self.root = _root(self.scaled)

    @cached_property
    def free(self) -> float:
        """The degrees of freedom that the data leave to the random directions."""
        return float(np.sum(self.root[:, self._informed :] ** 2))

    @property
    def enough(self) -> bool:
        return self._random == self._rest or self.free >= _LEAST_FREE

    @property
    def inflation(self) -> float:
        """Undoes the bias of a regression's residuals. There is none if the directions are all of the rest."""
        if self._random == self._rest:
            return 1.0
        return (1 - (self._random - self.free) / self._rest) * self._random / self.free


def _root(slopes: Array) -> Array:
    turn, values, _ = svd(np.transpose(np.linalg.qr(slopes.T, mode="r")), full_matrices=True)
    return (turn / np.sqrt(1 + np.pad(values, (0, len(turn) - values.size)) ** 2)).T


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->j", rows, rows)


def _residuals(state: Probes) -> dict[int, Array]:
    return dict(zip(state.done.tolist(), state.residuals, strict=True))


def _slopes(state: Probes, values: Mapping[int, Array], at_estimate: Array) -> Array:
    probes = np.sort(state.done[(state.done != _BASE) & (state.done < _FIRST_TEST)]).tolist()
    return (np.array([values[run_id] for run_id in probes]) - values.get(_BASE, at_estimate)) / state.lengths[
        :, None
    ]


def _whole(state: Probes) -> Array:
    """For each direction, the length of a prior draw among those that are not informed."""
    return np.full(len(state.directions), np.sqrt(state.base.size - state.informed))


def _tested(state: Probes, number: int) -> int:
    """The random direction that a test follows."""
    return state.informed + number % (len(state.directions) - state.informed)


def _point(state: Probes, run_id: int) -> Array:
    if run_id == _BASE:
        return state.base
    if run_id >= _FIRST_TEST and state.tests is not None:
        return state.base + state.tests[run_id - _FIRST_TEST] @ state.directions
    return state.base + state.lengths[run_id // _TRIES] * state.directions[run_id // _TRIES]


def _orthonormal(rows: Array, known: Array) -> Array:
    for _ in range(2):  # the second pass removes the first one's round-off
        rows = np.linalg.qr((rows - (rows @ known.T) @ known).T)[0].T
    return rows


def _with_random(state: Probes, count: int) -> Probes:
    known, size = state.directions, state.base.size
    normals = stream(state.tangent.seed, len(known), purpose=0xA1).standard_normal(
        (min(count, size - len(known)), size)
    )
    return replace(state, directions=np.vstack([known, _orthonormal(normals, known)]))


def _plausible(state: Probes, lengths: Array, directions: Array) -> Array:
    """A prior that is far too wide does not make a run leave the lengths over which the simulator makes sense."""
    return np.minimum(lengths, 3 / np.maximum(np.abs(directions / state.scales).max(axis=1), 1e-300))


def _asking(state: Probes, lengths: Array) -> Probes:
    """Send out the directions that have no length yet, each to the side where the bounds leave it more room."""
    first, reach = state.lengths.size, state.tangent.box.reach
    for place, direction in enumerate(state.directions[first:]):
        ahead, back = (reach(state.base, side * lengths[place] * direction) for side in (1, -1))
        lengths[place] *= ahead if ahead >= back else -back
    if not lengths.all():
        return replace(state, out=state.out[:0], failed=True)
    fresh = _TRIES * np.arange(first, len(state.directions))
    return replace(state, lengths=np.append(state.lengths, lengths), out=np.append(state.out, fresh))


def _planned(state: Probes) -> Probes:
    design, first = _Design(state), len(state.directions)
    if design.enough:
        return replace(state, tests=_tests(state, design), out=_FIRST_TEST + np.arange(TESTS))
    random = first - state.informed
    room = min(_MOST_RANDOM, max(_MOST_NUMBERS // state.base.size, 2 * RANDOM)) - random
    if room <= 0:
        return replace(state, failed=True)
    wanted = max(RANDOM - int(design.free), random // 2 if design.free < RANDOM / 4 else 0)
    state = _with_random(state, min(wanted, room))
    return _asking(state, _plausible(state, state.share * _whole(state)[first:], state.directions[first:]))


def _tests(state: Probes, design: _Design) -> Array:
    """Posterior draws: a whole prior draw along one random direction, and the informed ones refitted to it."""
    rng, informed = stream(state.tangent.seed, 0, purpose=0xA2), state.informed
    moves, slopes = np.zeros((TESTS, len(state.directions))), design.slopes[:informed]
    root = _root(slopes) if informed else np.empty((0, 0))
    pull = slopes @ design.base + state.directions[:informed] @ state.base if state.recentred else 0
    for number, move in enumerate(moves):
        if informed < move.size:
            move[_tested(state, number)] = (-1) ** number * _whole(state)[-1]
        move[:informed] = (
            rng.standard_normal(informed) - root @ (pull + slopes @ (move @ design.slopes))
        ) @ root
        way = move @ state.directions
        move *= min(state.tangent.box.reach(state.base, way), _plausible(state, np.ones(1), way[None])[0])
    return moves
