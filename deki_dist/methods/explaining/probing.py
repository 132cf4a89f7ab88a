"""Which runs measure the slopes: a line that shows the noise, the probes, and a few that check them.

If the checks show large errors and the budget allows, each probe then gets a twin, which makes its difference central.
Last come whole posterior draws, unless the calibration has run some.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.methods.memory.box import Box
from deki_dist.methods.method import stream
from deki_dist.problem.priors.prior import unit_rows

#: The line's runs, as shares of a posterior draw. They are uneven, so that rounding errors do not fall in step.
_LINE = 0.2 * np.array([0.17, 0.38, 0.59, 0.77, 1.0])
_CHECKS, DRAWS = 4, 4
#: Unless it pays for every unknown, a budget this large has room for the line, and then this much for checks and draws.
_FEWEST_FOR_LINE, _FEWEST_FOR_EXTRAS = 20, 25
#: An axis whose probe fails is tried on the other side and then shorter, this often in all.
_TRIES = 4
#: A probe is at least this many times as long as the rounding of the simulator's input, and at most this long.
_OVER_GRAIN, LONGEST = 300.0, 0.3
#: An axis with a shorter plausible length than this would shorten every random probe, so it gets one of its own.
_CRAMPED = 0.05
#: A draw moves no coordinate by more than so many of its plausible lengths.
_WIDEST = 3.0
#: The base of a run that starts from the estimate.
ESTIMATE = -1


class Role(IntEnum):
    """The values are stored in an explanation's folder."""

    BASE = 0
    LINE = 1
    CHOSEN = 2
    RANDOM = 3
    CHECK = 4
    TWIN = 5
    DRAW = 6


@dataclass(frozen=True)
class Plan:
    """All runs that were asked for, in order. A run lies at its base plus its move."""

    moves: Array  # (runs, axes)
    roles: Indices
    bases: Indices  # a run whose role is BASE, or ESTIMATE; for a twin, the run that it is paired with

    @classmethod
    def empty(cls, axes: int) -> "Plan":
        return cls(np.empty((0, axes)), np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64))

    def __len__(self) -> int:
        return self.roles.size

    def plus(self, moves: Array, role: Role, base: int | Indices) -> "Plan":
        return Plan(
            np.vstack([self.moves, moves]),
            np.append(self.roles, np.full(len(moves), role)),
            np.append(self.bases, np.full(len(moves), base)),
        )

    def offset(self, run: int) -> Array:
        """From the estimate."""
        if run == ESTIMATE:
            return np.zeros(self.moves.shape[1])
        return self.moves[run] + self.offset(int(self.bases[run]))

    def runs(self, worked: Mask, *roles: Role) -> Indices:
        """Those with these roles that gave outputs, as did their base."""
        return np.flatnonzero(np.isin(self.roles, roles) & worked & np.append(worked, True)[self.bases])

    def latest_base(self, worked: Mask) -> int:
        bases = self.runs(worked, Role.BASE)
        return int(bases[-1]) if bases.size else ESTIMATE


@dataclass(frozen=True, kw_only=True)
class Advice:
    """What the runs so far suggest for the next."""

    step: float  # how far a probe should move each coordinate, in prior sd
    wary_step: float  # the same for random probes, which have no way to show noise that is not yet known
    blurred: Indices  # the directions that the calibration measured with runs too short for the noise
    is_bent: bool  # whether curvature spoils the directions that the calibration measured
    is_rough: bool  # whether the probes' own errors are large
    is_tested: bool  # whether whole draws have been run, or need not be


@dataclass(frozen=True, kw_only=True)
class Prober:
    """Plans one round after another. It keeps nothing between them, so it can go on from any saved plan."""

    point: Array  # the estimate, on the axes
    box: Box
    scales: Array  # as in `Setup`
    grain: Array  # as in `Batch`
    informed: Array  # (k, axes): the directions that the data inform, the strongest first
    values: Array  # (k,): how strongly
    known: Array  # (m, axes): the directions that the calibration has already measured
    needs_base: bool  # whether the estimate's own run cannot serve as one

    def next_round(self, plan: Plan, worked: Mask, left: int, advice: Advice) -> Plan:
        """The plan with at most `left` more runs, of any role but draws."""
        base, probes = plan.latest_base(worked), plan.runs(worked, Role.CHOSEN, Role.RANDOM)
        missing = self.point.size - probes.size
        if self.needs_base and base == ESTIMATE:
            wanted = left > 1 and not len(plan)
            return plan.plus(np.zeros((1, self.point.size)), Role.BASE, ESTIMATE) if wanted else plan

        def spare(extra: int, fewest: int) -> int:
            return extra * (left >= missing + extra or missing > left >= fewest)

        here = self.point + plan.offset(base)
        if spare(_LINE.size + _CHECKS, _FEWEST_FOR_LINE) and (plan.roles == Role.BASE).all():
            return plan.plus(_LINE[:, None] * self._posterior_move(here), Role.LINE, base)
        last_probe = np.flatnonzero(np.isin(plan.roles, (Role.CHOSEN, Role.RANDOM))).max(initial=-1)
        unchecked = probes.size > 0 and not (plan.roles[last_probe:] == Role.CHECK).any()
        draws = DRAWS * (not advice.is_tested)
        owed = (_CHECKS * unchecked + draws) * (probes.size > 0 and left < missing)
        room = left - (spare(_CHECKS + draws, _FEWEST_FOR_EXTRAS) or owed)
        if missing > 0 and room > 0:
            tried = plan.moves[np.isin(plan.roles, (Role.CHOSEN, Role.RANDOM))]
            more = (
                self._all(plan.moves[probes], tried, advice.step)
                if room >= missing
                else self._some(plan, probes, room, advice)
            )
            if len(grown := self._placed(plan, *more, base, left if room >= missing else room)) > len(plan):
                return grown
        if unchecked and left >= _CHECKS:
            return plan.plus(self._checks(here, plan.moves[probes], len(plan)), Role.CHECK, base)
        return self._twinned(plan, worked, left) if advice.is_rough else plan

    def with_draws(self, plan: Plan, worked: Mask, moves: Array) -> Plan:
        base = plan.latest_base(worked)
        here, widest = self.point + plan.offset(base), np.abs(moves / self.scales).max(axis=1, keepdims=True)
        moves = np.array([self.box.nearest(here + move) for move in moves / np.maximum(widest / _WIDEST, 1)])
        moves = np.unique(moves, axis=0) - here
        return plan.plus(moves[np.abs(moves / self.scales).max(axis=1) > 1e-6], Role.DRAW, base)

    def _twinned(self, plan: Plan, worked: Mask, left: int) -> Plan:
        """A twin lies on the other side of the base, or half way if there is no room there. All get one, or none."""
        single = np.setdiff1d(
            plan.runs(worked, Role.CHOSEN, Role.RANDOM, Role.CHECK), plan.bases[plan.roles == Role.TWIN]
        )
        if single.size > left:
            return plan
        starts = (self.point + plan.offset(int(plan.bases[run])) for run in single)
        has_room = [
            self.box.reach(at, -move) == 1 for at, move in zip(starts, plan.moves[single], strict=True)
        ]
        return plan.plus(np.where(has_room, -2.0, -0.5)[:, None] * plan.moves[single], Role.TWIN, single)

    def _posterior_move(self, here: Array) -> Array:
        normals = stream(0, 0, purpose=0xE1).standard_normal(here.size) * self.scales
        shrunk = normals - (self.informed @ normals * (1 - 1 / np.hypot(1, self.values))) @ self.informed
        move = np.clip(shrunk, -_WIDEST * self.scales, _WIDEST * self.scales)
        return self.box.turned(here, _LINE[-1] * move) / _LINE[-1]

    def _all(self, done: Array, tried: Array, step: float) -> tuple[Array, Array]:
        """The chosen and the random moves that complete the Jacobian: one axis at a time, unless it began otherwise."""
        size = self.point.size
        if (np.count_nonzero(done, axis=1) > 1).any():
            count = (size - len(done)) * (len(tried) < len(done) + _TRIES * size)
            return done[:0], self._random(done, count, len(tried), step)
        axes = np.flatnonzero(~done.any(axis=0))
        tries = np.count_nonzero(tried[np.count_nonzero(tried, axis=1) == 1], axis=0)[axes]
        axes, tries = axes[tries < _TRIES], tries[tries < _TRIES]
        lengths = self._axis_lengths(step * size**0.25)[axes] * (-1.0) ** tries / 2 ** (tries // 2)
        return lengths[:, None] * unit_rows(axes, size), done[:0]

    def _axis_lengths(self, step: float) -> Array:
        return np.minimum(np.maximum(step * self.scales, _OVER_GRAIN * self.grain), LONGEST * self.scales)

    def _some(self, plan: Plan, probes: Indices, count: int, advice: Advice) -> tuple[Array, Array]:
        """Random moves, after any that a first round must choose. If they run out, bent ones are measured again."""
        size, step = self.point.size, advice.wary_step
        chosen = plan.moves[probes] if probes.size else self._chosen(count, step, advice.blurred)
        overlaps = np.abs(self.known @ chosen.T) / np.linalg.norm(chosen, axis=1)
        earlier = self.known[overlaps.max(axis=1, initial=0) < 0.999]
        taken, chosen = np.vstack([earlier, chosen]), chosen[probes.size :]
        random = self._random(taken, max(min(count - len(chosen), size - len(taken)), 0), len(plan), step)
        again = earlier[::-1][: (count - len(chosen) - len(random)) * advice.is_bent]
        return chosen, np.vstack([random, self._sized(again, step * size**0.5, step)])

    def _chosen(self, count: int, step: float, blurred: Indices) -> Array:
        """A few cramped axes, and the informed directions that the calibration has not measured well."""
        size, cramped = self.point.size, np.flatnonzero(self.scales < _CRAMPED)
        cramped = cramped[: cramped.size * (4 * cramped.size <= count)]
        informed = (self.known[blurred] if len(self.known) else self.informed)[: count // 2].copy()
        informed[:, cramped] = 0
        informed = informed[np.linalg.norm(informed, axis=1) > 0.5]
        alone = self._axis_lengths(step)[cramped, None] * unit_rows(cramped, size)
        return np.vstack([alone, self._sized(informed, step * size**0.25, step)])

    def _random(self, taken: Array, count: int, seed: int, step: float) -> Array:
        """At right angles to those taken, and to each other."""
        size = self.point.size
        normals = stream(0, seed, purpose=0xE2).standard_normal((count, size))
        directions = np.linalg.qr(np.vstack([taken, normals]).T)[0].T[len(taken) :]
        # A QR's own signs follow the first coordinates, and so are not random.
        signs = np.sign(np.einsum("ij,ij->i", directions, normals))
        return self._sized(signs[:, None] * directions, step * size**0.5, step)

    def _sized(self, directions: Array, length: float, step: float) -> Array:
        widest = np.abs(directions / self.scales).max(axis=1, initial=1e-300)
        return np.minimum(length, 5 * step / widest)[:, None] * directions

    def _placed(self, plan: Plan, chosen: Array, random: Array, base: int, left: int) -> Plan:
        """Each move goes to the side that has room. If one has none, all start from a new base that gives it some."""
        moves, here = np.vstack([chosen, random]), self.point + plan.offset(base)
        if (self._reaches(here, moves) == 0).any() and left > 1:
            lengths = np.linalg.norm(moves, axis=1)
            here = self.box.with_room(here, moves / lengths[:, None], lengths)
            if not self._reaches(here, moves[: left - 1]).any():
                return plan
            plan, base = plan.plus((here - self.point)[None], Role.BASE, ESTIMATE), len(plan)
            moves = moves[: left - 1]
        moves = moves * self._reaches(here, moves)[:, None]
        for role, own in ((Role.CHOSEN, moves[: len(chosen)]), (Role.RANDOM, moves[len(chosen) :])):
            plan = plan.plus(own[own.any(axis=1)], role, base)
        return plan

    def _reaches(self, here: Array, moves: Array) -> Array:
        """The share of each move that fits, negative if that is on the other side, or 0 if it is under a half."""
        ahead, back = (np.array([self.box.reach(here, side * move) for move in moves]) for side in (1, -1))
        shares = np.where(ahead >= back, ahead, -back)
        return shares * (np.abs(shares) >= 0.5)

    def _checks(self, here: Array, probes: Array, seed: int) -> Array:
        """Random sums of the probes' moves, which are as long as one, so that the slopes should foretell them."""
        weights = stream(0, seed, purpose=0xE3).standard_normal((_CHECKS, len(probes)))
        moves = weights / np.linalg.norm(weights, axis=1, keepdims=True) @ probes
        if len(probes) == here.size:
            return np.array([self.box.turned(here, move) for move in moves])
        return np.array([move * self.box.reach(here, move) for move in moves])
