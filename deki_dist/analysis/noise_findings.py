"""Findings about the noise that a calibration has learnt."""

from collections.abc import Iterator

import numpy as np

from deki_dist.analysis.residuals import LEAST_FREEDOM
from deki_dist.arrays import Mask
from deki_dist.findings import Finding, Gravity, Kind, Urge, counted, listed
from deki_dist.problem.noise.refit import Refit
from deki_dist.problem.noise.scoring import MOST_RESTS, ModelScoring

#: In a group of this many readings, a model has missed the signal if it explains under this share of the variance,
#: and its squared errors are this many times those that the steps between readings suggest.
_ENOUGH_TO_EXPLAIN, _LEAST_EXPLAINED, _SMOOTH = 20, 0.1, 2.0
#: A correlation time above this share of the record cannot be told from a trend.
_DRIFT = 1 / 3


def of_the_scoring(scoring: ModelScoring) -> Iterator[Finding]:
    if (rows := scoring.discounted).size:
        problem = scoring.problem
        each = (
            f"{problem.observation_names[row]!r} ({problem.observations[row]:.6g})" for row in rows.tolist()
        )
        yield Finding(
            Kind.DISCOUNTED,
            Gravity.DOUBT,
            f"The fit discounted {counted(rows.size, 'outlier')}: {listed(each, rows.size)}. The table of "
            "observations marks them all.",
            "Check them: if they are real, the model cannot reproduce them.",
        )
    if scoring.model.estimated.any() and not scoring.revisions:
        sentence = "The noise has not been estimated yet, and its sd is a first guess."
        yield Finding(
            Kind.NOISE_ESTIMATE, Gravity.DOUBT, sentence, "{Resume} with a larger budget.", (Urge.MORE_RUNS,)
        )
    if scoring.rests >= MOST_RESTS:
        yield _to_state(
            "The estimate of the noise did not settle.",
            "State the sd of the groups with the fewest readings.",
        )


def _to_state(sentence: str, remedy: str) -> Finding:
    return Finding(Kind.NOISE_ESTIMATE, Gravity.DOUBT, sentence, remedy, (Urge.STATED_SD,))


def of_the_estimates(scoring: ModelScoring, refit: Refit) -> Iterator[Finding]:
    model, noise = scoring.model, refit.whitening

    def named(groups: Mask) -> str:
        labels = [scoring.problem.groups.labels[g] for g in np.flatnonzero(groups)]
        return f" of {listed(map(repr, labels), len(labels))}" if any(labels) else ""

    counts, estimated = model.total(noise.linked), model.total(model.estimated) > 0
    # The Fisher information of an sd's logarithm is 2 tr P², with P the residuals' covariance.
    information = model.total(refit.freedom) ** 2 / np.maximum(counts, 1)  # a lower limit
    doubt = refit.whitened(refit.doubt)
    for group in np.flatnonzero(estimated & (information < LEAST_FREEDOM)):
        own = doubt[:, model.groups == group]
        information[group] = counts[group] - 2 * np.vdot(own, own) + np.sum((own @ own.T) ** 2)
    if (vague := estimated & (information < LEAST_FREEDOM)).any():
        yield _to_state(
            f"The parameters can fit nearly every reading{named(vague)}, so the data say little of the noise. The "
            "estimated sd is about the largest that they allow.",
            "State sd if you know it.",
        )
    if (
        exact := estimated
        & ~vague
        & (model.typical(noise.sd * noise.fresh, noise.linked) < 2 * model.least_sd)
    ).any():
        yield _to_state(
            f"The model reproduces the readings{named(exact)} to within a millionth of their spread, so there is no "
            "noise to estimate.",
            "State the sd that measurements would have.",
        )
    if (drifting := model.free_time & (scoring.levels.time > _DRIFT * model.span)).any():
        yield Finding(
            Kind.NOISE_ESTIMATE,
            Gravity.DOUBT,
            f"The errors of the readings{named(drifting)} drift over much of the record, so their correlation "
            "time and the error bars are unsure.",
            "Check the model for a missing trend, or try {starts}.",
        )
    before, gaps = model.series.neighbours(noise.linked)
    paired = noise.linked & np.isfinite(gaps)
    mean = model.total(noise.linked * model.scaled) / np.maximum(counts, 1)
    spread = model.total(noise.linked * (model.scaled - mean[model.groups]) ** 2)
    steps = model.total(paired * (model.scaled - model.scaled[before]) ** 2) / 2
    errors = model.total(noise.linked * refit.errors**2)
    missed = (errors > (1 - _LEAST_EXPLAINED) * spread) & (errors > _SMOOTH * steps) & (spread > 0)
    if (missed := missed & estimated & (model.total(paired) >= _ENOUGH_TO_EXPLAIN)).any():
        yield Finding(
            Kind.MISSED_SIGNAL,
            Gravity.FAULT if (missed == estimated).all() else Gravity.DOUBT,
            f"The model fits the readings{named(missed)} hardly better than their mean does, or worse, and the "
            "estimated noise has absorbed the difference.",
            "Check the model, or try other minima with {starts}.",
        )
