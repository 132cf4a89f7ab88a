"""Reasons not to take an explanation at face value."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from deki_dist.analysis.forecasts import FEWEST_DRAWS
from deki_dist.analysis.verdict import Verdict
from deki_dist.arrays import Array, Indices, Mask
from deki_dist.findings import Finding, Gravity, Kind, counted, listed
from deki_dist.methods.explaining.effects import Effects
from deki_dist.methods.explaining.slopes import Slopes
from deki_dist.methods.explaining.spread import Departure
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
    names: Sequence[str], measured: Slopes, values: Indices, effects: Sequence[Effects]
) -> Iterator[Finding]:
    slopes, errors = measured.norms(measured.slopes)[values], measured.norms(measured.errors)[values]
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


def of_the_line(
    names: Sequence[str], values: Indices, worth: Worth, departure: Departure | None, drawn: Array
) -> Iterator[Finding]:
    """`drawn` has the forecasts in the calibration's posterior draws."""
    sd, error = worth.sd[0], worth.sd_error[0]
    is_bent = ~(departure.found <= departure.allowed)[values] if departure else np.zeros(sd.size, dtype=bool)
    if len(drawn) >= FEWEST_DRAWS:
        with np.errstate(invalid="ignore"):
            spread, factor = drawn.std(axis=0, ddof=1), _BELIED * (1 + np.sqrt(2 / len(drawn)))
            is_bent |= (spread > factor * (sd + error)) | (factor * spread < sd - error)
    elif names and not departure:
        sentence = (
            "No runs have tested the slopes over the posterior, so the figures and their errors assume a smooth "
            "simulator that is near to linear there."
        )
        yield Finding(Kind.UNEXPLORED, Gravity.NOTE, sentence, _MORE)
    if is_bent.any():
        sentence = (
            f"Over the posterior, {_named(names, is_bent)} is far from linear, or moves in steps. Its figures hold "
            "near the estimate only, and may miss what drives it farther out."
        )
        yield Finding(Kind.NO_RANGE, Gravity.DOUBT, sentence, "For its range, use posterior draws.")


def of_the_limits(names: Sequence[str], narrowed: Array) -> Iterator[Finding]:
    """`narrowed` is the factor by which the bounds and constraints narrow each forecast."""
    if (is_cut := narrowed > _BELIED).any():
        sentence = (
            f"Bounds or constraints cut off much of the spread of {_named(names, is_cut)}. The effects still hold, "
            "but the shares and the worth ignore those limits, and can be far off."
        )
        yield Finding(Kind.BOUND, Gravity.DOUBT, sentence)


def of_the_candidates(
    candidates: Mapping[str, tuple[Indices, Array]], measured: Slopes, departure: Departure | None
) -> Iterator[Finding]:
    """Each has its values and their noise sd. A fault that is well within that noise does no harm."""
    slopes, errors = measured.norms(measured.slopes), measured.norms(measured.errors)

    def is_poor(values: Indices, sd: Array) -> bool:
        ratios = [errors[values] / np.hypot(slopes[values], sd) / _UNSURE]
        ratios += [departure.found[values] / np.hypot(departure.allowed[values], sd)] if departure else []
        return not (np.mean(np.square(ratios), axis=1) <= 1).all()

    if (poor := np.array([is_poor(*own) for own in candidates.values()], dtype=bool)).any():
        sentence = (
            f"The worth of {_named(list(candidates), poor)} may be far off, because it is rounded, noisy or far from "
            "linear over the posterior."
        )
        yield Finding(Kind.NO_RANGE, Gravity.DOUBT, sentence)
