"""The report's opening: whether the run converged, whether the fit agrees with the noise, and what to do."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from deki_dist.store import bounds
from deki_dist.store.contents import Contents
from deki_dist.store.judgement import fit_clause, fit_sentence, fits, is_sound
from deki_dist.store.phi import phi_lines
from deki_dist.store.result import StopReason, advice_of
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
    problem = contents.problem
    ranges = (problem.prior_lower, problem.prior_upper), (problem.lower_bound, problem.upper_bound)
    return bounds.at_bound(snapshot.parameters, problem.start, *ranges, snapshot.uncertainty)


def judge(contents: Contents) -> Verdict:
    status, result = contents.status, contents.result
    if status.state in _UNFINISHED:
        headline, first = _UNFINISHED[status.state]
    else:
        reason = StopReason(status.stop_reason or StopReason.UNFINISHED)
        headline, first = reason.headline, advice_of(reason, hindered=bool(result and result.hindered))
    if result is None or contents.snapshot is None:
        return Verdict(
            "bad" if status.state == "failed" else "unsure", headline, "There is no estimate yet.", [first]
        )

    converged = result.stop_reason is StopReason.CONVERGED
    advice = ([] if converged else [first]) + result.warnings
    if failed := sum(cause.count for cause in contents.causes):
        advice.append(
            f"{failed:,} of {status.runs:,} runs failed or were lost. Their causes are listed below."
        )
    if result.uncertainty is None and status.state == "finished":
        advice.append(f"{result.method} gives no error bars. For those, use the method deki-memory.")
    if is_sound(result):
        advice.insert(0, "Use the estimate: it is in parameters.csv and result.nc.")
    tone: Literal["good", "unsure", "bad"] = "good" if is_sound(result) else "unsure"
    if status.state == "failed" or (converged and not fits(result)):
        tone = "bad"
    return Verdict(
        tone,
        f"{headline}, {fit_clause(result)}",
        " ".join([*phi_lines(result.phi), fit_sentence(result)]),
        advice,
    )
