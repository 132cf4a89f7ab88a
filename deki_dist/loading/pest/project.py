"""From a control file, and the files that it names, to a `Problem`."""

import contextlib
import gc
import glob
import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from deki_dist.arrays import Mask
from deki_dist.errors import InputError
from deki_dist.files.system.names import relative
from deki_dist.loading.pest.control.observations import ObservationData, read_observations
from deki_dist.loading.pest.control.parameters import ParameterData, read_parameters
from deki_dist.loading.pest.control.sections import ControlFile, read_control_file
from deki_dist.loading.pest.control.settings import Settings, read_settings
from deki_dist.loading.pest.exports.final_files import FinalFiles
from deki_dist.loading.pest.exports.result_files import ParFile, ReiFile
from deki_dist.loading.pest.learnt_noise import by_group, settings_of
from deki_dist.loading.pest.model.coarse import coarse_control
from deki_dist.loading.pest.model.command import PestCommand, read_commands
from deki_dist.loading.pest.model.model_files import input_files, output_files, read_pairs
from deki_dist.loading.pest.numbers import fortran_number
from deki_dist.loading.pest.problem import PestProblem
from deki_dist.loading.pest.regularisation import regularised
from deki_dist.problem.noise.settings import Noise
from deki_dist.problem.problem import Problem
from deki_dist.problem.scoring import Scoring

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
def load_pest(
    path: Path, noise: Noise | None = None, coarse_path: Path | None = None, coarse_command: str | None = None
) -> Problem:
    """Read and validate a PEST or PEST++ control file. Nothing is run."""
    given = Path(path).absolute()
    loaded_noise = None if noise is None else settings_of(noise)
    control = _base_project(first := read_control_file(given))
    path = control.path
    settings = read_settings(control)
    parameters = read_parameters(control, settings)
    observations = read_observations(control, settings, parameters)
    if first is not control:
        _note_edits(first, observations)
    coarse = None
    if coarse_path or coarse_command is not None:
        other = coarse_control(control, coarse_path, coarse_command)
        try:
            own = settings if other.path == path else read_settings(other)
            # It may ignore a parameter, and need not give what is not fitted.
            own = replace(own, match_names=False)
            coarse = _simulator(other, [given, path], own, parameters, observations, observations.weights > 0)
        except InputError as error:
            raise InputError(f"With the coarse model in {other.folder.path}: {error}") from None
    # This comes last, since the prior keeps the rounding of the templates that were read last.
    simulator = _simulator(control, [given], settings, parameters, observations)

    weights, prior = observations.weights, parameters.prior
    rei = ReiFile(path.stem, observations.names, observations.groups, observations.values, weights)
    sd = np.divide(1, weights, out=np.full(weights.size, np.inf), where=weights > 0)
    sd = np.where(np.isnan(observations.sd), sd, observations.sd)
    problem = PestProblem(
        simulator,
        observations.values,
        sd if noise is None else by_group(noise, sd, observations, settings),
        prior,
        fitted=weights > 0,
        inequality=observations.inequality(),
        observation_names=observations.names,
        groups=observations.groups,
        coarse=coarse,
        exports=[ParFile(path.stem, prior.names, parameters.scale, parameters.offset), rei],
    )
    problem.correlations, problem.weights = observations.correlations, weights
    problem.loaded_from, problem.loaded_noise = "pest", loaded_noise
    told = {"path": coarse_path and relative(coarse_path, given.parent), "command": coarse_command}
    problem.loaded_coarse = {key: value for key, value in told.items() if value} or None
    # Set here, since a forecast that has a weight is fitted too.
    problem.forecast = observations.forecasts(settings)
    if type(problem.scoring) is Scoring:
        problem.scoring = regularised(control, settings, problem)
    final = FinalFiles(problem, prior, rei, len(observations.index))
    problem.final_exports, problem.jacobian_export = (final,), final.replace_jacobian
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


def _simulator(
    control: ControlFile,
    others: list[Path],
    settings: Settings,
    parameters: ParameterData,
    observations: ObservationData,
    needed: Mask | None = None,
) -> PestCommand:
    """The model that this file describes. `others` are further control files of the project."""
    templates, instructions = read_pairs(control, settings)
    folder = control.folder
    commands = read_commands(control, [pair.target for pair in templates + instructions])
    templates, instructions = (
        [pair._replace(target=folder.from_root(pair.target)) for pair in pairs]
        for pairs in (templates, instructions)
    )

    def from_root(file: Path) -> str:
        return folder.from_root(relative(file, folder.path))

    return PestCommand(
        commands,
        observations.equations,
        folder,
        inputs=input_files(templates, settings, parameters, observations),
        outputs=output_files(instructions, settings, observations, needed),
        # What these say is fingerprinted, so a new comment or NOPTMAX does not stand in the way of a resume.
        untracked=[from_root(file) for file in (*others, control.path, *control.tables)],
        exclude=[f"./{glob.escape(from_root(file))}" for file in settings.bulky],
        timeout=settings.timeout,
    )


def _note_edits(assisted: ControlFile, base: ObservationData) -> None:
    """An SVD-assisted file has its own copy of the observations, which users go on editing."""
    edited = []
    for _, words in assisted.words("observation data"):
        if len(words) >= 3 and (row := base.index.get(words[0].lower())) is not None:
            with contextlib.suppress(ValueError):
                own = [fortran_number(word) for word in words[1:3]]
                edited += [words[0]] * (not np.allclose(own, [base.values[row], base.weights[row]], 1e-5, 0))
    if edited:
        log.warning(
            "%s: %d observation(s) have another value or weight than in the base project, as %r. Those of the base "
            "project are used, so edit them there.",
            assisted.path.name,
            len(edited),
            edited[0],
        )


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
