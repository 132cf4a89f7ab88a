"""From a control file, and the files that it names, to a `Problem`."""

import contextlib
import gc
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from deki_dist.errors import InputError
from deki_dist.loading.pest.command import PestCommand
from deki_dist.loading.pest.model_files import input_files, output_files, read_pairs
from deki_dist.loading.pest.observations import read_observations
from deki_dist.loading.pest.parameters import read_parameters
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
    path = Path(path).absolute()
    control = read_control_file(path)
    settings = read_settings(control)
    parameters = read_parameters(control, settings)
    observations = read_observations(control, settings, parameters)
    templates, instructions = read_pairs(control, settings)
    inputs = input_files(templates, settings, parameters, observations)
    outputs = output_files(instructions, settings, observations)
    simulator = PestCommand(
        _commands(control),
        observations.equations,
        folder=path.parent,
        inputs=inputs,
        outputs=outputs,
        # What these say is fingerprinted, so a new comment or NOPTMAX does not stand in the way of a resume.
        untracked=[path, *control.tables],
        timeout=settings.timeout,
    )

    weights, prior = observations.weights, parameters.prior
    problem = Problem(
        simulator,
        observations.values,
        np.divide(1, weights, out=np.full(weights.size, np.inf), where=weights > 0),
        prior,
        fitted=weights > 0,
        inequality=observations.inequality(),
        observation_names=observations.names,
        exports=[
            ParFile(path.stem, prior.names, parameters.scale, parameters.offset),
            ReiFile(path.stem, observations.names, observations.groups, observations.values, weights),
        ],
    )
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


def _commands(control: ControlFile) -> list[str]:
    if not (lines := control.lines("model command line")):
        raise InputError(f"{control.path} has no command. Give it under '* model command line'.")
    return [control.folder.command(line.text, control.place(line.number)) for line in lines]
