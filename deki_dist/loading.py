"""From a problem file, or a PEST control file, to a `Problem`."""

import os
import re
from pathlib import Path
from typing import Any

from deki_dist.errors import InputError
from deki_dist.models.command import Command
from deki_dist.models.exchange import InputFile, OutputFile
from deki_dist.models.inputs import Template
from deki_dist.models.outputs import Output
from deki_dist.models.python import PythonSimulator, Reference
from deki_dist.problem.problem import Problem
from deki_dist.problem.schema import (
    OutputSection,
    ReportSection,
    SimulatorSection,
    TemplateSection,
    read_problem_file,
)
from deki_dist.problem.sections import Sections, blaming
from deki_dist.problem.simulator import Resources, Simulator

_RESOURCES = {"cores", "ranks", "gpus", "memory"}
_ONLY_FOR_COMMANDS = {"command", "steps", "outputs", "templates", "parameters_file", "link", "env"}


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Read and validate a problem file, a folder's `problem.toml`, or a PEST control file. Nothing is run."""
    source = Path(path).expanduser().absolute()
    if source.is_dir():
        source /= "problem.toml"
    source = source.parent.resolve() / source.name
    if source.suffix.lower() == ".pst":
        from deki_dist.pest import load_pest

        problem = load_pest(source)
    else:
        with blaming(source):
            problem = _from_toml(source)
    problem.source = source
    return problem


def _from_toml(source: Path) -> Problem:
    document = read_problem_file(source)
    model = SimulatorSection.read(document.simulator, "[simulator]")
    report = ReportSection.read(document.report, "[report]")
    sections = Sections(source.parent)
    prior = sections.prior(document.parameters)
    data = sections.observations(document.observations)
    truth = None if report.truth is None else sections.truth(report.truth, prior)
    fields = {title: Reference(source.parent, target).checked() for title, target in report.fields.items()}
    simulator = _simulator(model, source.parent, untracked=[source, *sections.files])
    problem = Problem(simulator, prior=prior, truth=truth, fields=fields, **data)
    problem.defaults = document.run
    return problem


def _simulator(section: SimulatorSection, home: Path, untracked: list[Path]) -> Simulator:
    """The simulator's own paths are relative to its folder, which is the problem file's unless it says so."""
    folder = (home / section.folder.replace("\\", "/")).resolve()
    given = section.model_fields_set
    resources = Resources(
        cores=section.cores, ranks=section.ranks, gpus=section.gpus, memory=_bytes(section.memory)
    )
    common: dict[str, Any] = {
        "exclude": [section.exclude] if isinstance(section.exclude, str) else section.exclude,
        "untracked": [os.path.relpath(path, folder) for path in untracked],
        "timeout": section.timeout,
        "resources": resources if given & _RESOURCES else None,
    }
    if section.python is not None:
        if extra := sorted(given & _ONLY_FOR_COMMANDS):
            raise InputError(f"[simulator] has python, so it cannot have {extra[0]}, which is for commands.")
        return PythonSimulator(folder, section.python, **common)
    if section.command is None and section.steps is None:
        raise InputError('[simulator] needs command = "...", steps = [...] or python = "model.py:forward".')
    outputs = ["outputs.json"] if section.outputs is None else section.outputs
    return Command(
        section.command,
        steps=section.steps,
        folder=folder,
        inputs=[_template(entry, folder) for entry in section.templates],
        outputs=[_output(entry, folder) for entry in ([outputs] if isinstance(outputs, str) else outputs)],
        parameters_file=section.parameters_file or None,
        link=section.link,
        env={name: str(value) for name, value in section.env.items()},
        **common,
    )


def _template(given: str | dict[str, Any], folder: Path) -> InputFile:
    from deki_dist.pest import is_template, template_file

    entry = {"template": given, "file": given} if isinstance(given, str) else given
    section = TemplateSection.read(entry, "an entry of templates")
    template = folder / section.template.replace("\\", "/")
    return (template_file if is_template(template) else Template)(template, section.file)


def _output(given: str | dict[str, Any], folder: Path) -> OutputFile:
    section = OutputSection.read({"file": given} if isinstance(given, str) else given, "an entry of outputs")
    if section.instructions is None:
        reader = None if section.reader is None else Reference(folder, section.reader).checked()
        options = section.model_dump(include={"column", "names", "skip", "after", "before"})
        return Output(section.file, reader=reader, **options)
    from deki_dist.pest import instruction_file

    if extra := sorted(section.model_fields_set - {"file", "instructions"}):
        raise InputError(f"The output {section.file} has instructions, so it cannot have {extra[0]}.")
    return instruction_file(folder / section.instructions.replace("\\", "/"), Output(section.file).path)


def _bytes(memory: str | None) -> float | None:
    if memory is None:
        return None
    if not (size := re.fullmatch(r"\s*(\d+(?:\.\d*)?)\s*([kmgt])(i?)b?\s*", memory.lower())):
        raise InputError(f'memory must be a size with its unit, as "4 GB" or "512 MiB", but is {memory!r}.')
    return float(size[1]) * (1024 if size[3] else 1000) ** ("kmgt".index(size[2]) + 1)
