"""What the attempts show: shares solved, data profiles, costs pair by pair, and broken invariants."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from benchmarks.ground.attempts import Attempt
from benchmarks.ground.cases import WALLS, twin_of
from benchmarks.markdown import table

#: A case is solved if the estimate's true loss is at most this far above the least.
NEAR = 1.0
#: Noise matters if it blurs the loss by more than the default tolerance.
MATTERS = 0.1
#: The budgets of the data profile, in runs over unknowns plus one.
_BUDGETS = (3, 5, 10, 20, 50, 100)

Attempts = Mapping[str, Attempt]


def flaw_of(attempt: Attempt) -> str:
    return attempt.case.split("/")[1]


def is_solved(attempt: Attempt) -> bool:
    return attempt.final <= attempt.least + NEAR


def runs_to_near(attempt: Attempt) -> float:
    if not is_solved(attempt):
        return np.inf
    return next((runs for runs, loss in attempt.progress if loss <= attempt.least + NEAR), attempt.runs)


def faults(attempt: Attempt) -> list[str]:
    """The invariants that one of our attempts broke."""
    flaw = flaw_of(attempt)
    found = {
        "returned a worse point than one that it ran": attempt.returned
        > attempt.least_run * (1 + 1e-9) + 1e-6,
        "blamed a smooth model": flaw in ("smooth", "random_failures") and attempt.blamed,
        "did not name noise that matters": attempt.blur > MATTERS and "noise" not in attempt.blamed,
    }
    return [fault for fault, broken in found.items() if broken]


def _groups(attempts: Attempts) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name, attempt in attempts.items():
        groups[flaw_of(attempt)].append(name)
    return groups


def profiles(solvers: Mapping[str, Attempts]) -> str:
    """The share solved within each budget, and how the attempts ended."""
    rows = []
    for flaw, names in _groups(next(iter(solvers.values()))).items():
        for solver, attempts in solvers.items():
            if own := [attempts[name] for name in names if name in attempts]:
                costs = np.array([runs_to_near(each) / (each.unknowns + 1) for each in own])
                shares = (f"{np.mean(costs <= budget):.0%}" for budget in _BUDGETS[:-1])
                ends = (sum(each.verdict == end for each in own) for end in ("converged", "stalled"))
                rows.append([flaw, solver, *shares, f"{sum(map(is_solved, own))} of {len(own)}", *ends])
    budgets = (f"{budget} (n + 1)" for budget in _BUDGETS[:-1])
    return table(["Cases", "Solver", *budgets, "Solved", "Converged", "Stalled"], rows)


def _with_interval(values: Sequence[float]) -> tuple[float, float, float]:
    """The mean and its 95% interval."""
    mean, error = float(np.mean(values)), 1.96 * float(np.std(values)) / np.sqrt(len(values))
    return mean, mean - error, mean + error


def _ratio(pairs: Sequence[tuple[float, float]]) -> str:
    if not pairs:
        return "–"
    return "{:.2f} ({:.2f} to {:.2f})".format(*np.exp(_with_interval([np.log(a / b) for a, b in pairs])))


def comparisons(solvers: Mapping[str, Attempts]) -> str:
    """The first solver against each other one. Costs are geometric means over the cases that both solved."""
    (_, ours), *others = solvers.items()
    rows = []
    for flaw, names in _groups(ours).items():
        for solver, theirs in others:
            if pairs := [(ours[name], theirs[name]) for name in names if name in theirs]:
                more = len(pairs) * np.array(_with_interval([is_solved(a) - is_solved(b) for a, b in pairs]))
                both = [pair for pair in pairs if all(map(is_solved, pair))]
                near = _ratio([(runs_to_near(a), runs_to_near(b)) for a, b in both])
                stop = _ratio([(a.runs, b.runs) for a, b in both])
                rows.append([flaw, solver, "{:+.0f} ({:+.0f} to {:+.0f})".format(*more), near, stop])
    return table(["Cases", "Against", "More solved", "Runs to get there", "Runs until the stop"], rows)


def invariants(attempts: Attempts) -> str:
    broken = defaultdict(list)
    for name, attempt in attempts.items():
        for fault in faults(attempt):
            broken[fault].append(name)
    noisy = sum(attempt.blur > MATTERS for attempt in attempts.values())
    lines = [f"- {len(names)} {fault}: {', '.join(names)}" for fault, names in broken.items()]
    # Where the smooth twin ends in another minimum, it is not the wall that is in the way.
    twins = {name: attempts.get(twin_of(name)) for name, each in attempts.items() if flaw_of(each) in WALLS}
    walled = [name for name, twin in twins.items() if twin and is_solved(twin)]
    missed = [name for name in walled if not is_solved(attempts[name])]
    lines.append(
        f"- {len(missed)} of {len(walled)} unsolved at a wall, though solved without it: {', '.join(missed)}"
    )
    return "\n".join([f"{len(attempts):,} cases, {noisy} with noise that matters.", *lines])
