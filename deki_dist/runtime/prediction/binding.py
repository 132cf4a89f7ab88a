"""Telling a scenario's simulator its parameters and its outputs."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

from deki_dist.checks import whole_number
from deki_dist.errors import InputError
from deki_dist.loading.scenario import Scenario
from deki_dist.models.python_code.python_simulator import PythonSimulator
from deki_dist.problem.by_name import Layout, checked_function
from deki_dist.problem.names import Numbered
from deki_dist.problem.simulator import Simulator
from deki_dist.runtime.entry.sizes import check_prediction_fits
from deki_dist.runtime.pools.worker import OutputSpec, as_simulator
from deki_dist.runtime.prediction import first_run
from deki_dist.runtime.tables.rows import SetTable, problem_of
from deki_dist.store.observed import Observed


def bind(
    scenario: Scenario, table: SetTable, outputs: Any, calibrated: Observed
) -> tuple[Simulator, OutputSpec | None]:
    """The simulator once it knows its parameters and outputs, and those outputs if no run is needed to learn them."""
    given = scenario.simulator
    simulator = as_simulator(
        given if isinstance(given, Simulator) else checked_function(given, Layout(table), "simulator")
    )
    if scenario.wanted is not None:
        if outputs is not None:
            raise InputError("The scenario lists its own outputs, so leave out the argument outputs.")
        spec = _spec_of(Observed.of(scenario.wanted))
    elif outputs is not None:
        spec = _wanted(outputs, table)
    else:
        spec = _spec_of(calibrated)
    bound = simulator if scenario.is_whole else simulator.for_problem(problem_of(table, spec))
    is_told = bound.learns_outputs if isinstance(bound, PythonSimulator) else bound is not simulator
    is_open = scenario.wanted is None and outputs is None and not is_told
    if not is_open:
        check_fits(table, len(spec.names))
    return bound, None if is_open else spec


def check_fits(table: SetTable, outputs: int) -> None:
    check_prediction_fits(len(table.sets), len(table.names), outputs)


def _spec_of(observed: Observed) -> OutputSpec:
    return OutputSpec(observed.observation_names, observed.needed, observed.schedule())


def _wanted(outputs: Any, table: SetTable) -> OutputSpec:
    if isinstance(outputs, Integral):
        whole_number("outputs", outputs, 1)
        check_fits(table, int(outputs))
        return first_run.named_spec(Numbered("y", int(outputs)))
    if isinstance(outputs, list | tuple) and outputs:
        return first_run.named_spec(outputs)
    if hasattr(outputs, "iloc") or isinstance(outputs, Mapping):
        return first_run.spec_like(outputs)
    raise InputError(
        f"outputs must be a number, a list of names or a pandas object, but got {outputs!r:.60}."
    )
