"""From the measured slopes to an explanation, in the user's names."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from deki_dist.analysis import explanation_findings as findings
from deki_dist.analysis.sites import Sites, residuals_of, rows_named
from deki_dist.analysis.voice import worded
from deki_dist.arrays import Array, Indices
from deki_dist.errors import InputError, RunError
from deki_dist.findings import Finding, Gravity, Kind, listed
from deki_dist.methods.explaining.effects import Effects, by_terms, effects_of
from deki_dist.methods.explaining.slopes import Evidence
from deki_dist.methods.explaining.spread import Spread
from deki_dist.methods.explaining.worth import Questions, worth_of
from deki_dist.problem.outcomes import Sensitivity
from deki_dist.problem.priors.chart import Chart
from deki_dist.report.explanation import Explanation
from deki_dist.report.wording import leading
from deki_dist.runtime.coordination.inversion import INCOMPLETE
from deki_dist.runtime.explaining.rounds import Rounds
from deki_dist.runtime.explaining.subject import Subject
from deki_dist.store.records import Caller

#: Fewer directions than this say nothing of the rest.
FEWEST_DIRECTIONS = 10
#: So many forecasts are explained by default, and so many parameters get their share of the posterior variance.
_MOST_FORECASTS, _MOST_KNOWN = 100, 100


@dataclass(frozen=True)
class Topic:
    """What the user asks."""

    rows: Indices  # the forecasts
    passed_over: int  # those beyond the limit
    candidates: Mapping[str, float]
    by: str | None

    @classmethod
    def of(
        cls, subject: Subject, names: Collection[str] | None, candidates: Mapping[str, float], by: str | None
    ) -> "Topic":
        """Forecasts that have no sd come first, since the others may be meant as candidates."""
        observed = subject.observed
        if names is None:
            rows = np.flatnonzero(observed.forecast if observed.forecast.any() else observed.validate)
            has_sd, room = observed.measurement_sd(subject.outputs)[rows] > 0, _MOST_FORECASTS
            first = leading(observed, rows[~has_sd], room)
            chosen = np.append(
                first, leading(observed, rows[has_sd], room - first.size) if first.size < room else first[:0]
            )
            return cls(chosen, rows.size - chosen.size, candidates, by)
        if not isinstance(names, Collection):
            raise InputError(f"forecasts must be a list of names, but got {names!r:.60}.")
        named: list[int] = []
        for name in [names] if isinstance(names, str) else names:
            own = rows_named(observed, name, "forecasts")
            named += np.flatnonzero(
                own & observed.forecast if (own & observed.forecast).any() else own
            ).tolist()
        return cls(np.array(list(dict.fromkeys(named)), dtype=np.int64), 0, candidates, by)


def explanation_of(
    subject: Subject, topic: Topic, chart: Chart, evidence: Evidence, rounds: Rounds, caller: Caller
) -> Explanation:
    measured, observed, fitted, answered = evidence.slopes, subject.observed, evidence.fitted, rounds.answered
    if not measured.is_complete and len(measured.directions) < FEWEST_DIRECTIONS:
        cause = max(answered.failures, key=answered.failures.__getitem__, default="none")
        raise RunError(
            f"Only {len(measured.directions)} of {chart.axes.size:,} directions could be measured. Mend the failures "
            f"or raise max_runs, and repeat this. The commonest cause of failure: {cause}"
        )
    outputs = np.where(np.isnan(subject.outputs), evidence.base, subject.outputs)
    known = np.asarray(np.isfinite(measured.slopes + measured.errors)[:, fitted:].all(axis=0))
    rows, asked = topic.rows[known[topic.rows]], Sites.of(observed, outputs, topic.by, topic.candidates)
    sites, names = asked.within(known), observed.names_of(rows)
    in_terms = by_terms(chart, measured)
    effects = effects_of(chart, in_terms, fitted + rows)
    foremost = _foremost(effects, chart.loose.size)
    questions = Questions(
        fitted=fitted,
        forecasts=fitted + rows,
        measured=[
            residuals_of(own, observed, outputs, subject.scoring.residuals) for own in sites.measured.values()
        ],
        candidates=[(fitted + own, sites.sd[own]) for own in sites.candidates.values()],
        parameters=chart.loose[foremost],
    )
    worth = worth_of(chart, measured, questions)
    spread, prober, draws = Spread(measured, fitted), rounds.prober, evidence.draws
    departure = draws and Spread(draws[0], fitted).departure(*draws[1:])
    pairs = zip(sites.candidates, questions.candidates, strict=True)
    others = {name: own for name, own in pairs if not np.isin(own[0], questions.forecasts).all()}
    found = [
        *findings.of_the_calibration(subject.result.verdict, at_rest=subject.result.stop_reason.at_rest),
        *(Finding(Kind.MATCHING, Gravity.DOUBT, doubt) for doubt in answered.doubts),
        *findings.of_the_base(evidence.drift, subject.nearby.error),
        *findings.without_slopes(observed.names_of(topic.rows), known[topic.rows], "forecast"),
        *findings.without_slopes(
            list(asked.candidates),
            np.array([name in sites.candidates for name in asked.candidates], dtype=bool),
            "candidate",
        ),
        *findings.of_the_slopes(names, in_terms, fitted + rows, effects),
        *findings.of_the_worth(worth),
        *findings.of_the_line(names, fitted + rows, worth, departure, _drawn(subject, rows)),
        *findings.of_the_limits(names, spread.cut(prober.box, prober.point, fitted + rows)),
        *findings.of_the_candidates(others, measured, departure),
        *_limits(subject, topic, chart, sites),
        *answered.found,
    ]
    parameters = subject.problem.prior.names
    return Explanation(
        forecasts=names,
        estimates=outputs[rows],
        own_sites=[
            next((name for name, own in sites.candidates.items() if row in own), None) for row in rows
        ],
        parameters=[*(parameters[place] for place in chart.places.tolist()), *chart.fields],
        effects=effects,
        grids=_grids(subject, chart),
        measured=list(sites.measured),
        candidates=list(sites.candidates),
        foremost=foremost,
        worth=worth,
        unknowns=chart.axes.size,
        directions=len(measured.directions),
        exact=evidence.is_exact,
        runs=answered.runs,
        failures=answered.failures,
        warnings=[f"{each.sentence} {worded(each.remedy, caller)}".strip() for each in found],
    )


def sensitivity_of(subject: Subject, chart: Chart, evidence: Evidence) -> Sensitivity | None:
    """The Jacobian, if it is complete and the problem has a file for it."""
    if not ((measured := evidence.slopes).is_complete and subject.problem.jacobian_export):
        return None
    return Sensitivity(
        point=subject.nearby.point,
        directions=chart.axes.embed(measured.directions),
        slopes=measured.slopes[:, evidence.fitted :],
        explored=1.0,
        posterior=measured.slopes[:, : evidence.fitted],
    )


def _foremost(effects: Sequence[Effects], parameters: int) -> Indices:
    """All of a few parameters, or else the strongest drivers."""
    if parameters <= _MOST_KNOWN:
        return np.arange(parameters)
    shares = np.max(
        [np.zeros(parameters), *((np.abs(own.share) * own.is_driver)[:parameters] for own in effects)], axis=0
    )
    return np.argsort(-shares, kind="stable")[: min(np.count_nonzero(shares), _MOST_KNOWN)]


def _grids(subject: Subject, chart: Chart) -> dict[str, tuple[Indices | None, tuple[int, ...]]]:
    grids: dict[str, tuple[Indices | None, tuple[int, ...]]] = {}
    for name, (span, shape) in subject.problem.prior.fields().items():
        entries = np.flatnonzero((span.start <= chart.places) & (chart.places < span.stop))
        if name in chart.fields or entries.size == span.stop - span.start:
            grids[name] = None if name in chart.fields else entries, shape
    return grids


def _drawn(subject: Subject, rows: Indices) -> Array:
    """These outputs in the calibration's posterior draws."""
    draws = subject.result.draws
    return draws.outputs[:, rows] if draws and subject.has_same_outputs else np.empty((0, rows.size))


def _limits(subject: Subject, topic: Topic, chart: Chart, sites: Sites) -> Iterator[Finding]:
    if topic.passed_over:
        sentence = f"These are {topic.rows.size} of the {topic.rows.size + topic.passed_over:,} forecasts."
        yield Finding(
            Kind.REMARK, Gravity.NOTE, sentence, "Name others to have them explained from the same runs."
        )
    if (left_out := chart.axes.left_out) > INCOMPLETE:
        sentence = f"The figures leave out a field's finest modes, with {left_out:.1%} of its prior variance."
        yield Finding(Kind.REMARK, Gravity.NOTE, sentence)
    if (places := chart.unbounded).size:
        names = listed((repr(subject.result.names[place]) for place in places.tolist()), places.size, 3)
        sentence = (
            f"The bounds of {names} stand for none, so ten times the starting value serves as the prior sd."
        )
        yield Finding(Kind.REMARK, Gravity.NOTE, sentence, "For a true share, state a real prior.")
    groups = (subject.result.scoring or {}).get("groups", ())
    if any(group["correlation_time"] for group in groups) and any(
        own.size > 1 for own in sites.candidates.values()
    ):
        sentence = (
            "A candidate's readings are taken to have independent errors. Those of the data are correlated in time, "
            "so a dense series will be worth less than is given."
        )
        yield Finding(Kind.CORRELATION, Gravity.DOUBT, sentence)
