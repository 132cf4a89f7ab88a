"""The terms in which a sensitivity is given, and their relation to the axes along which runs are made.

A *term* is a free parameter in units of its prior sd, or else one axis of a field. A simulator that ignores a parameter
then has no slope by its term, even if the prior correlates it with one that matters. A field's cells are no terms,
because runs cannot move one cell without its neighbours.
"""

from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.problem.priors.axes import Axes, SideBySide
from deki_dist.problem.priors.prior import Prior


@dataclass(frozen=True)
class Block:
    """An independent part of the prior."""

    prior: Prior
    axes: Axes
    terms: slice  # its axes have the same places
    first: int  # the place of its first parameter
    stretch: Array

    def image(self, slopes: Array) -> Array:
        """From a field's (rows, terms) slopes to each cell's effect, if its neighbours follow as the prior expects."""
        cells = np.zeros((len(slopes), len(self.prior.names)))
        cells[:, self.prior.free()] = self.prior.correlate(self.axes.embed(slopes))
        return cells


class Chart:
    """It holds near `point`, which is in the prior's coordinates. Its `axes` are those of the default method."""

    def __init__(self, prior: Prior, point: Array) -> None:
        self._blocks: list[Block] = []
        term = coordinate = place = 0
        for part in prior.blocks():
            if part.size:
                axes, here = part.axes(), point[coordinate : coordinate + part.size]
                stretch = np.ones(axes.size) if part.is_field() else part.stretch(here)
                self._blocks.append(Block(part, axes, slice(term, term + axes.size), place, stretch))
                term, coordinate = term + axes.size, coordinate + part.size
            place += len(part.names)
        self.axes = SideBySide([block.axes for block in self._blocks])
        self.fields = {
            next(iter(each.prior.fields())): each for each in self._blocks if each.prior.is_field()
        }
        self._loose = [block for block in self._blocks if not block.prior.is_field()]
        #: The terms that are parameters, and those parameters' places.
        self.loose = _joined([np.arange(each.terms.start, each.terms.stop) for each in self._loose])
        self.places = _joined([each.first + each.prior.free() for each in self._loose])

    @property
    def unbounded(self) -> Indices:
        """The places of the parameters whose prior is so wide that a plausible change stands for its sd."""
        return _joined([each.first + each.prior.free()[each.stretch < 1e-4] for each in self._loose])

    def terms(self, moves: Array) -> Array:
        """How far (rows, axes) moves change each term."""
        terms = moves.copy()
        for block in self._loose:
            whitened = block.axes.embed(moves[:, block.terms])
            terms[:, block.terms] = block.prior.correlate(whitened) / block.stretch
        return terms

    def unstretched(self, moves: Array) -> Array:
        """The same moves, on axes along which the terms have their whole prior variance.

        Linearised in its own coordinate, a uniform prior would seem the narrower the nearer the point is to a bound.
        """
        moves = moves.copy()
        for block in self._loose:
            if (block.stretch != 1).any():
                scores = block.prior.correlate(block.axes.embed(moves[:, block.terms])) / block.stretch
                moves[:, block.terms] = block.axes.project(block.prior.decorrelate(scores))
        return moves

    def covariances(self, slopes: Array) -> Array:
        """The prior covariance with each term, of outputs that have these (rows, terms) slopes."""
        covariances = slopes.copy()
        for block in self._loose:
            covariances[:, block.terms] = block.prior.correlate(
                block.prior.per_coordinate(slopes[:, block.terms])
            )
        return covariances


def _joined(parts: list[Indices]) -> Indices:
    return np.concatenate([np.empty(0, dtype=np.int64), *parts])
