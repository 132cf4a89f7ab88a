"""The model's input and output files, checked against the parameters and observations of the control file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from deki_dist.arrays import Mask
from deki_dist.errors import InputError, suggestion
from deki_dist.loading.pest.control.external import read_external
from deki_dist.loading.pest.control.observations import ObservationData
from deki_dist.loading.pest.control.parameters import ParameterData
from deki_dist.loading.pest.control.rows import Layout, Rows
from deki_dist.loading.pest.control.sections import ControlFile
from deki_dist.loading.pest.control.settings import Settings
from deki_dist.loading.pest.model.exchange import InstructionFile, TemplateFile, plan_writing
from deki_dist.loading.pest.model.instructions import Instructions
from deki_dist.loading.pest.model.template import Template, is_template

_COLUMNS = ("pest_file", "model_file")


class Pair(NamedTuple):
    """A template or instruction file, the model's file that goes with it, and where they are named."""

    source: Path
    target: str
    place: str


def read_pairs(control: ControlFile, settings: Settings) -> tuple[list[Pair], list[Pair]]:
    """The templates and the instruction files."""
    inputs, outputs, both = (_pairs(control, f"model {side}") for side in ("input", "output", "input/output"))
    count = settings.counts.get("NTPLFLE", 0)
    if count < 0 or count + settings.counts.get("NINSFLE", 0) != len(both):
        both.sort(key=lambda pair: not is_template(pair.source))
        count = sum(is_template(pair.source) for pair in both)
    inputs, outputs = inputs + both[:count], outputs + both[count:]
    for pairs, kind, side in ((inputs, "template", "input"), (outputs, "instruction", "output")):
        if not pairs:
            raise InputError(f"{control.path} names no {kind} file. List them under '* model {side}'.")

    written: set[str] = set()
    for pair in inputs:
        if pair.target.lower() in written:
            raise InputError(f"{pair.place}: {pair.target} is already written from another template.")
        written.add(pair.target.lower())
    return inputs, outputs


def _pairs(control: ControlFile, section: str) -> list[Pair]:
    layout, rows = Layout(section, _COLUMNS, 2, _COLUMNS), Rows()
    rows.extend_classic(control, layout, control.words(section))
    read_external(control, layout, rows)
    pairs = []
    for row, (source, target) in enumerate(zip(*map(rows.texts, _COLUMNS), strict=True)):
        place = rows.place(row)
        pairs.append(
            Pair(control.folder.existing(source, place), control.folder.model_file(target, place), place)
        )
    return pairs


def input_files(
    pairs: list[Pair], settings: Settings, parameters: ParameterData, observations: ObservationData
) -> list[TemplateFile]:
    prior, templates = parameters.prior, [Template(pair.source) for pair in pairs]
    writing = plan_writing(
        templates,
        prior,
        parameters.scale,
        parameters.offset,
        exponents=settings.exponents,
        zero_padding=settings.zero_padding,
    )
    prior.rounding = writing.steps
    if settings.match_names:
        felt = np.array(writing.widths) > 0
        felt[observations.equations.parameter] = True
        felt[prior.parents[felt[prior.tied]]] = True
        idle = np.zeros_like(felt)
        idle[prior.adjustable] = ~felt[prior.adjustable]
        parameters.rows.refuse(
            idle, prior.names, "stands in no template. Give it a field, or mark it as fixed."
        )
    files = [
        TemplateFile(template, pair.target, writing) for template, pair in zip(templates, pairs, strict=True)
    ]
    for file in files:
        file.check(prior.start)
    return files


def output_files(
    pairs: list[Pair], settings: Settings, observations: ObservationData, needed: Mask | None = None
) -> list[InstructionFile]:
    """By default, all observations are `needed`."""
    files = []
    readers: dict[str, Instructions] = {}
    for pair in pairs:
        instructions = Instructions(pair.source)
        for name, line in instructions.lines.items():
            if name not in observations.index:
                if not settings.match_names:
                    continue
                fault = f"is not an observation. {suggestion(name[:200], observations.index)}"
            elif (other := readers.setdefault(name, instructions)) is not instructions:
                fault = f"is already read in {other.path.name}, line {other.lines[name]}."
            else:
                continue
            raise InputError(f"{pair.source}, line {line}: {name[:200]!r} {fault}")
        files.append(InstructionFile(instructions, pair.target, settings.separators, matched=True))
    unread = [
        name not in readers and (needed is None or needed[row]) for name, row in observations.index.items()
    ]
    observations.rows.refuse(
        unread, observations.names, "is read by no instruction file. Add it to one, or remove it."
    )
    return files
