"""Two predictions, or a calibration's draws and one of its predictions, compared draw by draw."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from deki_dist.analysis.differences import ROUND_OFF, Differences
from deki_dist.analysis.forecasts import FEWEST_DRAWS, Ranges
from deki_dist.analysis.shared_outputs import SharedOutputs
from deki_dist.arrays import Array, Indices, Mask
from deki_dist.errors import InputError
from deki_dist.findings import counted, listed
from deki_dist.report.comparison.comparison import (
    Comparison,
    Table,
    label_columns,
    range_columns,
    range_texts,
    span,
)
from deki_dist.report.draw_identity import DrawIdentity
from deki_dist.report.prediction import Prediction, forecasts_first
from deki_dist.report.result import Result
from deki_dist.report.wording import number_columns, without_empty
from deki_dist.store.observed import Observed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PAIRED = (
    "A and B are medians. B − A is taken draw by draw, so what the two share cancels. The chance is a 90% "
    "interval, which allows for the number of draws."
)


@dataclass(frozen=True, kw_only=True)
class Side:
    """The outputs of one job at each of its draws."""

    folder: Path
    sentence: str
    is_baseline: bool
    observed: Observed
    outputs: Array
    forecast: Mask  # the outputs that were not among the calibration's data
    identity: DrawIdentity
    warnings: list[str]

    @classmethod
    def of_prediction(cls, folder: Path, prediction: Prediction, identity: DrawIdentity) -> "Side":
        background, outputs = prediction.background, prediction.outputs
        return cls(
            folder=folder,
            sentence=f"A prediction from {counted(len(outputs), 'draw')}. {prediction.changes_sentence()}".strip(),
            is_baseline=False,
            observed=prediction.observed,
            outputs=outputs,
            forecast=background.forecast if background else np.zeros(outputs.shape[1], dtype=bool),
            identity=identity,
            warnings=prediction.warnings,
        )

    @classmethod
    def of_calibration(cls, folder: Path, result: Result) -> "Side":
        if not result.draws:
            raise InputError(
                f"{folder} is a calibration with no posterior draws, so the prediction is not from it. Compare a "
                "prediction with its own calibration, or with another prediction."
            )
        observed, verdict = result.outlook.observed, result.verdict
        return cls(
            folder=folder,
            sentence=f"The calibration's own {counted(len(result.draws), 'draw')}, as the baseline.",
            is_baseline=True,
            observed=observed,
            outputs=result.draws.outputs,
            forecast=observed.forecast,
            identity=DrawIdentity.of(result.names, result.draws),
            warnings=[f"{verdict.headline}. See its report."] * (verdict.tone == "bad"),
        )


def compare_scenarios(a: Side, b: Side) -> Comparison:
    unpaired = a.identity.difference_from(b.identity)
    if unpaired and (a.is_baseline or b.is_baseline):
        calibration, prediction = (a, b) if a.is_baseline else (b, a)
        raise InputError(
            f"{prediction.folder} cannot be paired with the draws that {calibration.folder} has now: {unpaired}. "
            "Compare a prediction with its own calibration, or predict again from this one into a new folder."
        )
    shared = SharedOutputs.of(a.observed, b.observed)
    if not shared.second.size:
        examples = (repr(side.observed.observation_names[0]) for side in (a, b))
        raise InputError(
            f"{a.folder} and {b.folder} have no output in common: their first ones are {' and '.join(examples)}. "
            + ("".join(f"{doubt} " for doubt in shared.doubts) + _remedy(a, b))
        )
    warnings = [f"{name}: {line}" for name, side in zip("AB", (a, b), strict=True) for line in side.warnings]
    warnings += shared.doubts
    if shared.by_position.any():
        warnings.append(
            "Outputs that are called only y0, y1, … were matched by position. Check that they are alike."
        )
    differences = (
        None if unpaired else Differences.of(a.outputs[:, shared.first], b.outputs[:, shared.second])
    )
    if differences:
        warnings += _cautions(differences, b.observed, shared.second)
        summary = f"Both ran the same {counted(len(a.outputs), 'draw')}. " + _tally(differences)
    else:
        warnings.insert(0, f"The draws are not paired, because {unpaired}. No difference or chance is given.")
        summary = f"They share {counted(shared.second.size, 'output')}."
    return Comparison(
        headline="Two scenarios, " + ("draw by draw" if differences else "side by side"),
        folders=(a.folder, b.folder),
        sides=(a.sentence, b.sentence),
        summary=summary,
        warnings=warnings,
        only={"a": _only(a, shared.first), "b": _only(b, shared.second)},
        tables=[_table(a, b, shared, differences)],
        facts={"kind": "scenarios", "paired": not unpaired},
    )


def _remedy(a: Side, b: Side) -> str:
    if any(not side.is_baseline and side.observed.observation_names[0] == "y0" for side in (a, b)):
        return "predict takes them as outputs=[...], or the simulator can return a dict."
    if a.is_baseline or b.is_baseline:
        return "For a baseline at the scenario's outputs, predict with a copy of the scenario that changes nothing."
    return "Ask both scenarios for the same outputs."


def _only(side: Side, shared: Indices) -> dict[str, list[str]]:
    """That a scenario leaves out data which the calibration fitted is no news."""
    expected = side.forecast if side.is_baseline else side.observed.needed
    return {"outputs": side.observed.names_of(np.setdiff1d(np.flatnonzero(expected), shared))}


def _tally(differences: Differences) -> str:
    """It counts draws and claims no chance, so it holds for few draws too."""
    columns = differences.columns()
    pairs = columns["pairs"]
    every = "every draw" if (pairs[pairs > 0] == len(differences.values)).all() else "every paired draw"
    kinds = {
        f"B is higher in {every}": columns["b_higher"] == pairs,
        f"B is lower in {every}": columns["b_lower"] == pairs,
        f"The two are the same in {every}": columns["tied"] == pairs,
    }
    kinds["Which is higher depends on the draw"] = ~np.any(list(kinds.values()), axis=0)
    counts = {text: int((mask & (pairs > 0)).sum()) for text, mask in kinds.items()}
    outputs = counted(pairs.size, "shared output")
    return " ".join(f"{text} for {count:,} of {outputs}." for text, count in counts.items() if count)


def _cautions(differences: Differences, observed: Observed, rows: Indices) -> Iterator[str]:
    pairs, draws = differences.pairs, len(differences.values)

    def named(mask: Mask) -> str:
        return listed(map(repr, observed.names_of(rows[mask][:3])), int(mask.sum()), 3)

    if (none := pairs == 0).any():
        yield f"No draw has a value in both for {named(none)}."
    if (short := ~none & (pairs < draws)).any():
        yield (
            f"Up to {draws - pairs[short].min():,} of the {draws:,} draws lack a value in A or B. They are left out "
            "of the differences, and each chance allows for their going either way."
        )
    if (few := ~none & (pairs < FEWEST_DRAWS)).any():
        yield f"A difference's 90% range takes {FEWEST_DRAWS} paired draws, so there is none for {named(few)}."
    if (endless := differences.endless_ties > 0).any():
        yield f"Some draws are infinite in both for {named(endless)}. Those count as ties, with a difference of 0."


def _table(a: Side, b: Side, shared: SharedOutputs, differences: Differences | None) -> Table:
    rows, drawn = shared.second, (a.outputs[:, shared.first], b.outputs[:, shared.second])
    columns = label_columns(b.observed, rows)
    for side, outputs in zip("ab", drawn, strict=True):
        columns |= range_columns(side, Ranges.of_draws(outputs))
    columns |= differences.columns() if differences else {}
    is_forecast = a.forecast[shared.first] | b.forecast[rows]

    def leading(places: Indices, most: int) -> Indices:
        return np.searchsorted(rows, forecasts_first(b.observed, rows[places], is_forecast[places], most))

    def cells(most: int) -> list[list[str]]:
        places = leading(np.arange(rows.size), most)
        shown = {key: column[places] for key, column in columns.items()}
        return without_empty(_paired_texts(shown) if differences else _unpaired_texts(shown))

    def figures() -> Iterator["Figure"]:
        from deki_dist.report.plots.compared import scenario_figures

        return scenario_figures(
            b.observed, rows, *drawn, differences.values if differences else None, leading
        )

    return Table(
        key="outputs",
        title="Outputs",
        note=_PAIRED if differences else "Each has its own median and range.",
        columns=columns,
        cells=cells,
        figures=figures,
    )


def _paired_texts(shown: dict[str, Any]) -> dict[str, Any]:
    middle, ends = shown["difference_50"], [shown["difference_5"], shown["difference_95"]]
    # A difference has the round-off of A and B, however small it is itself.
    with np.errstate(invalid="ignore"):
        is_constant = ends[1] - ends[0] < ROUND_OFF * np.minimum(np.abs(shown["a_50"]), np.abs(shown["b_50"]))
    is_constant &= np.isfinite(shown["a_50"]) | np.isfinite(shown["b_50"])
    change = {"B − A": [middle], "its 90% range": [np.where(is_constant, middle, end) for end in ends]}
    texts = number_columns(change, "its 90% range")
    texts |= number_columns(
        {"A": [shown["a_50"]], "B": [shown["b_50"]], "both": span(shown, "a_50", "b_50")}, "both"
    )
    chances = zip(shown["chance_5"], shown["chance_95"], shown["pairs"], strict=True)
    return {
        "output": shown["name"],
        **{title: texts[title] for title in ("A", "B", "B − A", "its 90% range")},
        "B > A in": [f"{k:,} of {n:,}" for k, n in zip(shown["b_higher"], shown["pairs"], strict=True)],
        "ties": [f"{count:,}" if count else "" for count in shown["tied"]],
        "chance of B > A": [
            f"{math.floor(100 * low)} to {math.ceil(100 * high)}%" if pairs else ""
            for low, high, pairs in chances
        ],
    }


def _unpaired_texts(shown: dict[str, Any]) -> dict[str, Any]:
    return {"output": shown["name"]} | range_texts(shown, "a_50", "b_50")
