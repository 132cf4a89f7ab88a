"""The top of the page: the result's verdict, or where a calibration without one stands."""

from dataclasses import dataclass

from deki_dist.report.contents import Contents
from deki_dist.report.wording import phi_lines
from deki_dist.store.records import StopReason

_UNFINISHED = {
    "starting": ("Starting", "Wait for its first runs."),
    "running": ("Still running", "Let it run. This report is kept fresh meanwhile."),
    "dead": ("Cut off", "Its coordinator is gone. Go on with deki resume; no journalled run is repeated."),
}


@dataclass(frozen=True)
class Opening:
    tone: str
    headline: str
    fit: str
    next_step: str
    remarks: list[str]


def opening(contents: Contents) -> Opening:
    status, result = contents.status, contents.result
    reason = StopReason(status.stop_reason or StopReason.UNFINISHED)
    headline, next_step = _UNFINISHED.get(status.state, (reason.headline, reason.advice))
    if result is None:
        tone = "bad" if status.state == "failed" else "unsure"
        return Opening(tone, headline, "There is no estimate yet.", next_step, [])

    verdict, remarks = result.verdict, result.warnings
    if failed := sum(cause.count for cause in contents.causes):
        remarks.append(
            f"{failed:,} of {status.runs:,} runs failed or were lost. Their causes are listed below."
        )
    if result.uncertainty is None and status.state == "finished":
        remarks.append(f"{result.method} gives no error bars. For those, use the method deki-memory.")
    fit = " ".join([*phi_lines(result.phi), verdict.fit])
    if status.state in _UNFINISHED:
        return Opening("unsure", verdict.headline.replace(reason.headline, headline), fit, next_step, remarks)
    where = " It is in parameters.csv and result.nc." * (verdict.tone == "good")
    return Opening(verdict.tone, verdict.headline, fit, verdict.next_step + where, remarks)
