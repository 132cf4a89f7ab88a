"""Reasons not to take an explanation at face value."""

from collections.abc import Iterator, Sequence

import numpy as np

from deki_dist.analysis.forecasts import FEWEST_DRAWS
from deki_dist.analysis.verdict import Verdict
from deki_dist.arrays import Array, Mask
from deki_dist.findings import Finding, Gravity, Kind, counted, listed
from deki_dist.methods.explaining.effects import Effects
from deki_dist.methods.explaining.slopes import Slopes
from deki_dist.methods.explaining.worth import Worth

#: Slopes are unsure if their errors are this share of them.
_UNSURE = 0.25
#: The draws belie a linearised sd if theirs differs by this factor, beyond the chance in both.
_BELIED = 1.5
#: The drivers are not known if the named ones have less than this share of the variance.
_TRACED = 0.5
_MORE = "Repeat this with a larger {max_runs}."


def _named(names: Sequence[str], chosen: Mask) -> str:
    return listed((repr(names[at]) for at in np.flatnonzero(chosen).tolist()), int(chosen.sum()), 3)


def of_the_calibration(verdict: Verdict, *, at_rest: bool) -> Iterator[Finding]:
    if verdict.tone == "bad" or not at_rest:
        sentence = f"All figures hold at the calibration's estimate, which is in doubt: {verdict.headline}."
        yield Finding(Kind.UNFINISHED, Gravity.DOUBT, sentence, "Mend the calibration first.")
    elif any(each.kind is Kind.OTHER_MINIMA for each in verdict.findings):
        yield Finding(
            Kind.OTHER_MINIMA, Gravity.DOUBT, "Other minima fit about as well, and these figures ignore them."
        )


def of_the_base(moved: float, error: float) -> Iterator[Finding]:
    """`moved` is the norm of the residuals' change when the estimate was run again."""
    if moved > 0.1 + 5 * error:
        sentence = (
            f"Run again at the estimate, the simulator gave other fitted outputs, by {moved:.2g} noise sd in all. It "
            "is random, or no longer the one that was calibrated."
        )
        yield Finding(Kind.SIMULATOR_NOISE, Gravity.DOUBT, sentence, "If it has changed, calibrate again.")


def without_slopes(names: Sequence[str], known: Mask, kind: str) -> Iterator[Finding]:
    if not known.all():
        sentence = (
            f"Some runs gave no finite value for the {kind}(s) {_named(names, ~known)}, which are left out."
        )
        yield Finding(Kind.NOT_FINITE, Gravity.DOUBT, sentence)


def of_the_slopes(
    names: Sequence[str], measured: Slopes, values: Array, effects: Sequence[Effects]
) -> Iterator[Finding]:
    slopes, errors = (
        np.linalg.norm(measured.weights[:, None] * each[:, values], axis=0)
        for each in (measured.slopes, measured.errors)
    )
    if (flat := slopes == 0).any():
        sentence = (
            f"No run near the estimate changed {_named(names, flat)}, so nothing is known of what drives it."
        )
        remedy = "If it should respond, print it with more digits, or look at the posterior draws."
        yield Finding(Kind.NO_RESPONSE, Gravity.DOUBT, sentence, remedy)
    if (unsure := ~flat & (errors > _UNSURE * slopes)).any():
        sentence = (
            f"The slopes of {_named(names, unsure)} are lost in the simulator's noise, its rounding or its curvature, "
            "so their errors are large."
        )
        remedy = (
            "Print more digits or tighten the solver, and check that the simulator is the calibrated one."
        )
        yield Finding(Kind.SIMULATOR_NOISE, Gravity.DOUBT, sentence, remedy)
    traced = np.array([own.share[own.is_driver].sum() for own in effects])
    if not measured.is_complete and (diffuse := ~flat & ~unsure & (traced < _TRACED)).any():
        sentence = (
            f"Most of the variance of {_named(names, diffuse)} comes from more parameters than these runs can tell "
            f"apart. A budget of {measured.directions.shape[1]:,} runs would measure every effect."
        )
        yield Finding(Kind.UNEXPLORED, Gravity.DOUBT, sentence, _MORE)


def of_the_worth(worth: Worth) -> Iterator[Finding]:
    if empty := int(np.isnan(worth.sd).all(axis=1).sum()) * bool(worth.sd.size):
        which = "any site" if np.isnan(worth.sd[0]).all() else counted(empty, "site")
        sentence = f"The runs are too few to give the worth of {which}, since the data inform most of their directions."
        yield Finding(Kind.NO_RANGE, Gravity.DOUBT, sentence, _MORE)


def of_the_line(names: Sequence[str], worth: Worth, is_bent: Mask, drawn: Array) -> Iterator[Finding]:
    """`is_bent` marks forecasts that the calibration gave no linearised range. `drawn` is (draws, forecasts)."""
    sd, error = worth.sd[0], worth.sd_error[0]
    if len(drawn) >= FEWEST_DRAWS:
        with np.errstate(invalid="ignore"):
            spread, factor = drawn.std(axis=0, ddof=1), _BELIED * (1 + np.sqrt(2 / len(drawn)))
            is_bent = is_bent | (spread > factor * (sd + error)) | (factor * spread < sd - error)
    if is_bent.any():
        sentence = (
            f"Over the posterior, {_named(names, is_bent)} is far from linear, or cut by a limit. Its figures hold "
            "near the estimate only, so take them as a rough ranking."
        )
        yield Finding(Kind.NO_RANGE, Gravity.DOUBT, sentence)
