"""From a control file, and the files that it names, to a `Problem`."""

import contextlib
import gc
import glob
import logging
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from deki_dist.errors import InputError
from deki_dist.loading.pest.command import PestCommand, read_commands
from deki_dist.loading.pest.final_files import FinalFiles
from deki_dist.loading.pest.model_files import input_files, output_files, read_pairs
from deki_dist.loading.pest.observations import read_observations
from deki_dist.loading.pest.parameters import read_parameters
from deki_dist.loading.pest.problem import PestProblem
from deki_dist.loading.pest.regularisation import regularised
from deki_dist.loading.pest.result_files import ParFile, ReiFile
from deki_dist.loading.pest.sections import ControlFile, read_control_file
from deki_dist.loading.pest.settings import read_settings
from deki_dist.problem.problem import Problem

log = logging.getLogger("deki_dist")


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Large projects make millions of small objects and no cycles; scanning them takes a third of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_collector_paused()
def load_pest(path: Path) -> Problem:
    """Read and validate a PEST or PEST++ control file. Nothing is run."""
    given = Path(path).absolute()
    control = _base_project(read_control_file(given))
    path = control.path
    settings = read_settings(control)
    parameters = read_parameters(control, settings)
    observations = read_observations(control, settings, parameters)
    templates, instructions = read_pairs(control, settings)
    folder = control.folder
    commands = read_commands(control, [pair.target for pair in templates + instructions])
    templates, instructions = (
        [pair._replace(target=folder.from_root(pair.target)) for pair in pairs]
        for pairs in (templates, instructions)
    )
    inputs = input_files(templates, settings, parameters, observations)
    outputs = output_files(instructions, settings, observations)
    simulator = PestCommand(
        commands,
        observations.equations,
        folder,
        inputs=inputs,
        outputs=outputs,
        # What these say is fingerprinted, so a new comment or NOPTMAX does not stand in the way of a resume.
        untracked=[
            folder.from_root(os.path.relpath(file, path.parent)) for file in (given, path, *control.tables)
        ],
        exclude=[
            f"./{glob.escape(folder.from_root(os.path.relpath(file, path.parent)))}"
            for file in settings.bulky
        ],
        timeout=settings.timeout,
    )

    weights, prior = observations.weights, parameters.prior
    rei = ReiFile(path.stem, observations.names, observations.groups, observations.values, weights)
    problem = PestProblem(
        simulator,
        observations.values,
        np.divide(1, weights, out=np.full(weights.size, np.inf), where=weights > 0),
        prior,
        fitted=weights > 0,
        inequality=observations.inequality(),
        observation_names=observations.names,
        groups=observations.groups,
        exports=[ParFile(path.stem, prior.names, parameters.scale, parameters.offset), rei],
    )
    problem.correlations = observations.correlations
    # Set here, since a forecast that has a weight is fitted too.
    problem.forecast = observations.forecasts(settings)
    problem.scoring = regularised(control, settings, problem)
    problem.final_exports = (FinalFiles(problem, prior, rei, len(observations.index)),)
    found = {
        "NPAR": len(prior.names),
        "NOBS": len(observations.index),
        "NPRIOR": observations.equations.values.size,
    }
    for name, count in found.items():
        if (stated := settings.counts.get(name, count)) != count:
            log.warning(
                "%s: %s is %d, but %d are listed. Those listed are used.", path.name, name, stated, count
            )
    settings.report(path)
    return problem


def _base_project(control: ControlFile) -> ControlFile:
    """An SVD-assisted file fits a few combinations of another file's parameters. That file is the real problem."""
    if "svd assist" not in control.sections:
        return control
    if not (lines := control.lines("svd assist")):
        raise InputError(f"{control.path}: '* svd assist' must begin with the name of the base control file.")
    name = lines[0].words()[0]
    try:
        path = control.folder.existing(name if name.lower().endswith(".pst") else f"{name}.pst", "")
    except InputError:
        raise control.error(
            lines[0].number,
            f"SVD-assist is replaced by a run of its base project, but {name[:200]!r} is missing. Put that control "
            "file beside this one.",
        ) from None
    base = read_control_file(path.parent.resolve() / path.name)
    if "svd assist" in base.sections:
        raise control.error(
            lines[0].number, f"the base project {path.name} is itself SVD-assisted. Name its base."
        )
    log.warning(
        "%s is SVD-assisted, so its base project %s is run instead, with all its parameters. The default method "
        "finds the combinations that matter by itself.",
        control.path.name,
        path.name,
    )
    return base
