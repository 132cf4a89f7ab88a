"""How unlikely the largest of some values is, going by the upper tail of the rest.

The tail is taken as that of a shifted log-normal distribution of unknown skew (Tukey's g-distribution). That covers a
normal tail, a long one, and one that ends at a hard limit. The gaps between ordered values are nearly independent
exponential variables (Rényi 1953), so the scale integrates out in closed form, and the skew is summed over a grid.
Columns that are judged together tell each other which skews are common.
"""

import numpy as np

from deki_dist.arrays import Array

#: The sd of the logarithm, which is negative for a tail that ends. Half of the belief is in a normal tail.
_SKEWS = np.arange(-2.75, 3.1, 0.25)
_BELIEFS = np.exp(-((_SKEWS - 0.25) ** 2) / 2)
_BELIEFS[_SKEWS == 0] = _BELIEFS.sum()
#: Three tails are tried, each with a share of the gaps, up to a number. The shortest serves an output that is at rest
#: in most runs, as an overflow is.
_FEWEST_GAPS = 7
_TAILS = ((0.0, _FEWEST_GAPS), (0.5, 50), (0.8, 150))
#: The columns learn their skews from each other in so many turns, against beliefs that count as this many columns.
_TURNS, _WEIGHT = 30, 1.0


def surprise(rest: Array, largest: Array) -> Array:
    """−log of the chance that one more value is so large. `rest` is (values, columns), rising down each column."""
    from scipy.special import logsumexp

    count, found = len(rest), []
    for gaps in {min(max(int(share * count), _FEWEST_GAPS), most, count - 1) for share, most in _TAILS}:
        evidence, chances = _by_skew(rest[-gaps - 1 :], largest, count)
        evidence += np.log(_pooled(evidence))
        found.append(logsumexp(evidence, axis=0) - logsumexp(evidence + chances, axis=0))
    return np.log(count + 1) + np.max(found, axis=0)


def _by_skew(tail: Array, largest: Array, count: int) -> Array:
    """Two logarithms for each skew and column: the tail's likelihood, and the chance to go so far past its end."""
    from scipy.special import ndtri

    gaps, span = len(tail) - 1, np.maximum(tail[-1] - tail[0], 1e-14 * np.abs(tail[-1]) + 1e-150)
    places = np.vstack([tail - tail[0], np.maximum(largest, tail[-1]) - tail[0]]) / span

    # Each gap ends at the rate of the normal's hazard, times the number of values above it.
    above = np.arange(gaps + 1, 0, -1)
    shares = above / (count + 1)
    scores = -ndtri(shares)
    rates = above * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi) / shares

    found = np.empty((2, _SKEWS.size, span.size))
    with np.errstate(divide="ignore", over="ignore"):
        for row, bend in enumerate(np.expm1(_SKEWS * (scores[-2] - scores[0]))):
            logs = np.log1p(np.maximum(bend * places, -1))
            steps = np.diff(logs / bend if bend else places, axis=0)
            total = np.maximum(rates[:-1] @ steps[:-1], 1e-14)
            found[0, row] = -logs[1:-1].sum(axis=0) - gaps * np.log(total)
            found[1, row] = -gaps * np.log1p(rates[-1] * steps[-1] / total)
    return found


def _pooled(evidence: Array) -> Array:
    """(skews, 1): the share of each skew among the columns, by expectation and maximisation."""
    likelihoods = np.exp(evidence - evidence.max(axis=0))
    shares = first = _BELIEFS / _BELIEFS.sum()
    for _ in range(_TURNS):
        counts = shares * (likelihoods @ (1 / (shares @ likelihoods)))
        shares = (counts + _WEIGHT * first) / (evidence.shape[1] + _WEIGHT)
    return shares[:, None]
