"""Findings about ranges and draws: which are missing, and why."""

from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np

from deki_dist.analysis.forecasts import FEWEST_DRAWS, Outlook
from deki_dist.arrays import Array, Indices
from deki_dist.findings import Finding, Gravity, Kind, Urge, counted, listed
from deki_dist.methods.ranging.design import Measured
from deki_dist.problem.noise.whitening import medians
from deki_dist.problem.outcomes import Draws, PriorOutputs
from deki_dist.store.observed import Observed
from deki_dist.store.uncertainty import Uncertainty

_EDGE, _FALSE_ALARM = NormalDist().inv_cdf(0.95), 0.001
_MORE = "{Resume} with a larger {max_runs} or {max_time}."
_WITH_DRAWS = "Ask for posterior draws, with {draws}."
#: The draws fit badly if their median χ² exceeds the best by this many times what a posterior draw's does, plus this.
_POOR_FIT, _LEEWAY = 2.5, 5.0


def of_the_count(made: int, asked: int, *, cut_short: bool) -> Iterator[Finding]:
    """`cut_short`: a budget or a stop ended the draws."""
    too_few = f" A 90% range takes {FEWEST_DRAWS}, so none comes from them." * (0 < made < FEWEST_DRAWS)
    if made < asked:
        sentence = f"There are only {made} of the {asked} posterior draws that were asked for."
        if cut_short:
            yield Finding(Kind.FEW_DRAWS, Gravity.DOUBT, sentence + too_few, _MORE, (Urge.MORE_RUNS,))
        else:
            sentence += " The other candidates failed or would not fit."
            yield Finding(Kind.FEW_DRAWS, Gravity.DOUBT, sentence + too_few, "Look at the failed runs.")
    elif too_few:
        sentence = f"There {'is' if made == 1 else 'are'} only {counted(made, 'posterior draw')}.{too_few}"
        yield Finding(Kind.FEW_DRAWS, Gravity.NOTE, sentence, _WITH_DRAWS, (Urge.DRAWS,))


def of_the_fit(
    draws: Draws, lost: int, least: float, freedom: float, *, cut_short: bool
) -> Iterator[Finding]:
    """A posterior draw's χ² exceeds the `least` by about the `freedom` that the data determine.

    `lost` counts the candidates that failed or would not fit.
    """
    if lost > len(draws):
        yield Finding(
            Kind.POOR_DRAWS,
            Gravity.DOUBT,
            f"Most candidates for the posterior draws were dropped: {lost}, against {len(draws)} kept. "
            "They failed or could not be made to fit, so the ranges may be too narrow.",
            _MORE
            if cut_short
            else "Look at the failed runs, or narrow the prior to where the simulator works.",
            (Urge.MORE_RUNS,) * cut_short,
        )
    if (median := float(np.median(draws.misfit))) > least + _POOR_FIT * freedom + _LEEWAY:
        yield Finding(
            Kind.POOR_DRAWS,
            Gravity.DOUBT,
            f"The posterior draws fit the data badly: their median χ² is {median:.4g}, where about "
            f"{least + freedom:.4g} is expected. Their ranges may be too wide.",
            _MORE if cut_short else "Treat the ranges as rough, or narrow the prior.",
            (Urge.MORE_RUNS,) * cut_short,
        )


def of_the_prior(known: PriorOutputs | None) -> Iterator[Finding]:
    """Runs seldom fail at random, so those of a sample that are left are no fair sample of the prior."""
    if known and known.lacking:
        yield Finding(
            Kind.REMARK,
            Gravity.NOTE,
            f"The prior's ranges leave out {known.lacking:,} of the reused sample's {known.tried:,} draws, which "
            "failed or lacked a value. They may be too narrow, or lie to one side.",
        )


def not_finite(outlook: Outlook) -> Iterator[Finding]:
    """The forecasts that some draws gave as infinite, or not at all."""
    if draws := outlook.drawn:
        yield from not_finite_among(draws.outputs, outlook.observed, outlook.forecast_rows)


def not_finite_among(outputs: Array, observed: Observed, rows: Indices) -> Iterator[Finding]:
    """`outputs` is (draws, outputs), and `rows` are the forecasts among them."""
    for test, gravity, what, effect, remedy in (
        (np.isinf, Gravity.NOTE, "is infinite", "They keep their place in the quantiles.", ""),
        (
            np.isnan,
            Gravity.DOUBT,
            "has no value",
            "Its range is that of the other draws, and may miss extreme cases.",
            "Make the simulator give it a value, such as a very large one for an event that never comes.",
        ),
    ):
        counts = test(outputs[:, rows]).sum(axis=0)
        if (worst := np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]).size:
            names = observed.names_of(rows[worst[:5]])
            each = (f"{name!r} in {count}" for name, count in zip(names, counts[worst], strict=False))
            sentence = (
                f"A forecast {what} in some of the {len(outputs)} draws: {listed(each, worst.size)}. {effect}"
            )
            yield Finding(Kind.NOT_FINITE, gravity, sentence, remedy)


def without_range(
    outlook: Outlook, measured: Measured | None, runs_needed: int, *, at_rest: bool
) -> Iterator[Finding]:
    """Why forecasts have no linearised range, or one that is untested.

    `runs_needed` is 0 unless a budget or a stop stood in the way of measuring them.
    """
    if outlook.drawn or not (rows := outlook.forecast_rows).size:
        return
    empty = rows[np.isnan(outlook.ranges(rows).sd)]
    more = f"{{Resume}} with a {{max_runs}} that allows {runs_needed:,} more runs, and time for them."

    def finding(
        own: Indices, why: str, remedy: str = _WITH_DRAWS, urge: Urge = Urge.DRAWS
    ) -> Iterator[Finding]:
        if own.size:
            names = listed(map(repr, outlook.observed.names_of(own[:5])), own.size)
            sentence = f"There is no range for {counted(own.size, 'forecast')}, since {why}: {names}."
            yield Finding(Kind.NO_RANGE, Gravity.DOUBT, sentence, remedy, (urge,))

    if not at_rest:
        yield from finding(
            empty, "the slopes are measured only once the fit is at rest", "Let it finish, or use {draws}."
        )
    elif runs_needed and empty.size:
        yield from finding(empty, "it ended before runs had measured the slopes", more, Urge.MORE_RUNS)
    elif runs_needed:
        sentence = "It ended before runs had tested the forecasts' linearised ranges, so those may be false."
        yield Finding(Kind.NO_RANGE, Gravity.DOUBT, sentence, more, (Urge.MORE_RUNS,))
    elif measured is None:
        yield from finding(empty, "no runs have measured the slopes")
    else:
        bent, coarse = measured.bent[empty], measured.coarse[empty]
        yield from finding(empty[bent], "test runs showed that a linearised one would be false")
        yield from finding(
            empty[coarse],
            "the values have too few digits to show their slopes",
            "Print more digits, or use {draws}.",
        )
        yield from finding(empty[~(bent | coarse)], "runs near the estimate gave no finite value")


def of_the_held_out(outlook: Outlook) -> Iterator[Finding]:
    """Held-out errors share the posterior's own, so this asks that they be far off even if they all move as one."""
    observed, rows = outlook.observed, np.flatnonzero(outlook.observed.validate)
    columns = outlook.columns(rows)
    errors = columns["truth"] - columns["posterior_50"]
    with np.errstate(invalid="ignore", divide="ignore"):
        edges = np.where(errors > 0, columns["measurement_95"], columns["measurement_5"])
        scores = _EDGE * errors / (edges - columns["posterior_50"])
    known, labels = np.isfinite(scores), observed.groups.labels
    usual = medians(scores[known], observed.groups.codes[rows[known]], len(labels), default=0.0)
    if (
        missed := np.flatnonzero(
            usual > -NormalDist().inv_cdf(_FALSE_ALARM / max(int(np.count_nonzero(usual)), 1))
        )
    ).size:
        names = [repr(labels[group]) for group in missed[np.argsort(-usual[missed])] if labels[group]]
        yield Finding(
            Kind.HELD_OUT,
            Gravity.DOUBT,
            f"The held-out data{f' of {listed(names, len(names))}' * bool(names)} are typically {usual.max():,.1f} sd "
            "from what was predicted for them, so forecasts may be as far off.",
            "Check those data, and look for what the model lacks.",
        )


def away_from_the_estimate(
    names: Sequence[str], parameters: Array, uncertainty: Uncertainty, outlook: Outlook
) -> Iterator[Finding]:
    """For a fit that regularisation has shaped."""
    rows = outlook.forecast_rows
    ranges, forecasts = outlook.ranges(rows), outlook.outputs[rows]
    outside = [
        names[i] for i in np.flatnonzero((parameters < uncertainty.lower) | (parameters > uncertainty.upper))
    ]
    outside += outlook.observed.names_of(rows[(forecasts < ranges.lower) | (forecasts > ranges.upper)])
    if outside:
        yield Finding(
            Kind.REGULARISATION,
            Gravity.NOTE,
            f"The estimate lies outside the 90% range for {listed(map(repr, outside), len(outside))}. The "
            "regularisation shapes the estimate, but it is no measurement, so the ranges come from the "
            "measurements and the prior alone.",
            "If it states real knowledge, put that into the prior, with parcov.",
        )
