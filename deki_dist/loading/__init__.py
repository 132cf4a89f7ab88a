"""From files to a `Problem`. The problem file and PEST's control file each have a package here."""

import os
from pathlib import Path

from deki_dist.loading.problem_file.named_files import blaming
from deki_dist.loading.problem_file.project import load_problem_file
from deki_dist.problem.problem import Problem


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Read and validate a problem file, a folder's `problem.toml`, or a PEST control file. Nothing is run."""
    source = Path(path).expanduser().absolute()
    if source.is_dir():
        source /= "problem.toml"
    source = source.parent.resolve() / source.name
    if source.suffix.lower() == ".pst":
        from deki_dist.loading.pest import load_pest

        problem = load_pest(source)
    else:
        with blaming(source):
            problem = load_problem_file(source)
    problem.source = source
    return problem
