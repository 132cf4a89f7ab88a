"""What a prediction takes over from its calibration: the history, the baseline and the draws' identity."""

from collections.abc import Sequence

import numpy as np

from deki_dist.analysis.forecasts import Ranges
from deki_dist.analysis.shared_outputs import SharedOutputs
from deki_dist.arrays import Array, Mask
from deki_dist.findings import counted
from deki_dist.loading.scenario import Scenario
from deki_dist.problem.outcomes import Draws
from deki_dist.report.draw_identity import DrawIdentity
from deki_dist.report.result import Result
from deki_dist.store.background import Background, History
from deki_dist.store.observed import Observed


def background_of(
    result: Result,
    draws: Draws,
    names: Sequence[str],
    sets: Array,
    observed: Observed,
    outputs: Array,
    scenario: Scenario | None = None,
) -> Background:
    """`sets` are the draws as the scenario got them, and `outputs` what it gave. Both are NaN where not known."""
    before, verdict = result.outlook.observed, result.verdict
    shared = SharedOutputs.of(before, observed)
    first, second = shared.first[~shared.by_position], shared.second[~shared.by_position]
    baseline, forecast = np.full((3, outputs.shape[1]), np.nan), np.ones(outputs.shape[1], dtype=bool)
    baseline[:, second], forecast[second] = _quantiles(draws.outputs[:, first]), before.forecast[first]
    changes = changes_of(result.names, draws.parameters, names, sets)
    undrawn = scenario.undrawn(result.names, result.parameters, fixed_by(result)) if scenario else []
    notes = scenario.rescalings(result.folder) if scenario else []
    notes += unseen_effect(
        changes, result.names, draws.outputs[:, first], outputs[:, second], outputs.shape[1]
    )
    return Background(
        draws=DrawIdentity.digest_of(result.names, draws),
        calibration=str(result.folder) if result.folder else None,
        verdict=verdict.headline,
        is_faulty=verdict.tone == "bad",
        warnings=[str(finding) for finding in verdict.findings],
        changes=changes,
        unheeded=bool(changes) and is_unchanged(before, draws.outputs, observed.observation_names, outputs),
        history=_history(before, draws, observed, shared.sites),
        baseline=baseline,
        forecast=forecast,
        doubts=shared.doubts if observed.times is not None else [],
        undrawn=tuple(undrawn),
        notes=tuple(notes),
    )


def fixed_by(result: Result) -> Mask:
    """The parameters that the calibration did not vary. One that the data press against a bound is not among them."""
    known = result.uncertainty
    if known is None and not result.draws:
        return np.zeros(result.parameters.size, dtype=bool)
    fixed = np.ones(result.parameters.size, dtype=bool)
    if result.draws:
        fixed &= (result.draws.parameters == result.parameters).all(axis=0)
    if known:
        fixed &= known.sd <= 1e-12 * np.abs(result.parameters)
        fixed &= True if known.pressed is None else ~known.pressed
    return fixed


def changes_of(old_names: Sequence[str], old: Array, names: Sequence[str], sets: Array) -> dict[str, float]:
    """The parameters that a scenario adds or changes, with the values at which it fixes them, or else NaN."""
    if sets is old or not (known := ~np.isnan(sets).any(axis=1)).any():
        return {}
    columns = {name: column for column, name in enumerate(old_names)}
    places = np.array([columns.get(name, -1) for name in names])
    changed = (places < 0) | (sets != old[:, places])[known].any(axis=0)
    values = np.where((sets[known] == (first := sets[known.argmax()])).all(axis=0), first, np.nan)
    return {names[place]: float(values[place]) for place in np.flatnonzero(changed).tolist()}


def unseen_effect(
    changes: dict[str, float], old_names: Sequence[str], old: Array, shared: Array, outputs: int
) -> list[str]:
    """The note that a new parameter moves none of the `shared` outputs, of which there are fewer than `outputs`.

    It is no warning, since that is just how a parameter of the future behaves.
    """
    known, worked = set(old_names) if changes else set(), ~np.isnan(shared).all(axis=1)
    new = next((name for name in changes if name not in known), None)
    if new is None or shared.shape[1] == outputs or not worked.any():
        return []
    return [
        f"Nothing changes at the {counted(shared.shape[1], 'output')} that the calibration has too, so the new "
        f"parameter {new!r} acts only on the others, or else the simulator does not read it."
    ] * np.array_equal(shared[worked], old[worked], equal_nan=True)


def is_unchanged(before: Observed, old: Array, names: Sequence[str], outputs: Array) -> bool:
    """Whether the runs that worked gave nothing but the calibration's outputs, with its values."""
    if len(names) > len(before.observation_names):
        return False
    rows = {name: row for row, name in enumerate(before.observation_names)}
    places, worked = [rows.get(name, -1) for name in names], ~np.isnan(outputs).all(axis=1)
    return bool(
        min(places) >= 0
        and worked.any()
        and np.array_equal(outputs[worked], old[worked][:, places], equal_nan=True)
    )


def _history(before: Observed, draws: Draws, observed: Observed, sites: list[str]) -> History | None:
    if before.times is None or not sites:
        return None
    codes, own = (
        {site: code for code, site in enumerate(observed.sites.labels)},
        before.sites.rows(before.times),
    )
    parts = [own[site][np.isfinite(before.times[own[site]])] for site in sites]
    rows = np.concatenate(parts)
    return History(
        sites=np.repeat([codes[site] for site in sites], [part.size for part in parts]),
        times=before.times[rows],
        fitted=np.where(before.fitted, before.observations, np.nan)[rows],
        held_out=np.where(before.validate, before.observations, np.nan)[rows],
        quantiles=_quantiles(draws.outputs[:, rows]),
    )


def _quantiles(outputs: Array) -> Array:
    ranges = Ranges.of_draws(outputs)
    return np.array([ranges.lower, ranges.median, ranges.upper])
