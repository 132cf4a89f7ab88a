"""A scenario: the simulator that `predict` runs the draws through, with its outputs and any parameters of its own.

A whole problem is a scenario. So is a file that has only `[simulator]`, and perhaps observations that need no values
and parameters that are fixed.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.errors import InputError, suggestion
from deki_dist.findings import listed
from deki_dist.loading import load_problem
from deki_dist.loading.other_problems import disown_other_problems
from deki_dist.loading.problem_file.named_files import NamedFiles, blaming
from deki_dist.loading.problem_file.observations import read_wanted
from deki_dist.loading.problem_file.parameters import read_prior
from deki_dist.loading.problem_file.project import read_simulator
from deki_dist.loading.problem_file.schema import ScenarioFile, SimulatorSection, read_document
from deki_dist.problem.near_names import near_miss, numbers_in_name
from deki_dist.problem.priors.constraints.constraints import checked_texts
from deki_dist.problem.priors.prior import Gaussian, Prior
from deki_dist.problem.problem import Problem
from deki_dist.problem.simulator import Forward, Simulator
from deki_dist.processes.system import shell

_INDEX = re.compile(r"\[[\d,]+\]$")
#: With more pairs of new and old names than this, only those that hold the same numbers are compared.
_MOST_PAIRS = 10**5
#: A tie that gives the calibration's draws to within this share is the calibration's, written with fewer digits.
_SAME_TIE = 1e-5


@dataclass(frozen=True, kw_only=True)
class Scenario:
    simulator: Forward | Simulator
    #: A problem whose observations are the wanted outputs, if the scenario lists any.
    wanted: Problem | None = None
    #: The scenario's own parameters. Only their names count, their ties, and the values of those that are fixed.
    prior: Prior | None = None
    #: True if the simulator belongs to the problem `wanted`, and so knows its parameters and outputs already.
    is_whole: bool = False
    #: Its own constraints, as texts.
    constraints: tuple[str, ...] = ()
    defaults: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem) -> "Scenario":
        if problem.simulator is None:
            raise InputError("This problem has no simulator to predict with.")
        return cls(
            simulator=problem.simulator,
            wanted=problem,
            prior=problem.prior,
            is_whole=True,
            constraints=problem.constraints.texts if problem.constraints else (),
            defaults=problem.defaults,
        )

    def parameters(
        self, names: Sequence[str], draws: Array, meant: Collection[str] = ()
    ) -> tuple[Sequence[str], Array]:
        """The names that the simulator takes, and the draws in their order, with the scenario's fixed values and ties.

        The new names in `meant` are not taken for misspellings.
        """
        if not isinstance(meant, Collection) or not all(isinstance(name, str) for name in meant):
            raise InputError(f"new_parameters must be a list of names, but got {meant!r:.60}.")
        if (prior := self.prior) is None:
            return names, draws
        fixed, ties = fixed_in(prior), prior.ties()
        stated = fixed | ties
        places = {name: place for place, name in enumerate(names)}
        vouched, own = {meant} if isinstance(meant, str) else set(meant), set(prior.names)
        _refuse_misspellings(
            _stems(
                name for name in stated if name not in places and vouched.isdisjoint([name, *_stems([name])])
            ),
            _stems(name for name in names if name not in own),
            adds=len(fixed) == len(prior.names),
        )
        if len(fixed) == len(prior.names):
            taken = list(dict.fromkeys([*names, *fixed]))
            if added := taken[len(names) :]:
                note = "The scenario adds %d parameter(s) to the calibration's, as %r."
                logging.getLogger("deki_dist").info(note, len(added), added[0])
        else:
            taken = list(prior.names)
        if unknown := [name for name in taken if name not in stated and name not in places]:
            raise InputError(
                f"The scenario's parameter {unknown[0]!r} is not fixed, and the calibration has no draws of it. "
                f"Fix it, or mend its name. {suggestion(unknown[0], places)}"
            )
        values = draws[:, [places.get(name, 0) for name in taken]]
        values[:, [name in fixed for name in taken]] = [fixed[name] for name in taken if name in fixed]
        columns = {name: column for column, name in enumerate(taken)} if ties else {}
        for name, (parent, ratio) in ties.items():
            following = ratio * values[:, columns[parent]]
            if name not in places or not np.allclose(values[:, columns[name]], following, _SAME_TIE, 0):
                values[:, columns[name]] = following
        return taken, values

    def undrawn(self, names: Sequence[str], values: Array, is_fixed: Mask) -> list[str]:
        """The warning that parameters are free here which the calibration fixed at these values, if there are any."""
        if (prior := self.prior) is None or not is_fixed.any():
            return []
        free = set(prior.names) - fixed_in(prior).keys() - prior.ties().keys()
        held = [at for at in np.flatnonzero(is_fixed).tolist() if names[at] in free]
        kept = listed((f"{names[at]} = {values[at]:.6g}" for at in held), len(held))
        return [
            f"What the calibration fixed has no draws, so the scenario's prior for it is ignored, and every run has "
            f"{kept}. For another value, fix it in the scenario. For its uncertainty, calibrate with it free."
        ] * bool(held)

    def rescalings(self, calibration: Path | None) -> list[str]:
        """The sentence that a PEST scenario has another SCALE or OFFSET than the calibration in this folder."""
        if not (calibration and self.wanted and self.wanted.loaded_from == "pest"):
            return []
        from deki_dist.loading.pest.rescaling import rescaled

        found = rescaled(self.wanted, calibration)
        formulas = listed(found.values(), len(found))
        return [f"It has another SCALE or OFFSET, so the model gets {formulas}."] * bool(found)


def fixed_in(prior: Prior) -> dict[str, float]:
    low, high = (prior.to_user(np.full(prior.size, side)) for side in (-1.0, 1.0))
    return {name: value for name, value, other in zip(prior.names, low, high, strict=True) if value == other}


def _stems(names: Iterable[str]) -> list[str]:
    """The names, with an array's once and without its indices."""
    return list(dict.fromkeys(_INDEX.sub("", name) for name in names))


def _refuse_misspellings(new: list[str], unmentioned: list[str], *, adds: bool) -> None:
    """Such a value would be passed over, and the scenario would give the baseline.

    `adds`: the simulator gets the calibration's parameters too, so an array cannot change its shape.
    """
    by_numbers = defaultdict(list)
    for name in unmentioned if new else ():
        by_numbers[numbers_in_name(name)].append(name)
    for name in new:
        alike = by_numbers[numbers_in_name(name)]
        if name not in alike:
            old = near_miss(name, unmentioned if len(new) * len(unmentioned) <= _MOST_PAIRS else alike)
            fault = old and f"is new, and the calibration has {old!r}. To set that one, spell it so"
        else:
            fault = "does not have the shape that it has in the calibration. Give it that shape" * adds
        if fault:
            raise InputError(
                f"The scenario's parameter {name!r} {fault}. If it is meant as it is, add --new-parameter "
                f"{shell.quote(name)}, or in Python new_parameters=[{name!r}]."
            )


def is_only_a_scenario(path: Path) -> bool:
    """Whether a file has a simulator and nothing to fit. One that cannot be read is not known to be a scenario."""
    source = path.expanduser().absolute()
    if source.is_dir() or source.suffix.lower() == ".pst":
        return False
    try:
        document = read_document(source)
        if "simulator" not in document or not isinstance(
            parameters := document.get("parameters"), str | dict
        ):
            return "simulator" in document and "parameters" not in document
        prior = read_prior(NamedFiles(source.parent.resolve()), parameters)
    except InputError:
        return False
    return len(fixed_in(prior)) == len(prior.names)


def load_scenario(path: Path) -> Scenario:
    source = path.expanduser().absolute()
    if source.is_dir() or source.suffix.lower() == ".pst":
        return Scenario.of(load_problem(source))
    source = source.parent.resolve() / source.name
    with blaming(source):
        document = ScenarioFile.read(read_document(source), str(source))
        model, files = SimulatorSection.read(document.simulator, "[simulator]"), NamedFiles(source.parent)
        prior = None if document.parameters is None else read_prior(files, document.parameters)
        wanted = None
        if document.observations is not None:
            wanted = Problem(
                None, noise=1, prior=Gaussian([0], 1), **read_wanted(files, document.observations)
            )
        simulator = read_simulator(model, source.parent, untracked=[source, *files.paths])
    disown_other_problems(simulator)
    return Scenario(
        simulator=simulator,
        wanted=wanted,
        prior=prior,
        constraints=checked_texts(document.constraints),
        defaults=document.run,
    )
