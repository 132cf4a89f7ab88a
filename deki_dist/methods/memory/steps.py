"""Steps that minimise the expected loss inside a trust region."""

from dataclasses import dataclass

import numpy as np

from deki_dist.methods.memory.runs import gram
from deki_dist.methods.memory.surrogate import K, Surrogate
from deki_dist.problem.checks import Array


@dataclass(frozen=True)
class Step:
    move: Array
    gain: float
    doubt: float
    length: float


class Steps:
    def __init__(self, model: Surrogate) -> None:
        self.model = model
        rows, theta, metric, point = model.directions, model.relevance, model.metric, model.point
        count, size = rows.shape
        diagonal = 1 + theta
        if size <= count + 1:
            scale = 1 / np.sqrt(diagonal)
            self._expand = lambda coefficients: scale * coefficients
            prior, spread, region = (np.diag(w * scale**2) for w in (1, theta, metric))
            along, across, pull = rows * (theta * scale), rows * (metric * scale), point * scale
        else:
            share, last = theta / diagonal, point / diagonal

            def products(weights: Array) -> Array:
                return np.column_stack([gram(rows, share * weights), rows @ (weights * last)])

            def square(weights: Array, top: Array) -> Array:
                return np.vstack([top, np.append(top[:, -1], last @ (weights * last))])

            along, across = products(theta), products(metric)
            prior, region = square(np.ones(size), products(share)), square(metric, products(share * metric))
            spread = square(theta, products(share * theta))
            norms = np.sqrt(np.diag(prior + spread)) + 1e-150
            values, vectors = np.linalg.eigh((prior + spread) / norms / norms[:, None])
            kept = values > 1e-10
            basis = vectors[:, kept] / np.sqrt(values[kept]) / norms[:, None] * (norms > 1e-150)[:, None]
            prior, spread, region = (basis.T @ matrix @ basis for matrix in (prior, spread, region))
            along, across = along @ basis, across @ basis
            pull = np.append(rows @ (share * point), last @ point) @ basis
            self._expand = lambda c: share * ((basis[:-1] @ c) @ rows) + (basis[-1] @ c) * last
        known = model.whitener @ along
        self._jacobian = model.whitened.T @ known
        self._doubt = K("DOUBT", 1) * (spread - known.T @ known)
        self._prior, self._pull, self._along, self._across = prior, pull, along, across
        values, vectors = np.linalg.eigh(self._jacobian.T @ self._jacobian + prior + self._doubt)
        root = vectors / np.sqrt(np.maximum(np.abs(values), 1e-14))
        stiffness, turn = np.linalg.eigh(root.T @ region @ root)
        self._modes = root @ turn
        self._region = region
        self._stiffness = np.maximum(stiffness, 1e-15 * stiffness.max(initial=0))

    def within(self, radius: float) -> Step:
        model = self.model
        slope = self._slope(model.residual)
        damping = self._damping(slope, radius)
        shrink = 1 / (1 + damping * self._stiffness)
        plain = best = -self._modes @ (shrink * slope)
        gain = self._gain(plain, model.residual)
        bend = self._bend(plain)
        length = self._length(plain)
        if K("BEND", 1):
            bent_gain = self._gain(plain, model.residual + bend)
            for _ in range(int(K("BEND", 2))):
                bent = -self._modes @ (shrink * self._slope(model.residual + bend))
                if self._length(bent - plain) > K("BL", 0.5) * length:
                    break
                bend = self._bend(bent)
                if (value := self._gain(bent, model.residual + bend)) <= bent_gain:
                    break
                best, bent_gain = bent, value
        doubt = best @ self._doubt @ best / (2 * gain) if gain > 0 else 1.0
        return Step(self._expand(best), gain, float(doubt), length)

    def _length(self, c: Array) -> float:
        return float(np.sqrt(abs(c @ self._region @ c)))

    def _bend(self, c: Array) -> Array:
        return self.model.bend(self._along @ c, self._across @ c)

    def _slope(self, residual: Array) -> Array:
        return (residual @ self._jacobian + self._pull) @ self._modes

    def _gain(self, c: Array, residual: Array) -> float:
        here = self.model.residual
        change = residual - here + self._jacobian @ c
        return -float(change @ (here + change / 2) + c @ (self._pull + (self._prior + self._doubt) @ c / 2))

    def _damping(self, slope: Array, radius: float) -> float:
        damping = 0.0
        for _ in range(50):
            shrink = 1 / (1 + damping * self._stiffness)
            terms = self._stiffness * (shrink * slope) ** 2
            length = np.sqrt(terms.sum())
            if length <= 1.01 * radius:
                break
            damping += (length / radius - 1) / ((terms / terms.sum()) @ (shrink * self._stiffness))
        return damping
