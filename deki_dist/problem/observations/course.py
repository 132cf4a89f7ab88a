"""A model's series as a function of time, to be read at instants or integrated over intervals."""

from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array, Indices


@dataclass(frozen=True, slots=True)
class Course:
    """Straight lines between the points, or if `held`, each value until the next time.

    `times` are in order. Two values at one time are a jump, and at that time the later one counts. NaN is not bridged.
    """

    times: Array
    values: Array
    held: bool = False

    @classmethod
    def of_periods(cls, bounds: Array, means: Array, slack: float) -> "Course":
        """From means over intervals that are in order and do not overlap. It is NaN between them."""
        starts, ends = bounds.T
        gaps = np.flatnonzero(starts[1:] > ends[:-1] + slack)
        times, values = np.insert(starts, gaps + 1, ends[gaps]), np.insert(means, gaps + 1, np.nan)
        return cls(np.append(times, ends[-1]), np.append(values, means[-1]), held=True)

    def at(self, wanted: Array, slack: float = 0.0) -> Array:
        """A time within `slack` before a held value's start counts as that start."""
        if not self.held:
            return np.interp(wanted, self.times, self.values)
        return self.values[np.maximum(np.searchsorted(self.times, wanted + slack, side="right") - 1, 0)]

    def continued(self, value: float | None, until: float) -> "Course":
        """With `value`, or else the last one, from the end on."""
        value = self.values[-1] if value is None else value
        times = np.append(self.times, [self.times[-1], max(until, self.times[-1])])
        return Course(times, np.append(self.values, [value, value]), self.held)

    def snapped(self, edges: Array, slack: float) -> Array:
        """`edges` within the course, and on its own times where they are within `slack` of one."""
        nearest = self.times[np.minimum(np.searchsorted(self.times, edges - slack), self.times.size - 1)]
        return np.clip(
            np.where(np.abs(nearest - edges) <= slack, nearest, edges), self.times[0], self.times[-1]
        )

    def integrals(self, starts: Array, ends: Array) -> Array:
        """Over intervals within the course. Each is summed by itself, so that NaN and rounding stay in their own."""
        times, values = self.times, self.values
        if times.size < 2:
            return np.zeros(starts.size)
        first = np.clip(np.searchsorted(times, starts, side="right") - 1, 0, times.size - 2)
        last = np.clip(np.searchsorted(times, ends, side="left") - 1, first, times.size - 2)

        def part(piece: Indices, start: Array, end: Array) -> Array:
            height, width = values[piece], times[piece + 1] - times[piece]
            if not self.held:
                middle = ((start - times[piece]) + (end - times[piece])) / 2
                height = height + (values[piece + 1] - height) * middle / np.where(width > 0, width, 1)
            return np.where(end > start, height * (end - start), 0.0)

        with np.errstate(invalid="ignore", over="ignore"):
            whole = np.append(part(np.arange(times.size - 1), times[:-1], times[1:]), 0.0)
            between = np.add.reduceat(whole, np.column_stack([first + 1, last]).ravel())[::2]
            head = part(first, starts, np.minimum(ends, times[first + 1]))
            tail = part(last, times[last], ends)
            return head + np.where(last > first + 1, between, 0.0) + np.where(last > first, tail, 0.0)
