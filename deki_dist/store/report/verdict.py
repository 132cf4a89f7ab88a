"""The report's opening: whether the run converged, whether the fit agrees with the noise, and what to do."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from deki_dist.store.contents import Contents
from deki_dist.store.judgement import NO_RESPONSE, fit_clause, fit_sentence
from deki_dist.store.result import StopReason
from deki_dist.store.snapshot import Snapshot

_UNFINISHED = {
    "starting": ("Starting", "Wait for its first runs."),
    "running": ("Still running", "Let it run. This report is kept fresh meanwhile."),
    "dead": ("Cut off", "Its coordinator is gone. Go on with deki resume; no journalled run is repeated."),
}


@dataclass(frozen=True)
class Verdict:
    tone: Literal["good", "unsure", "bad"]
    headline: str
    fit: str
    advice: list[str]


def at_bound(contents: Contents, snapshot: Snapshot) -> NDArray[np.bool_]:
    """The parameters that have all but reached a bound: within 1% of the way from their start, or on it."""
    problem = contents.problem
    flags = np.zeros(snapshot.parameters.size, dtype=bool)
    for bound in (problem.lower_bound, problem.upper_bound):
        # A positive parameter that has shrunk a hundredfold is no nearer to zero than its prior allows.
        room = np.minimum(np.abs(problem.prior_lower - bound), np.abs(problem.prior_upper - bound))
        room = np.minimum(np.abs(problem.start - bound) / 100, room / 4)
        flags |= np.isfinite(bound) & (np.abs(snapshot.parameters - bound) <= room)
    return flags & (problem.prior_upper > problem.prior_lower)


def judge(contents: Contents) -> Verdict:
    status, result = contents.status, contents.result
    if status.state in _UNFINISHED:
        headline, first = _UNFINISHED[status.state]
    else:
        reason = StopReason(status.stop_reason or StopReason.UNFINISHED)
        headline, first = reason.headline, reason.advice
    if result is None or contents.snapshot is None:
        return Verdict(
            "bad" if status.state == "failed" else "unsure", headline, "There is no estimate yet.", [first]
        )

    converged, fits = result.stop_reason is StopReason.CONVERGED, result.misfit <= result.misfit_limit
    advice = [] if converged else [first]
    if NO_RESPONSE in result.warnings:
        advice.append(NO_RESPONSE)
    if converged and not fits:
        advice.append(
            "Do not trust the error bars yet. Look at the worst residuals: the noise may be understated, the "
            "prior too narrow, the model wrong or the minimum only local."
        )
    if bounded := int(at_bound(contents, contents.snapshot).sum()):
        advice.append(f"{bounded:,} parameter(s) sit at a bound. Check that the bounds are what you mean.")
    if failed := sum(cause.count for cause in contents.causes):
        advice.append(
            f"{failed:,} of {status.runs:,} runs failed or were lost. Their causes are listed below."
        )
    if result.uncertainty is None and status.state == "finished":
        advice.append(f"{result.method} gives no error bars. For those, use the method deki-memory.")
    if converged and fits:
        advice.insert(0, "Use the estimate: it is in parameters.csv and result.nc.")
    tone: Literal["good", "unsure", "bad"] = "good" if converged and fits else "unsure"
    if status.state == "failed" or (converged and not fits):
        tone = "bad"
    return Verdict(tone, f"{headline}, {fit_clause(result)}", fit_sentence(result), advice)
