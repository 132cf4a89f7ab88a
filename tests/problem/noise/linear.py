"""Linear problems, fitted exactly and with dense matrices, as an independent check of the noise's arithmetic."""

import numpy as np
import pandas as pd

from deki_dist import Gaussian, Problem
from deki_dist.problem.outcomes import LinearFit


def correlation(times, time):
    return np.exp(-np.abs(np.subtract.outer(times, times)) / time) if time else np.eye(len(times))


def correlated_errors(random, times, time):
    return np.linalg.cholesky(correlation(times, time)) @ random.standard_normal(len(times))


def linear_problem(gain, observed, noise, times=None, **more):
    observed = observed if times is None else pd.Series(observed, times)
    return Problem(lambda x: gain @ x, observed, noise, Gaussian(np.zeros(gain.shape[1]), 1), **more)


def exact_fit(scoring, gain, point=None):
    """The fit at the least loss, or at `point`."""
    origin = scoring.residuals(np.zeros(len(gain)))
    response = scoring.residuals(gain.T) - origin
    if point is None:
        point = np.linalg.solve(response @ response.T + np.eye(len(response)), -response @ origin)
    outputs = gain @ point
    return LinearFit(
        point=point, outputs=outputs, residuals=scoring.residuals(outputs), response=response, position=point
    )


def settled(problem, gain):
    """The scoring that is no longer revised, and the fit under it."""
    scoring = problem.scoring
    while better := scoring.revised(fit := exact_fit(scoring, gain), at_rest=True):
        scoring = better
    return scoring, fit
