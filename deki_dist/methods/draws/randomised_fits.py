"""Draws by randomised maximum likelihood (Kitanidis 1995; Oliver, He and Reynolds 1996), on one shared Jacobian.

A draw takes a point a from the prior and noise e for the data, and minimises |r(u) + e|² + |u − a|². For a linear
simulator that is an exact draw from the posterior. Otherwise it is an approximation, and a good one where the posterior
has one mode.

The departure from the method is that no draw gets a Jacobian of its own. Each moves only along the k directions that
the fit found informative, by damped Gauss-Newton steps on the fit's Jacobian, which its own runs correct by secant
updates. So a step is a k × k solve, and a draw takes a few runs. Curvature shifts the residuals of all draws alike,
so the first few measure that shift for the rest.

Where constraints cut the posterior, a and e are shifted so that the linear fit is a draw from what is left of it.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.methods.draws.sampler import Harvest, Sampler, Tangent, summary
from deki_dist.methods.method import Batch, Info, stream

#: The most runs for one candidate. A run's id is its candidate's number times this, plus its own number.
MOST_RUNS = 16
#: A draw is finished when its next step would move it less than this many posterior sd, as a root mean square.
CLOSE = 0.3
#: A draw fits badly if its χ² exceeds the estimate's by this many times what a posterior draw's does, plus this much.
_BAD_FIT, _LEEWAY = 4.0, 20.0
#: So many candidates go first, and measure the shift.
SCOUTS = 8
#: Dropped candidates are replaced until there have been this many for each draw.
_MOST_CANDIDATES = 3
#: The points of the candidates at work take at most this many numbers.
_MOST_NUMBERS = 2**25
#: Draws may gather on the box in this share of the candidates before that counts as a fault.
_ON_THE_BOX = 0.05
#: The tail of at least so many draws is false if its excess is this many times a linear simulator's, plus this.
_TAIL_DRAWS, _LONG_TAIL = 19, (1.5, 1.0)
#: A run with this many times the χ² of its candidate's best has blown up, and corrects no Jacobian.
_BLOW_UP = 100.0


@dataclass(frozen=True, kw_only=True)
class Position:
    """Where a candidate is: at a + directionsᵀ `weights`, cut off at the box."""

    weights: Array
    offset: Array  # directions · (u − a), which differs from the weights only at the box
    distance: float  # |u − a|²


@dataclass(frozen=True, kw_only=True)
class Candidate:
    number: int
    runs: int = 0
    asked: Position | None = None  # None once it is finished
    best: Position | None = None
    best_id: int = -1
    residual: Array | None = None  # at `best`, along the patterns, with the noise e added
    misfit: float = np.inf  # χ² at `best`, against the real data
    gain: float = np.inf  # what the next step is expected to gain
    caution: float = 1.0  # the share of that step to take
    secants: Array | None = None  # (2, updates, k): the Jacobian's corrections, as products of two vectors

    @property
    def next_id(self) -> int:
        return self.number * MOST_RUNS + self.runs


@dataclass(frozen=True, kw_only=True)
class Candidates:
    tangent: Tangent
    count: int
    started: int = 0
    at_work: tuple[Candidate, ...] = ()
    finished: tuple[Candidate, ...] = ()
    shift: Array  # the sum, over first runs, of the residual's departure from the tangent
    shifts: int = 0
    departure: float = 0.0  # the largest norm of that departure
    clipped: int = 0  # first runs that lay on the box

    @property
    def is_exact(self) -> bool:
        """Whether the runs show a simulator that is linear to within its noise, and no bound in the way."""
        if (cut := self.tangent.cut) and cut.is_rough:
            return False
        return self.departure < CLOSE + 3 * self.tangent.error and self.clipped <= _ON_THE_BOX * self.shifts


@dataclass(frozen=True, kw_only=True)
class RandomisedFits(Sampler[Candidates]):
    name: ClassVar[str] = "randomised-fits"
    state_type: ClassVar[type] = Candidates

    def begun(self, tangent: Tangent, count: int, runs: float) -> Candidates:
        return _replenished(Candidates(tangent=tangent, count=count, shift=np.zeros(tangent.values.size)))

    def extended(self, state: Candidates, count: int, runs: float) -> Candidates:
        return _replenished(replace(state, count=count))

    def draw_of(self, run_id: int) -> int:
        return run_id // MOST_RUNS

    def ids(self, state: Candidates) -> Indices:
        return np.array([each.next_id for each in state.at_work], dtype=np.int64)

    def ask(self, state: Candidates) -> Array:
        return self.points(state, np.arange(len(state.at_work)))

    def points(self, state: Candidates, rows: Indices) -> Array:
        return points_at(
            state.tangent, [(state.at_work[row].number, state.at_work[row].asked) for row in rows]
        )

    def remembered(self, state: Candidates) -> Indices:
        return np.array(
            [each.best_id for each in state.at_work + state.finished if each.best], dtype=np.int64
        )

    def with_residuals(self, state: Candidates, residuals: Array) -> Candidates:
        return state

    def tell(self, state: Candidates, batch: Batch) -> tuple[Candidates, Info]:
        tangent, rows = (
            state.tangent,
            range(len(batch.queries)) if batch.rows is None else batch.rows.tolist(),
        )
        moved, shift, shifts, departure = [], state.shift, state.shifts, state.departure
        clipped = state.clipped
        for row, point, residual in zip(rows, batch.queries, batch.residuals, strict=True):
            candidate = advanced(tangent, state.at_work[row], residual)
            moved.append(candidate)
            if candidate.runs == 1 and candidate.best:
                linear = tangent.values * (tangent.directions @ (point - tangent.point))
                bend = residual - tangent.residual - linear @ tangent.patterns
                shift, shifts = shift + tangent.patterns @ bend, shifts + 1
                departure = max(departure, float(np.linalg.norm(bend)))
                clipped += not np.allclose(candidate.best.offset, candidate.best.weights, atol=0.01)
        told = set(rows)
        waiting = [each for row, each in enumerate(state.at_work) if row not in told]
        # The worst go first, in case the budget ends within the batch.
        going_on = sorted((each for each in moved if each.asked), key=lambda each: -each.gain)
        finished = state.finished + tuple(each for each in moved if not each.asked)
        state = replace(
            state,
            at_work=(*waiting, *going_on),
            finished=finished,
            shift=shift,
            shifts=shifts,
            departure=departure,
            clipped=clipped,
        )
        return _replenished(state), summary(batch, tangent)

    def harvest(self, state: Candidates) -> Harvest:
        tangent, tried = state.tangent, [each for each in state.finished + state.at_work if each.runs]
        fitting = sorted((each for each in tried if _fits(tangent, each)), key=lambda each: each.number)
        draws = fitting[: state.count]
        exact = state.is_exact and len(tried) == len(fitting)
        points = points_at(tangent, [(each.number, each.best) for each in draws])
        tail, usual = _tails(tangent, points, np.array([each.misfit for each in draws]))
        found = (
            f"One draw in ten is over {tail / 2:.2g} above the least loss, where {usual / 2:.2g} is expected."
        )
        is_long = not exact and len(draws) >= _TAIL_DRAWS and tail > _LONG_TAIL[0] * usual + _LONG_TAIL[1]
        doubt = None
        if is_long:
            doubt = f"The draws reach where the posterior does not, so their ranges may be too wide. {found}"
        elif tangent.cut and not state.is_exact:
            doubt = (
                "The constraints cut a posterior that is curved, which these draws follow only roughly, so their "
                "ranges may be off."
            )
        return Harvest(
            ids=np.array([each.best_id for each in draws], dtype=np.int64),
            points=points,
            dropped=len(tried) - len(fitting),
            trust="Each draw is a fit to the data with noise added, from its own sample of the prior. "
            + (
                "The simulator is as good as linear here, so the draws are exact."
                if exact
                else f"The runs showed curvature or a bound, so that can misplace a tail. {found}"
            ),
            doubt=doubt,
        )


def _tails(tangent: Tangent, points: Array, misfits: Array) -> tuple[float, float]:
    """The 90% quantile of twice the draws' loss above the least, along the informed directions, and a linear one's."""
    from scipy.special import chdtri

    best = tangent.point if tangent.misfit is None else tangent.optimum()
    excess = misfits - tangent.least_misfit + np.sum((points @ tangent.directions.T) ** 2, axis=1)
    excess -= np.sum((tangent.directions @ best) ** 2)
    return float(np.quantile(excess, 0.9)) if excess.size else 0.0, float(
        chdtri(max(tangent.values.size, 1), 0.1)
    )


def _randomness(tangent: Tangent, number: int) -> tuple[Array, Array]:
    """A candidate's sample of the prior, within the box, and its noise along the patterns."""
    from scipy.special import ndtr, ndtri

    rng, box = stream(tangent.seed, number, purpose=0xD1), tangent.box
    sample, noise = rng.standard_normal(tangent.point.size), rng.standard_normal(tangent.values.size)
    if tangent.bounded:
        low, high = ndtr(box.lower), ndtr(box.upper)
        sample = box.nearest(ndtri(low + (high - low) * ndtr(sample)))
    if cut := tangent.cut:
        # The linear fit is the uncut posterior's transform of these normals.
        along, values = tangent.directions @ sample, tangent.values
        normals = sample + ((along - values * noise) / np.sqrt(1 + values**2) - along) @ tangent.directions
        shift = cut.shifts(normals[None], number)[0]
        return sample + shift, noise - values * (tangent.directions @ shift)
    return sample, noise


def points_at(tangent: Tangent, places: list[tuple[int, Position | None]]) -> Array:
    points = np.empty((len(places), tangent.point.size))
    for point, (number, position) in zip(points, places, strict=True):
        move = position.weights @ tangent.directions if position else 0
        point[:] = tangent.box.nearest(_randomness(tangent, number)[0] + move)
    return points


def _fits(tangent: Tangent, candidate: Candidate) -> bool:
    return candidate.misfit <= tangent.least_misfit + _BAD_FIT * tangent.freedom + _LEEWAY


def _replenished(state: Candidates) -> Candidates:
    tangent = state.tangent
    wanted = state.count - len(state.at_work) - sum(_fits(tangent, each) for each in state.finished)
    room = max(_MOST_NUMBERS // tangent.point.size if state.started else SCOUTS, tangent.width)
    count = max(min(wanted, room - len(state.at_work), _MOST_CANDIDATES * state.count - state.started), 0)
    fresh = []
    for number in range(state.started, state.started + count):
        sample, noise = _randomness(tangent, number)
        residual = tangent.patterns @ tangent.residual + noise + state.shift / (state.shifts + 1)
        offset = tangent.directions @ (tangent.point - sample)
        asked = _solved(tangent, sample, np.diag(tangent.values), residual, offset, np.zeros(offset.size))
        fresh.append(Candidate(number=number, asked=asked))
    return replace(state, at_work=(*fresh, *state.at_work), started=state.started + count)


def advanced(
    tangent: Tangent, candidate: Candidate, whole_residual: Array, close: float = CLOSE
) -> Candidate:
    """The candidate after the run that it asked for."""
    sample, noise = _randomness(tangent, candidate.number)
    tried, size = candidate.asked, tangent.values.size
    secants = np.empty((2, 0, size)) if candidate.secants is None else candidate.secants
    residual, misfit = tangent.patterns @ whole_residual + noise, float(whole_residual @ whole_residual)
    before = np.inf
    if tried and candidate.best and candidate.residual is not None:
        before = float(candidate.residual @ candidate.residual) + candidate.best.distance
        move = tried.offset - candidate.best.offset
        if misfit < _BLOW_UP * (candidate.misfit + size) and move.any():
            error = residual - candidate.residual - _jacobian(tangent, secants) @ move
            along = move * np.sqrt(1 + tangent.values**2)  # errors are larger in stronger directions
            secants = np.concatenate([secants, [[error], [along / (along @ move)]]], axis=1)
    if tried and residual @ residual + tried.distance < before:
        caution = min(2 * candidate.caution, 1)
        candidate = replace(
            candidate,
            best=tried,
            best_id=candidate.next_id,
            residual=residual,
            misfit=misfit,
            caution=caution,
        )
    else:
        candidate = replace(candidate, caution=candidate.caution / 2)
    finished = replace(candidate, runs=candidate.runs + 1, asked=None, residual=None, secants=None)
    if not (best := candidate.best) or candidate.residual is None or finished.runs == MOST_RUNS:
        return finished

    jacobian = _jacobian(tangent, secants)
    target = _solved(tangent, sample, jacobian, candidate.residual, best.offset, best.weights)
    move = target.offset - best.offset
    gain = float(np.sum((jacobian @ move) ** 2) + move @ move)
    if gain * candidate.caution**2 <= close**2 * max(tangent.freedom, 1):
        return finished
    asked = _position(tangent, sample, best.weights + candidate.caution * (target.weights - best.weights))
    return replace(candidate, runs=finished.runs, asked=asked, gain=gain, secants=secants)


def _jacobian(tangent: Tangent, secants: Array) -> Array:
    return np.diag(tangent.values) + secants[0].T @ secants[1]


def _position(tangent: Tangent, sample: Array, weights: Array) -> Position:
    if not (tangent.bounded or tangent.box.region):
        return Position(weights=weights, offset=weights, distance=float(weights @ weights))
    move = tangent.box.nearest(sample + weights @ tangent.directions) - sample
    return Position(weights=weights, offset=tangent.directions @ move, distance=float(move @ move))


def _solved(
    tangent: Tangent, sample: Array, jacobian: Array, residual: Array, offset: Array, weights: Array
) -> Position:
    """The minimum of |residual + jacobian (offset' − offset)|² + |u − a|² in the box.

    There the weights equal −jacobianᵀ times the new residual. That equation is piecewise linear, with a piece for
    each set of coordinates on the box, and is solved by Newton's method from the given `weights`.
    """
    curvature, pull = jacobian.T @ jacobian, jacobian.T @ (residual - jacobian @ offset)
    identity = np.eye(offset.size)
    if not tangent.bounded:
        return _position(tangent, sample, np.asarray(-np.linalg.solve(identity + curvature, pull), float))
    scale = 1 / np.sqrt(1 + np.diag(curvature))

    def imbalance(at: Position) -> Array:
        return at.weights + pull + curvature @ at.offset

    here = _position(tangent, sample, weights)
    for _ in range(30):
        point = sample + here.weights @ tangent.directions
        free = tangent.box.free_part(tangent.directions, point)
        step = -np.linalg.solve(identity + curvature @ (free @ free.T), imbalance(here))
        least = np.linalg.norm(scale * imbalance(here))
        tries = (_position(tangent, sample, here.weights + step / 2**halvings) for halvings in range(30))
        if least < 1e-6 or not (
            better := next((at for at in tries if np.linalg.norm(scale * imbalance(at)) < least), None)
        ):
            break
        here = better
    return here
