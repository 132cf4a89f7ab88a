"""One verdict on a result, with one next step. Python, the command line and the report all take it from here."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

import numpy as np

from deki_dist.analysis.learnt import NO_EVIDENCE, is_estimated, phimlim_of
from deki_dist.analysis.voice import worded
from deki_dist.findings import OPPOSITES, Finding, Gravity, Kind, Urge
from deki_dist.problem.outcomes import Draws
from deki_dist.store.records import Caller, StopReason
from deki_dist.store.uncertainty import Uncertainty

_ORDER = {kind: place for place, kind in enumerate(Kind)}
_BUDGETS = {StopReason.MAX_RUNS: "run", StopReason.MAX_STEPS: "step", StopReason.MAX_TIME: "time"}
_HINDRANCES, _FUTILE = (Kind.SIMULATOR_NOISE, Kind.WALL), (Urge.NO_MORE_RUNS,)
#: These remedies change the problem, which takes a new calibration.
_ANEW = (
    Kind.UNEVEN_ERRORS,
    Kind.WRONG_READINGS,
    Kind.WEIGHTS,
    Kind.DOMINANT_GROUP,
    Kind.MISFIT,
    Kind.CORRELATION,
)


class Judged(Protocol):
    """What is read of a `Result`."""

    @property
    def stop_reason(self) -> StopReason: ...
    @property
    def runs(self) -> int: ...
    @property
    def misfit(self) -> float: ...
    @property
    def fitted_observations(self) -> int: ...
    @property
    def uncertainty(self) -> Uncertainty | None: ...
    @property
    def draws(self) -> Draws | None: ...
    @property
    def scoring(self) -> Mapping[str, Any] | None: ...
    @property
    def found(self) -> Sequence[Finding]: ...
    @property
    def caller(self) -> Caller: ...


@dataclass(frozen=True)
class Verdict:
    tone: Literal["good", "unsure", "bad"]
    headline: str
    fit: str  # how χ² compares with the noise
    next_step: str
    findings: tuple[
        Finding, ...
    ]  # the gravest cause first, in the caller's words, and without the stop's reason

    def __str__(self) -> str:
        return f"{self.headline}. Next step: {self.next_step}"


def misfit_limit(count: int) -> float:
    """The χ² of `count` observations that noise exceeds once in a thousand (Wilson and Hilferty's approximation)."""
    variance = 2 / (9 * count)
    return float(count * (1 - variance + 3.09 * np.sqrt(variance)) ** 3)


def verdict_of(result: Judged) -> Verdict:
    others = [*result.found, *_of_the_fit(result)]
    stop = _stop(result, others)
    findings = _reconciled([*others, *([stop] if stop else [])], result.caller)
    grave = [finding for finding in findings if finding.gravity > Gravity.NOTE]
    warnings = tuple(finding for finding in findings if not stop or finding.sentence != stop.sentence)
    bad = result.stop_reason is StopReason.FAILED or any(each.gravity is Gravity.FAULT for each in grave)
    noisy = result.stop_reason is StopReason.STALLED and any(
        each.kind is Kind.SIMULATOR_NOISE and each.gravity is Gravity.NOTE for each in findings
    )
    opening = "Converged as far as the simulator's noise allows" if noisy else result.stop_reason.headline
    if near := any(map(_is_near_enough, findings)):
        opening = "Ended near the minimum"
    converged = noisy or near or result.stop_reason is StopReason.CONVERGED
    return Verdict(
        "bad" if bad else "unsure" if grave else "good",
        f"{opening}, {_clause(result, warnings, converged=converged)}",
        _fit_sentence(result),
        _next_step(grave, warnings, result.caller),
        warnings,
    )


def _reconciled(findings: Iterable[Finding], caller: Caller) -> list[Finding]:
    """In order, and worded. A finding loses its remedy if that goes against the remedy of one before it."""
    ordered = sorted(findings, key=lambda each: (each.gravity is Gravity.NOTE, _ORDER[each.kind]))
    # An older release's warning holds its remedy in its sentence, and so cannot lose it.
    urged = {urge for each in ordered if not each.remedy for urge in each.urges}
    reconciled = []
    for finding in ordered:
        if any(pair <= urged.union(finding.urges) for pair in OPPOSITES):
            finding = replace(finding, remedy="", urges=())
        urged.update(finding.urges)
        reconciled.append(replace(finding, remedy=worded(finding.remedy, caller)))
    return reconciled


def _next_step(grave: Sequence[Finding], warnings: Sequence[Finding], caller: Caller) -> str:
    if not grave:
        return "Use the estimate."
    if not (first := next((finding for finding in grave if finding.remedy), None)):
        return "Read the warnings before you use the estimate."
    if first not in warnings:
        return str(first)
    keep = first.kind in _ANEW and caller.can_resume
    return first.remedy + worded(" With {reuse}, a new calibration keeps these runs.", caller) * keep


def _is_near_enough(finding: Finding) -> bool:
    """Whether it says that the fit ended with its draws, after a check."""
    return finding.kind is Kind.STALLED and finding.gravity is Gravity.NOTE


def _stop(result: Judged, others: Sequence[Finding]) -> Finding | None:
    """Why the fit is not at a minimum, unless it is or another finding says why."""
    reason = result.stop_reason
    if unit := _BUDGETS.get(reason):
        sentence = f"It used up its {unit} budget before converging."
        if result.draws is not None:
            sentence = (
                f"The fit used up its part of the {unit} budget before converging, after "
                f"{result.runs - result.draws.runs:,} runs. The draws took {result.draws.runs:,} more."
            )
        remedy = f"{{Resume}} with a larger {{{reason}}}."
        return Finding(Kind.UNFINISHED, Gravity.DOUBT, sentence, remedy, (Urge.MORE_RUNS,))
    if not reason.at_rest:
        sentence, _, remedy = reason.advice.partition(". ")
        return Finding(Kind.UNFINISHED, Gravity.DOUBT, sentence.rstrip(".") + ".", remedy or "Let it go on.")
    if reason is StopReason.CONVERGED or any(
        each.kind in _HINDRANCES or each.urges == _FUTILE or _is_near_enough(each) for each in others
    ):
        return None
    return Finding(
        Kind.STALLED,
        Gravity.DOUBT,
        "The loss stopped falling, but the method cannot tell that this is a minimum.",
        "Check that the simulator is smooth and repeatable ({repeatable}), or try another {start}.",
    )


def _fits(result: Judged) -> bool:
    return result.misfit <= misfit_limit(result.fitted_observations) or phimlim_of(result.scoring) is not None


def _of_the_fit(result: Judged) -> Iterator[Finding]:
    """Those that take nothing but the result to find."""
    at_rest, uncertainty, estimated = (
        result.stop_reason.at_rest,
        result.uncertainty,
        is_estimated(result.scoring),
    )
    if not _fits(result):
        sentence = (
            f"The misfit is too large for the {'' if estimated else 'stated '}noise: χ² is {result.misfit:.4g} for "
            f"{result.fitted_observations:,} observations, and noise explains up to "
            f"{misfit_limit(result.fitted_observations):.4g}."
        )
        yield (
            Finding(
                Kind.MISFIT,
                Gravity.FAULT,
                f"{sentence} Do not trust the error bars yet.",
                "Check the model and the prior, or look for other minima with {starts}."
                + " If the noise may be understated, use {sd}." * (not estimated),
                (Urge.ESTIMATED_SD,) * (not estimated),
            )
            if at_rest
            else Finding(Kind.MISFIT, Gravity.DOUBT, sentence, "More runs may lower it.", (Urge.MORE_RUNS,))
        )
    if uncertainty is None:
        return
    # Older results do not say whether the misfit responds, but their `informed` does.
    responsive = (
        uncertainty.informed.max() >= 1e-14 if uncertainty.responsive is None else uncertainty.responsive
    )
    if at_rest and not responsive:
        yield Finding(
            Kind.NO_RESPONSE,
            Gravity.FAULT,
            "No parameter changed the misfit near the estimate.",
            "Check that the model reads the parameters that it is given, and that it responds to them there.",
        )
    if uncertainty.explored < 1:
        yield Finding(
            Kind.UNEXPLORED,
            Gravity.NOTE,
            f"The runs explored {np.floor(1000 * uncertainty.explored) / 10:g}% of the unknowns' dimensions. "
            "The rest keep their prior variance.",
        )


def _clause(result: Judged, warnings: Sequence[Finding], *, converged: bool) -> str:
    """The second half of the headline."""
    if not _fits(result):
        return (
            "but the misfit is too large for the noise"
            if converged
            else "and the fit is not yet within the noise"
        )
    if doubts := sum(finding.gravity > Gravity.NOTE for finding in warnings):
        return f"{'but' if converged else 'and'} with {'a warning' if doubts == 1 else 'warnings'}"
    if phimlim_of(result.scoring):
        return "and the measurements' Φ is at PHIMLIM"
    if is_estimated(result.scoring):
        return "with the noise estimated from the residuals"
    return (
        "and the fit agrees with the noise" if converged else "though the fit already agrees with the noise"
    )


def _fit_sentence(result: Judged) -> str:
    if limit := phimlim_of(result.scoring):
        return f"The regularisation is weighted to bring the measurements' part of Φ to {limit:g}."
    return f"The misfit χ² is {result.misfit:,.4g} for {result.fitted_observations:,} observations. " + (
        NO_EVIDENCE
        if is_estimated(result.scoring)
        else f"The stated noise explains up to {misfit_limit(result.fitted_observations):,.4g}."
    )
