"""What `deki check` says of a scenario. It is run once, at values that a calibration or a problem lends it."""

import copy
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from deki_dist.analysis.shared_outputs import SharedOutputs
from deki_dist.arrays import Array, Mask
from deki_dist.cli.check_run import ROWS, CheckRun, matching, values_of, workers_for
from deki_dist.cli.common import quoted
from deki_dist.cli.tables import table
from deki_dist.errors import InputError
from deki_dist.findings import counted
from deki_dist.loading import load_problem
from deki_dist.loading.scenario import fixed_in, load_scenario
from deki_dist.models.python_code.with_names import with_names
from deki_dist.problem.names import Numbered
from deki_dist.problem.priors.constraints.constraints import usual_start
from deki_dist.report.contents import load_result
from deki_dist.report.prediction import unheeded_sentence
from deki_dist.report.result import Result
from deki_dist.report.wording import leading
from deki_dist.runtime.options import Options
from deki_dist.runtime.pools.worker import Outcome, OutputSpec
from deki_dist.runtime.prediction import first_run
from deki_dist.runtime.prediction.background import changes_of, fixed_by, is_unchanged, unseen_effect
from deki_dist.runtime.prediction.binding import bind
from deki_dist.runtime.prediction.constrained import check_draws
from deki_dist.runtime.tables.rows import SetTable, problem_of
from deki_dist.runtime.tables.table_runs import worker_settings
from deki_dist.store.observed import Observed
from deki_dist.store.records import duration

_USUAL_DRAWS = 100


@dataclass(frozen=True)
class _Source:
    """Where the values come from that the scenario does not fix."""

    words: str
    names: Sequence[str]
    values: Array
    is_fixed: Mask
    observed: Observed
    result: Result | None = None


def scenario_paragraphs(
    file: Path, calibration: Path | None, new_parameters: Collection[str], *, twice: bool
) -> Iterator[str]:
    """The account, each part as soon as it is known. A failed run is a RunError."""
    scenario = load_scenario(file)
    options = Options(**worker_settings({}, scenario.defaults, "local", is_kept=False))
    further = f"deki check {quoted(file.absolute())} --calibration DIR"
    if (source := _source(file, calibration)) is None:
        yield (
            f"{file} has nothing to fit, so it was read as a scenario, and it is well formed. It was not run, and its "
            f"parameters' names were not checked, because no problem.toml lies beside it. For that, use: {further}"
        )
        return
    draws = source.result.draws if source.result else None
    points = np.vstack([source.values, *([draws.parameters] if draws else [])])
    names, sets = scenario.parameters(source.names, points, new_parameters)
    if source.result and draws:
        check_draws(source.result, scenario, SetTable(names, sets[1:]))
    one = SetTable(names, sets[:1])
    changes = changes_of(source.names, points[:1], names, one.sets)
    recipe, spec = bind(scenario, one, None, source.observed)
    yield _parameters(file, source, one, changes)
    yield from scenario.rescalings(calibration)
    yield from (f"Warning: {each}" for each in scenario.undrawn(source.names, source.values, source.is_fixed))

    simulator = copy.copy(with_names(recipe, one))
    simulator.timeout = simulator.timeout if options.timeout is None else options.timeout
    learning = spec is None
    check = CheckRun(
        first_run.FirstRun(simulator, recipe.fingerprint()) if learning else simulator, names, sets[0]
    )
    yield from check.command()
    with check.worker(
        OutputSpec.of(problem_of(one, spec or first_run.named_spec(Numbered("y", 1))))
    ) as worker:
        outcome = check.run(worker)
        yield from check.files(outcome.files)
        found, values = _read(outcome, spec, "The run")
        observed = Observed.of(problem_of(one, found))
        yield from matching(
            (*(scenario.wanted.notes if scenario.wanted else ()), *outcome.notes), "the wanted outputs"
        )
        yield from _outputs(source, observed, values, changes)
        if twice:
            outcome = check.run(worker)
            yield _repeatability(observed, values, _read(outcome, spec, "The second run")[1])
    workers, count = workers_for(options, simulator), len(draws) if draws else _USUAL_DRAWS
    total = check.set_up_seconds + outcome.seconds * math.ceil(count / workers)
    yield (
        f"One run took {outcome.seconds:.3g} s, after {check.set_up_seconds:.3g} s of set-up. Estimated total time "
        f"for {counted(count, 'draw')} on {counted(workers, 'worker')}: {duration(total)}."
    )
    if calibration is None:
        yield f"To run it at a calibration's estimate, use: {further}"
    elif not draws:
        folder = quoted(calibration.absolute())
        yield f"The calibration has no draws to predict with. Make some with: deki resume {folder} --draws 100"


def _source(file: Path, calibration: Path | None) -> _Source | None:
    if calibration is not None:
        result = load_result(calibration)
        words = f"the estimate of {calibration}"
        return _Source(
            words, result.names, result.parameters, fixed_by(result), result.outlook.observed, result
        )
    beside = file.expanduser().with_name("problem.toml")
    if not beside.is_file():
        return None
    try:
        problem = load_problem(beside)
    except InputError as error:
        error.add_note(
            f"That file was read for the values of {file}. To do without it, add --calibration DIR."
        )
        raise
    start = usual_start(problem.prior, problem.constraints)
    names, fixed = problem.prior.names, fixed_in(problem.prior)
    is_fixed = np.array([name in fixed for name in names])
    return _Source(f"the centre of the prior in {beside}", names, start, is_fixed, Observed.of(problem))


def _parameters(file: Path, source: _Source, one: SetTable, changes: dict[str, float]) -> str:
    before = dict(zip(source.names, source.values, strict=True))
    now = dict(zip(one.names, one.sets[0], strict=True))
    rows = [
        (
            name,
            f"{now[name]:.6g}",
            "" if name not in changes else f"{before[name]:.6g}" if name in before else "new",
        )
        for name in list(changes | now)[:ROWS]
    ]
    headings = ("parameter", "value", "in place of" * bool(changes))
    return (
        f"{file} is a valid scenario. It sets {len(changes):,} of {counted(len(now), 'parameter')}, and the rest are "
        f"at {source.words}.\n{table(headings, rows, len(now))}"
    )


def _read(outcome: Outcome, spec: OutputSpec | None, which: str) -> tuple[OutputSpec, Array]:
    """Without `spec`, the run has told what its outputs are."""
    values = values_of(outcome, which)
    return (spec, values) if spec else first_run.read_first_run(outcome.files[first_run.FILE])


def _outputs(source: _Source, observed: Observed, values: Array, changes: dict[str, float]) -> Iterator[str]:
    baseline = np.full(values.size, np.nan)
    if result := source.result:
        shared = SharedOutputs.of(source.observed, observed)
        baseline[shared.second[~shared.by_position]] = result.outputs[shared.first[~shared.by_position]]
    shown = leading(observed, np.arange(values.size), ROWS)
    rows = [
        (name, f"{values[row]:.6g}", "" if np.isnan(baseline[row]) else f"{baseline[row]:.6g}")
        for name, row in zip(observed.names_of(shown), shown, strict=True)
    ]
    headings = ("output", "simulated", "in the calibration" * any(row[2] for row in rows))
    yield f"It gave {counted(values.size, 'output')}:\n{table(headings, rows, values.size)}"
    names = observed.observation_names
    if result and changes and is_unchanged(source.observed, result.outputs[None], names, values[None]):
        yield f"Warning: {unheeded_sentence(next(iter(changes)))}"
    both = ~np.isnan(baseline)
    yield from unseen_effect(changes, source.names, baseline[None, both], values[None, both], values.size)


def _repeatability(observed: Observed, first: Array, second: Array) -> str:
    if first.shape != second.shape:
        return f"The simulator is not repeatable: a second run gave {counted(second.size, 'output')}."
    if not (changed := (first != second) & ~(np.isnan(first) & np.isnan(second))).any():
        return "The simulator is repeatable: a second run gave the same outputs."
    row = int(changed.argmax())
    return (
        f"The simulator is not repeatable: a second run changed {counted(int(changed.sum()), 'output')}, as "
        f"{observed.observation_names[row]!r} by {second[row] - first[row]:.3g}. If it draws "
        "random numbers, fix their seed."
    )
