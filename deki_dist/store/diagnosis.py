"""Tests of a finished fit. Each warning names the culprit and the setting that deals with it."""

from deki_dist.problem.findings import LinearFit
from deki_dist.problem.scoring import Scoring


def diagnose(scoring: Scoring, fit: LinearFit, *, at_rest: bool) -> list[str]:
    """`at_rest`: the method converged or stalled. For a method with no Jacobian, `fit.response` has no rows."""
    return scoring.remarks()
