"""Hard limits on the coordinates, and steps that keep to them by an active set."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array, Mask
from deki_dist.methods.memory import curved_limits
from deki_dist.methods.memory.faces import Faces
from deki_dist.methods.memory.steps import Step, Steps
from deki_dist.methods.method import Setup
from deki_dist.problem.priors.constraints.region import Region

#: The active set is changed up to this often. Each change costs a factorisation, and the next step goes on from there.
_MOST_PIVOTS = 12
#: However far the pinned coordinates move, the others keep this share of the squared radius.
_FREE_SHARE = 0.1


@dataclass(frozen=True)
class Box:
    """The limits of each coordinate, infinite where there is none."""

    lower: Array
    upper: Array
    faces: Faces | None = None  # further limits, which include these
    #: The constraints. A prior that takes them has no other limits.
    region: Region | None = field(default=None, metadata={"supplied": True})

    @classmethod
    def of(cls, setup: Setup) -> "Box":
        endless = np.full(setup.unknowns, np.inf)
        return cls(
            -endless if setup.lower is None else setup.lower,
            endless if setup.upper is None else setup.upper,
            None if setup.faces is None else Faces(*setup.faces),
            setup.region,
        )

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def allows(self, points: Array) -> Mask:
        if self.region:
            return self.region.allows(points)
        inside = np.asarray(((self.lower <= points) & (points <= self.upper)).all(axis=-1))
        return inside & self.faces.allows(points) if self.faces else inside

    def nearest(self, point: Array) -> Array:
        if self.region:
            return self.region.nearest(point)
        return np.clip(self.faces.nearest(point) if self.faces else point, self.lower, self.upper)

    def touched(self, point: Array) -> int:
        """The number of limits that a point lies on."""
        if self.region:
            return self.region.touched(point)
        return (
            len(self.faces.touched(point))
            if self.faces
            else int(np.sum((point <= self.lower) | (point >= self.upper)))
        )

    def reach(self, point: Array, move: Array) -> float:
        """The largest share of `move` that stays inside."""
        if self.region:
            return self.region.reach(point, move)
        if faces := self.faces:
            return Box(faces.lower, faces.upper).reach(faces.matrix @ point, faces.matrix @ move)
        room = np.where(move > 0, self.upper - point, point - self.lower)
        return float(np.clip(np.min(room[move != 0] / np.abs(move[move != 0]), initial=1), 0, 1))

    def with_room(self, point: Array, directions: Array, lengths: Array) -> Array:
        """The nearest point from which each of these moves stays inside, as far as the box is wide enough."""
        if self.region:
            return curved_limits.with_room(self.region, point, lengths[:, None] * directions)
        if faces := self.faces:
            here = faces.matrix @ point
            there = Box(faces.lower, faces.upper).with_room(here, directions @ faces.matrix.T, lengths)
            return point + np.linalg.solve(faces.matrix, there - here)
        margin = np.minimum(np.abs(lengths[:, None] * directions).max(axis=0), (self.upper - self.lower) / 2)
        return np.clip(point, self.lower + margin, self.upper - margin)

    def free_part(self, directions: Array, point: Array) -> Array:
        """The part of each direction that moves `nearest(point)`, on some orthonormal basis."""
        if not self.faces:
            return directions[:, (self.lower < point) & (point < self.upper)]
        held = np.linalg.qr(self.faces.touched(self.faces.nearest(point)).T)[0]
        return directions - directions @ held @ held.T

    def turned(self, point: Array, move: Array) -> Array:
        """`move`, with each component that would leave the box sent to the roomier side, and cut to fit."""
        if self.region:
            return curved_limits.turned(self.region, point, move)
        if (faces := self.faces) and not faces.allows(point + move).all():
            skewed = Box(faces.lower, faces.upper).turned(faces.matrix @ point, move @ faces.matrix.T)
            turned = np.linalg.solve(faces.matrix, skewed.T).T
            before, after = (np.linalg.norm(each, axis=-1, keepdims=True) for each in (move, turned))
            return turned * (before / np.maximum(np.maximum(before, after), 1e-300))
        below, above = self.lower - point, self.upper - point
        inward = np.copysign(move, np.where(above >= -below, 1, -1))
        return np.clip(np.where((move < below) | (move > above), inward, move), below, above)


class BoxedSteps:
    """As `Steps`, with coordinates pinned to the limits that they press against."""

    def __init__(self, unboxed: Steps, box: Box) -> None:
        self._unboxed, self._model = unboxed, unboxed.model
        self._below, self._above = box.lower - self._model.point, box.upper - self._model.point
        self._faced, self._region = None, box.region
        if box.faces:
            (normals, heights), axes = box.faces.seen_from(self._model.point), np.eye(box.lower.size)
            heights = np.concatenate([heights, self._above, -self._below])
            self._faced = unboxed.inside(np.vstack([normals, axes, -axes]), np.maximum(heights, 0))

    def within(self, radius: float) -> Step:
        if self._region:
            return curved_limits.step_within(self._region, self._unboxed, radius)
        if self._faced:
            return self._faced.within(radius)
        step = self._unboxed.within(radius)
        if np.array_equal(step.move, self._clip(step.move)):
            return step
        move = np.zeros(step.move.size)
        best, pinned = self._rated(move), self._pressing(move)
        for _ in range(_MOST_PIVOTS):
            target = self._pinned_step(move, pinned, radius) if pinned.any() else step.move
            before = pinned
            if inside := np.array_equal(target, self._clip(target)):
                move, pinned = target, self._pressing(target)
            else:
                move = max(self._ways(move, target), key=lambda way: self._rated(way).gain)
                pinned = pinned | self._blocked(move, target - move)
            best = max(best, self._rated(move), key=lambda candidate: candidate.gain)
            if inside and np.array_equal(before, pinned):
                break
        return best

    def _clip(self, move: Array) -> Array:
        return np.clip(move, self._below, self._above)

    def _blocked(self, move: Array, way: Array) -> NDArray[np.bool_]:
        return ((move <= self._below) & (way < 0)) | ((move >= self._above) & (way > 0))

    def _pressing(self, move: Array) -> NDArray[np.bool_]:
        return self._blocked(move, -self._model.gradient(move))

    def _ways(self, move: Array, target: Array) -> list[Array]:
        """Clipped points towards the target, from just past the first limit that is met to the target itself."""
        way, outside = target - move, target != self._clip(target)
        first = ((self._clip(target) - move)[outside] / way[outside]).min() * (1 + 1e-9)
        shares = [first, *(share for share in (0.03, 0.1, 0.3, 1) if share > first)]
        return [self._clip(move + share * way) for share in shares]

    def _pinned_step(self, move: Array, pinned: NDArray[np.bool_], radius: float) -> Array:
        model, free, target = self._model, ~pinned, np.where(pinned, move, 0.0)
        if free.any():
            left = np.sqrt(max(radius**2 - model.length(target) ** 2, _FREE_SHARE * radius**2))
            normals, heights = self._unboxed.normals, self._unboxed.heights
            steps = Steps(model.restricted(free, target), left).inside(
                normals[:, free], heights - normals @ target
            )
            target[free] = steps.within(left).move
        return target

    def _rated(self, move: Array) -> Step:
        gain, variance = self._model.gain(move), self._model.predict(move)[1]
        return Step(move, gain, variance / (2 * gain) if gain > 0 else 1.0, self._model.length(move))
