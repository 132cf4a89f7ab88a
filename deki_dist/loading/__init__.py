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


def load_problem(path: str | os.PathLike[str], *, noise: Noise | None = None) -> Problem:
    """Read and validate a problem file, a folder's `problem.toml`, or a PEST control file. Nothing is run.

    `noise` gives a PEST project an estimated `sd` or `relative_sd`, a `correlation_time` or `outliers`.
    """
    source = Path(path).expanduser().absolute()
    if source.is_dir():
        source /= "problem.toml"
    source = source.parent.resolve() / source.name
    if source.suffix.lower() == ".pst":
        from deki_dist.loading.pest import load_pest

        problem = load_pest(source, noise)
    elif noise is not None:
        raise InputError(
            f"{source} is no PEST project, so it states its own noise. Set sd, relative_sd, correlation_time or "
            "outliers there, under [observations]."
        )
    else:
        with blaming(source):
            problem = load_problem_file(source)
        problem.loaded_from = "file"
    problem.source = source
    disown_other_problems(problem.simulator)
    return problem


def loaded_again(path: str | os.PathLike[str], noise: Mapping[str, Any] | None) -> Problem:
    """`noise` is the `loaded_noise` that the problem had."""
    return load_problem(path, noise=Noise(**noise) if noise else None)
