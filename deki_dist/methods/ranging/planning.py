"""Which runs measure the ranges: the probes, more of them until there are enough, and then the tests."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.methods.draws.sampler import Tangent, summary
from deki_dist.methods.method import Batch, Info, Setup, stream
from deki_dist.methods.ranging.design import Design, root_of
from deki_dist.methods.ranging.probes import BASE, FIRST_TEST, TRIES, Probes
from deki_dist.methods.remembering import Remembering

#: So many random directions give an sd to 10%, and miss it by a factor of 2 once in ten million.
RANDOM = 48
TESTS = 4
#: There are at most this many random directions, and they take at most this many numbers.
_MOST_RANDOM, _MOST_NUMBERS = 2500, 2**26
#: A probe is this share of a posterior draw, or this many times the simulator's noise up to the last share.
_LENGTH, _OVER_NOISE, _LONGEST = 0.2, 10.0, 2.0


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
            state,
            state.share * np.append(spreads, np.full(len(state.directions) - len(known), state.whole)),
            state.directions,
        )
        base = tangent.box.with_room(point, state.directions, lengths)
        if own_base:
            base = base + 0.01 * lengths[0] * state.directions[0]
        moved = not np.array_equal(base, point)
        return _asking(replace(state, base=base, out=np.full(int(moved), BASE)), lengths)

    def ids(self, state: Probes) -> Indices:
        return state.out

    def ask(self, state: Probes) -> Array:
        return self.points(state, np.arange(state.out.size))

    def points(self, state: Probes, rows: Indices) -> Array:
        return np.reshape(
            [state.point_of(run_id) for run_id in state.out[rows].tolist()], (-1, state.base.size)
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
        if run_id == BASE or len(state.directions) == state.informed:
            return 0, 0.0
        if run_id >= FIRST_TEST and state.tests is not None:
            place = state.tested(run_id - FIRST_TEST)
            return place, float(state.tests[run_id - FIRST_TEST, place] / state.whole)
        place = run_id // TRIES
        return place, float(state.lengths[place] / state.whole) * (place >= state.informed)

    def tell(self, state: Probes, batch: Batch) -> tuple[Probes, Info]:
        rows, good = np.arange(len(batch.queries)) if batch.rows is None else batch.rows, batch.succeeded
        lost = state.out[rows[~good]]
        again, lengths = lost[lost < FIRST_TEST] + 1, state.lengths.copy()
        failed = bool((again % TRIES == 0).any())  # as is the base's
        for place in () if failed else again // TRIES:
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
    fresh = TRIES * np.arange(first, len(state.directions))
    return replace(state, lengths=np.append(state.lengths, lengths), out=np.append(state.out, fresh))


def _planned(state: Probes) -> Probes:
    design, first = Design(state), len(state.directions)
    if design.enough:
        return replace(state, tests=_tests(state, design), out=FIRST_TEST + np.arange(TESTS))
    random = first - state.informed
    room = min(_MOST_RANDOM, max(_MOST_NUMBERS // state.base.size, 2 * RANDOM)) - random
    if room <= 0:
        return replace(state, failed=True)
    wanted = max(RANDOM - int(design.free), random // 2 if design.free < RANDOM / 4 else 0)
    state = _with_random(state, min(wanted, room))
    return _asking(
        state,
        _plausible(
            state, state.share * np.full(len(state.directions) - first, state.whole), state.directions[first:]
        ),
    )


def _tests(state: Probes, design: Design) -> Array:
    """Posterior draws: a whole prior draw along one random direction, and the informed ones refitted to it."""
    rng, informed = stream(state.tangent.seed, 0, purpose=0xA2), state.informed
    moves, slopes = np.zeros((TESTS, len(state.directions))), design.slopes[:informed]
    root = root_of(slopes) if informed else np.empty((0, 0))
    pull = slopes @ design.base + state.directions[:informed] @ state.base if state.recentred else 0
    for number, move in enumerate(moves):
        if informed < move.size:
            move[state.tested(number)] = (-1) ** number * state.whole
        move[:informed] = (
            rng.standard_normal(informed) - root @ (pull + slopes @ (move @ design.slopes))
        ) @ root
        way = move @ state.directions
        move *= min(state.tangent.box.reach(state.base, way), _plausible(state, np.ones(1), way[None])[0])
    return moves
