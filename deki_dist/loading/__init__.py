"""From files to a `Problem`. The problem file and PEST's control file each have a package here."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from deki_dist.errors import InputError
from deki_dist.loading.other_problems import disown_other_problems
from deki_dist.loading.problem_file.named_files import blaming
from deki_dist.loading.problem_file.project import load_problem_file
from deki_dist.problem.noise.settings import Noise
from deki_dist.problem.problem import Problem


def load_problem(
    path: str | os.PathLike[str],
    *,
    noise: Noise | None = None,
    coarse: str | os.PathLike[str] | None = None,
    coarse_command: str | None = None,
) -> Problem:
    """Read and validate a problem file, a folder's `problem.toml`, or a PEST control file. Nothing is run.

    `noise` gives a PEST project an estimated `sd` or `relative_sd`, a `correlation_time` or `outliers`.
    `coarse` gives it a coarse model, as a second control file or folder, and `coarse_command` as a second command.
    """
    return _loaded(path, noise, coarse, coarse_command, with_coarse=True)


def _loaded(
    path: str | os.PathLike[str],
    noise: Noise | None,
    coarse: str | os.PathLike[str] | None,
    coarse_command: str | None,
    *,
    with_coarse: bool,
) -> Problem:
    source = Path(path).expanduser().absolute()
    if source.is_dir():
        source /= "problem.toml"
    source = source.parent.resolve() / source.name
    if source.suffix.lower() == ".pst":
        from deki_dist.loading.pest import load_pest

        problem = load_pest(
            source, noise, None if coarse is None else Path(coarse).expanduser().resolve(), coarse_command
        )
    elif noise is not None:
        raise InputError(
            f"{source} is no PEST project, so it states its own noise. Set sd, relative_sd, correlation_time or "
            "outliers there, under [observations]."
        )
    elif coarse is not None or coarse_command is not None:
        raise InputError(
            f"{source} is no PEST project, so it names its own coarse model. Give it a [coarse] table."
        )
    else:
        with blaming(source):
            problem = load_problem_file(source, with_coarse=with_coarse)
        problem.loaded_from = "file"
    problem.source = source
    disown_other_problems(problem.simulator)
    disown_other_problems(problem.coarse)
    return problem


def loaded_again(
    path: str | os.PathLike[str], noise: Mapping[str, Any] | None, coarse: Mapping[str, str] | None = None
) -> Problem:
    """`noise` and `coarse` are the `loaded_noise` and the `loaded_coarse` that the problem had.

    If `coarse` is None, no coarse model is loaded, so it need not work any more.
    """
    told = coarse or {}
    folder = Path(path).parent / told["path"] if "path" in told else None
    return _loaded(
        path, Noise(**noise) if noise else None, folder, told.get("command"), with_coarse=coarse is not None
    )
