"""From a problem file, and the files that it names, to a `Problem`."""

import re
from pathlib import Path
from typing import Any

from deki_dist.errors import InputError
from deki_dist.files.system.names import relative
from deki_dist.loading.problem_file.named_files import NamedFiles
from deki_dist.loading.problem_file.observations import read_observations
from deki_dist.loading.problem_file.parameters import read_prior, read_truth
from deki_dist.loading.problem_file.schema import (
    OutputSection,
    ReportSection,
    SimulatorSection,
    TemplateSection,
    read_problem_file,
)
from deki_dist.models.commands.command import Command
from deki_dist.models.commands.inputs import Template
from deki_dist.models.exchange import InputFile, OutputFile
from deki_dist.models.python_code.python_simulator import PythonSimulator
from deki_dist.models.python_code.reference import Reference
from deki_dist.models.readers.output_file import Output
from deki_dist.problem.problem import Problem
from deki_dist.problem.simulator import Resources, Simulator

_RESOURCES = {"cores", "ranks", "gpus", "memory"}
_ONLY_FOR_COMMANDS = {"command", "steps", "outputs", "templates", "parameters_file", "link", "env"}


def load_problem_file(source: Path, *, with_coarse: bool = True) -> Problem:
    document = read_problem_file(source)
    model = SimulatorSection.read(document.simulator, "[simulator]")
    report = ReportSection.read(document.report, "[report]")
    files = NamedFiles(source.parent)
    prior = read_prior(files, document.parameters)
    data = read_observations(files, document.observations)
    truth = None if report.truth is None else read_truth(files, report.truth, prior)
    fields = {title: Reference(source.parent, target).checked() for title, target in report.fields.items()}
    simulator = read_simulator(model, source.parent, untracked=[source, *files.paths])
    coarse = None
    if with_coarse and document.coarse is not None:
        section = SimulatorSection.read(document.coarse, "[coarse]")
        coarse = read_simulator(section, source.parent, [source, *files.paths], "[coarse]")
    problem = Problem(
        simulator,
        prior=prior,
        constraints=document.constraints,
        coarse=coarse,
        truth=truth,
        fields=fields,
        **data,
    )
    problem.defaults = document.run
    return problem


def read_simulator(
    section: SimulatorSection, home: Path, untracked: list[Path], title: str = "[simulator]"
) -> Simulator:
    """The simulator's own paths are relative to its folder, which is the problem file's unless it says so."""
    folder = (home / section.folder.replace("\\", "/")).resolve()
    given = section.model_fields_set
    resources = Resources(
        cores=section.cores, ranks=section.ranks, gpus=section.gpus, memory=_bytes(section.memory)
    )
    common: dict[str, Any] = {
        "exclude": [section.exclude] if isinstance(section.exclude, str) else section.exclude,
        "untracked": [relative(path, folder) for path in untracked],
        "timeout": section.timeout,
        "resources": resources if given & _RESOURCES else None,
    }
    if section.python is not None:
        if extra := sorted(given & _ONLY_FOR_COMMANDS):
            raise InputError(f"{title} has python, so it cannot have {extra[0]}, which is for commands.")
        return PythonSimulator(folder, section.python, **common)
    if section.command is None and section.steps is None:
        raise InputError(f'{title} needs command = "...", steps = [...] or python = "model.py:forward".')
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
    from deki_dist.loading.pest import is_template, template_file

    entry = {"template": given, "file": given} if isinstance(given, str) else given
    section = TemplateSection.read(entry, "an entry of templates")
    template = folder / section.template.replace("\\", "/")
    return (template_file if is_template(template) else Template)(template, section.file)


def _output(given: str | dict[str, Any], folder: Path) -> OutputFile:
    section = OutputSection.read({"file": given} if isinstance(given, str) else given, "an entry of outputs")
    if section.instructions is None:
        reader = None if section.reader is None else Reference(folder, section.reader).checked()
        options = section.model_dump(exclude={"file", "reader", "instructions"})
        return Output(section.file, reader=reader, **options)
    from deki_dist.loading.pest import instruction_file

    if extra := sorted(section.model_fields_set - {"file", "instructions"}):
        raise InputError(f"The output {section.file} has instructions, so it cannot have {extra[0]}.")
    return instruction_file(folder / section.instructions.replace("\\", "/"), Output(section.file).path)


def _bytes(memory: str | None) -> float | None:
    if memory is None:
        return None
    if not (size := re.fullmatch(r"\s*(\d+(?:\.\d*)?)\s*([kmgt])(i?)b?\s*", memory.lower())):
        raise InputError(f'memory must be a size with its unit, as "4 GB" or "512 MiB", but is {memory!r}.')
    return float(size[1]) * (1024 if size[3] else 1000) ** ("kmgt".index(size[2]) + 1)
