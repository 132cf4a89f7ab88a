"""Attempts beside their references."""

from collections.abc import Sequence

import numpy as np

from benchmarks.ground.keeping import Record
from benchmarks.markdown import table

Pairs = Sequence[tuple[Record, Record]]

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


def silently_off(pairs: Pairs) -> list[str]:
    ranged = ((own, known) for own, known in pairs if "sd" in known and "sd" in own)
    return [own["case"] for own, known in ranged if not (is_true(own, known) or doubts_ranges(own))]


def report(all_pairs: Pairs, controls: Pairs) -> str:
    """`controls` are the cases that are silently off, without their constraints."""
    rows, faults, off_anyway = [], [], silently_off(controls)
    for resting in (False, True):
        pairs = [pair for pair in all_pairs if pair[1]["resting"] == resting]
        unsolved = [own for own, known in pairs if own["loss"] > known["least"] + SOLVED]
        ranged = [(own, is_true(own, known)) for own, known in pairs if "sd" in known and "sd" in own]
        silent = silently_off(pairs)
        faults += [f"{own['case']}: not solved, and {own['stop']}" for own in unsolved]
        faults += [f"{name}: ranges off with no warning" for name in silent]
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
                sum(f"{name}/free" in off_anyway for name in silent),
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
        "Of those, also off without the constraints",
    )
    return "\n".join(
        [
            table(["The least loss is", "inside", "on a constraint"], zip(titles, *rows, strict=True)),
            "",
            *faults,
        ]
    )
