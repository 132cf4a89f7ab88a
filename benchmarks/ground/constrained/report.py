"""Attempts beside their references."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks.markdown import table

Record = dict[str, Any]

#: A case is solved within this much of the least loss, which is the default method's tolerance.
SOLVED = 0.1
#: Ranges are true if every sd is within this factor, and every 5% and 95% quantile within this many sd.
FACTOR, SHIFT = 1.5, 1.0
_OF_RANGES = ("no_range", "poor_draws", "few_draws", "draws_wait", "unfinished", "stalled")


def errors(attempt: Record, reference: Record) -> tuple[float, float]:
    """The worst factor of an sd, and the worst shift of a quantile. An empty range has a finding of its own."""
    sd = np.array(reference["sd"])
    shifts = [np.abs(np.subtract(attempt[key], reference[key])) / sd for key in ("lower", "upper")]
    return float(np.exp(np.nanmax(np.abs(np.log(attempt["sd"] / sd))))), float(np.nanmax(shifts))


def is_true(attempt: Record, reference: Record) -> bool:
    factor, shift = errors(attempt, reference)
    return factor < FACTOR and shift < SHIFT


def doubts_ranges(attempt: Record) -> bool:
    return any(kind in _OF_RANGES and gravity for kind, gravity, _ in attempt["findings"])


def says_resting(attempt: Record) -> bool:
    return any(kind == "bound" and "constraint" in sentence for kind, _, sentence in attempt["findings"])


def report(attempts: Sequence[Record], references: Sequence[Record]) -> str:
    rows, faults = [], []
    for resting in (False, True):
        pairs = [pair for pair in zip(attempts, references, strict=True) if pair[1]["resting"] == resting]
        unsolved = [own for own, known in pairs if own["loss"] > known["least"] + SOLVED]
        ranged = [(own, is_true(own, known)) for own, known in pairs if "sd" in known and "sd" in own]
        silent = [own for own, right in ranged if not (right or doubts_ranges(own))]
        faults += [f"{own['case']}: not solved, and {own['stop']}" for own in unsolved]
        faults += [f"{own['case']}: ranges off with no warning" for own in silent]
        rows.append(
            [
                len(pairs),
                sum(own["broken"] for own, _ in pairs),
                len(pairs) - len(unsolved),
                sum(own["stop"] == "converged" for own in unsolved),
                sum(says_resting(own) for own, _ in pairs),
                f"{np.median([own['runs'] for own, _ in pairs] or [0]):.0f}",
                len(ranged),
                sum(right for _, right in ranged),
                sum(right and doubts_ranges(own) for own, right in ranged),
                len(silent),
            ]
        )
    titles = (
        "Cases",
        "Runs that broke a constraint",
        "Solved",
        'Unsolved, yet "converged"',
        "Said to rest on a constraint",
        "Median runs",
        "Cases with a reference posterior",
        "True ranges",
        "True, with a warning all the same",
        "Off, with no warning",
    )
    return "\n".join(
        [
            table(["The least loss is", "inside", "on a constraint"], zip(titles, *rows, strict=True)),
            "",
            *faults,
        ]
    )
