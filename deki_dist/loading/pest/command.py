"""The simulator of a PEST problem: its commands, and after their outputs the prior information."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.loading.pest.equations import Equations
from deki_dist.models.commands.command import Command
from deki_dist.models.commands.runner import CommandRunner
from deki_dist.problem.simulator import Outputs, ProblemLayout


class PestCommand(Command):
    """A `Command` whose problem ends in one observation for each of the `equations`."""

    def __init__(self, steps: Sequence[str], equations: Equations, **settings: Any) -> None:
        super().__init__(steps=steps, parameters_file=None, **settings)
        self.equations = equations

    def for_problem(self, problem: ProblemLayout) -> Command:
        bound = super().for_problem(problem)
        read = len(bound.names) - self.equations.values.size
        bound.names, bound.fitted = bound.names[:read], bound.fitted[:read]
        return bound

    def build(self) -> CommandRunner:
        return _Runner(self)

    def fingerprint(self) -> dict[str, str]:
        return super().fingerprint() | {"the prior information": self.equations.fingerprint()}


class _Runner(CommandRunner):
    def __init__(self, command: PestCommand) -> None:
        super().__init__(command)
        self._equations = command.equations

    def __call__(self, parameters: Array) -> Outputs:
        outputs = super().__call__(parameters)
        sides = self._equations(np.asarray(parameters, dtype=float))
        return replace(outputs, values=np.concatenate([outputs.values, sides]))
