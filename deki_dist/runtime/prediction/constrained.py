"""A prediction's draws are given, so those that would break a constraint can only be refused."""

from collections.abc import Sequence

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.loading.scenario import Scenario
from deki_dist.problem.priors.constraints.inequalities import Inequalities
from deki_dist.problem.priors.constraints.parser import quoted
from deki_dist.report.result import Result
from deki_dist.runtime.tables.rows import SetTable


def check_draws(result: Result, scenario: Scenario, table: SetTable) -> None:
    """The scenario's fixed values must keep to the calibration's constraints, and all draws to its own."""
    if (draws := result.draws) and draws.constraints:
        changed, places = draws.parameters.copy(), {name: at for at, name in enumerate(table.names)}
        shared = [at for at, name in enumerate(result.names) if name in places]
        changed[:, shared] = table.sets[:, [places[result.names[at]] for at in shared]]
        _check(draws.constraints, result.names, changed, "Change the values that the scenario fixes.")
    if scenario.constraints:
        _check(scenario.constraints, table.names, table.sets, "Calibrate with that constraint too.")


def _check(texts: Sequence[str], names: Sequence[str], draws: Array, remedy: str) -> None:
    same = np.flatnonzero((draws == draws[0]).all(axis=0)).tolist()
    inequalities = Inequalities.of(texts, names, {at: float(draws[0, at]) for at in same})
    if (counts := inequalities.broken(draws).sum(axis=0)).any():
        raise InputError(
            f"In this scenario, {counts.max():,} of the {len(draws):,} draws would break the constraint "
            f"{quoted(inequalities.texts[counts.argmax()])}. {remedy}"
        )
