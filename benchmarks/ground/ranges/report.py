"""What the attempts show, and the cases that broke an invariant."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from benchmarks.markdown import table

Attempt = Mapping[str, Any]

#: An sd should be within the first factor of the closed form, and must be within the second.
CLOSE, FAR = 1.4, 2.0
#: Draws are good if no quantile is off by the first number of sd, and wrong if one is off by the second.
GOOD, WRONG = 0.6, 1.0
#: A case is left out if its two reference chains disagree by this many sd.
_UNSURE = 0.3


def factors(attempt: Attempt, kind: str) -> Any:
    """By what factor each sd is off, or NaN if it is empty."""
    with np.errstate(divide="ignore"):
        return np.exp(np.abs(np.log(attempt["ratios"][kind])))


def linear_faults(attempt: Attempt) -> list[str]:
    every = np.concatenate([factors(attempt, kind) for kind in attempt["ratios"]])
    found = {
        f"an sd beyond a factor of {FAR:g}": (every > FAR).any(),
        "an empty sd with no budget": attempt["budget"] is None and np.isnan(every).any(),
        "remedies that contradict each other": attempt["contradictions"],
    }
    return [fault for fault, broken in found.items() if broken]


def linear(attempts: Sequence[Attempt]) -> str:
    rows = []
    for kind, title in {"forecast": "Forecasts", "prior": "Their priors", "parameter": "Parameters"}.items():
        every = np.concatenate([factors(attempt, kind) for attempt in attempts])
        given = every[~np.isnan(every)]
        counts = (f"{count:,}" for count in (given.size, every.size - given.size))
        rows.append([title, *counts, f"{np.mean(given <= CLOSE):.1%}", f"{given.max():.2f}"])
    broken: dict[str, list[str]] = {}
    for attempt in attempts:
        for fault in linear_faults(attempt):
            broken.setdefault(fault, []).append(attempt["case"])
    headings = [
        f"Sds of {len(attempts)} problems",
        "Given",
        "Empty",
        f"Within a factor of {CLOSE}",
        "Worst factor",
    ]
    lines = [f"- {len(names)} have {fault}: {', '.join(names)}" for fault, names in broken.items()]
    return "\n".join([table(headings, rows), "", *lines])


def error(attempt: Attempt, reference: Attempt) -> float:
    """The worst quantile's, in sd. It is infinite if there is no range."""
    errors = np.abs(np.subtract(attempt["quantiles"], reference["quantiles"])) / reference["sd"]
    return float(np.where(np.isnan(errors), np.inf, errors).max())


def curved(attempts: Sequence[Attempt], references: Sequence[Attempt]) -> str:
    judged = [
        (attempt, error(attempt, reference))
        for attempt, reference in zip(attempts, references, strict=True)
        if reference["disagreement"] < _UNSURE
    ]
    classes = {
        f"within {GOOD} sd": [each for each, off in judged if off <= GOOD],
        f"{GOOD} to {WRONG:g} sd": [each for each, off in judged if GOOD < off <= WRONG],
        f"over {WRONG:g} sd": [each for each, off in judged if off > WRONG],
    }
    rows = [[title, len(own), sum(bool(each["warnings"]) for each in own)] for title, own in classes.items()]
    lists = {
        "are wrong with no warning": [each for each, off in judged if off > WRONG and not each["warnings"]],
        "have remedies that contradict each other": [each for each in attempts if each["contradictions"]],
    }
    return "\n".join(
        [
            table(["The worst quantile is off by", "Cases", "With a warning"], rows),
            "",
            f"The median case takes {np.median([each['runs'] for each in attempts]):,.0f} runs, "
            f"in {np.median([each['rounds'] for each in attempts]):,.0f} rounds. "
            f"{len(attempts) - len(judged)} are left out, since their reference is unsure.",
            *(
                f"- {len(own)} {what}: {', '.join(each['case'] for each in own)}"
                for what, own in lists.items()
                if own
            ),
        ]
    )
