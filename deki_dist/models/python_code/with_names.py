"""Python code from the user's own program, together with the names of its parameters."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

from deki_dist.arrays import Array
from deki_dist.models.folder_simulator import FolderSimulator
from deki_dist.problem.by_name import Layout, checked_function, taking_array
from deki_dist.problem.priors.prior import Prior
from deki_dist.problem.simulator import Forward, Simulator


def with_names(simulator: Forward | Simulator, prior: Prior) -> Simulator:
    """A simulator whose `build` gives a function of the array. A folder's simulator has its names from its problem."""
    return simulator if isinstance(simulator, FolderSimulator) else _WithNames(simulator, Layout(prior))


class _WithNames(Simulator):
    """It stands in for the user's object, which need not allow new attributes and is not copied without need."""

    def __init__(self, inner: Forward | Simulator, layout: Layout) -> None:
        self._inner, self._layout = inner, layout
        if isinstance(inner, Simulator):
            self.resources, self.folder = inner.resources, inner.folder
            self.timeout, self.enforces_timeout = inner.timeout, inner.enforces_timeout

    def files(self) -> list[Path]:
        return self._inner.files() if isinstance(self._inner, Simulator) else []

    def build(self) -> Forward:
        if not isinstance(inner := self._inner, Simulator):
            return taking_array(inner, self._layout, "simulator")
        for setting in ("folder", "timeout"):
            if getattr(inner, setting) != getattr(self, setting):
                inner = copy.copy(inner)
                setattr(inner, setting, getattr(self, setting))
        built, who = inner.build(), f"What {type(inner).__name__}.build() returns"
        forward = taking_array(checked_function(built, self._layout, who), self._layout, who)
        return _Closable(forward, getattr(built, "close", None))


class _Closable:
    def __init__(self, forward: Forward, close: Callable[[], object] | None) -> None:
        self._forward, self.close = forward, close

    def __call__(self, parameters: Array) -> Any:
        return self._forward(parameters)
