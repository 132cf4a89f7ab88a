"""A function or class in a Python file as a simulator."""

import copy
import inspect
import types
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from deki_dist.arrays import Array, digest
from deki_dist.errors import InputError
from deki_dist.models.folder_simulator import FolderSimulator
from deki_dist.models.model_folder import ModelFolder
from deki_dist.models.python_code.reference import Reference, Workspace
from deki_dist.problem.by_name import Layout, checked_function, taking_array
from deki_dist.problem.simulator import Forward, ProblemLayout, Resources, Simulator


class PythonSimulator(FolderSimulator):
    """A function, a class that each worker makes once, or a `Simulator`, from a file in the model's folder."""

    _layout: Layout | None = None

    def __init__(
        self,
        folder: Path,
        target: str,
        *,
        exclude: Sequence[str] = (),
        untracked: Sequence[str] = (),
        timeout: float | None = None,
        resources: Resources | None = None,
    ) -> None:
        self.folder = folder
        self._listing = ModelFolder(folder, exclude=exclude, untracked=untracked)
        self._reference = Reference(folder, target)
        self._problem: ProblemLayout | None = None
        _, found = self._reference.load()
        inner = found if isinstance(found, Simulator) else None
        if inner is None:
            _check_signature(self._reference, found)
        declared = inner or (found if inspect.isclass(found) and issubclass(found, Simulator) else Simulator)
        self.resources = resources or declared.resources
        self.timeout = timeout or declared.timeout
        self.enforces_timeout = declared.enforces_timeout
        self._needs_problem = type(inner).for_problem is not Simulator.for_problem if inner else False
        self._declared_fingerprint = inner.fingerprint() if inner else {}

    def for_problem(self, problem: ProblemLayout) -> Simulator:
        bound, found = copy.copy(self), self._reference.load()[1]
        bound._layout = Layout(problem.prior)
        if self._needs_problem:
            found.for_problem(problem)  # to refuse wrong names now
            bound._problem = problem
        elif (function := _known_function(found)) is not None:
            checked_function(function, bound._layout, str(self._reference))
        return bound

    @property
    def learns_outputs(self) -> bool:
        """Whether the code is told by its problem which outputs to give."""
        return self._needs_problem

    def build(self) -> Forward:
        workspace, found = self._reference.moved_to(self.folder).load()
        with workspace:
            is_ours = inspect.isclass(found) or isinstance(found, Simulator)
            forward: Any = found() if inspect.isclass(found) else found
            if isinstance(forward, Simulator):
                recipe = forward.for_problem(self._problem) if self._problem else forward
                if self.enforces_timeout:
                    recipe.timeout = self.timeout
                forward = recipe.build()
        self.check_unchanged(workspace.sources())  # not its data, which the code may itself rewrite
        close = getattr(forward, "close", None) if is_ours else None
        if self._layout:
            who = str(self._reference)
            if _known_function(found) is None:
                forward = checked_function(forward, self._layout, who := f"What {who} builds")
            forward = taking_array(forward, self._layout, who)
        return _Confined(workspace, forward, close)

    def files(self) -> list[Path]:
        return self._listing.shipped()

    def disown(self, tests: Mapping[str, Callable[[Path], bool]]) -> None:
        self._listing.disown(self.folder, tests, str(self._reference))

    def fingerprint(self) -> dict[str, str]:
        own = {"the simulator's name": digest(str(self._reference))}
        return self._declared_fingerprint | own | self._listing.fingerprint(self.folder)


class _Confined:
    """A built simulator whose calls take place in its workspace."""

    def __init__(self, workspace: Workspace, forward: Forward, close: Callable[[], object] | None) -> None:
        self._workspace, self._forward, self._close = workspace, forward, close

    def __call__(self, parameters: Array) -> Any:
        with self._workspace:
            return self._forward(parameters)

    def close(self) -> None:
        if self._close:
            with self._workspace:
                self._close()


def _known_function(found: Any) -> Callable[..., Any] | None:
    """Something with the signature that runs will call, if that is known without any set-up."""
    if not inspect.isclass(found):
        return None if isinstance(found, Simulator) else found
    call = inspect.getattr_static(found, "__call__", None)
    return (
        types.MethodType(call, found)
        if inspect.isfunction(call) and not issubclass(found, Simulator)
        else None
    )


def _check_signature(reference: Reference, found: Any) -> None:
    is_class = inspect.isclass(found)
    runs = issubclass(found, Simulator) or "__call__" in dir(found) if is_class else callable(found)
    if not runs:
        raise InputError(
            f"{reference} must be a function, a class with __call__ or a Simulator: {found!r:.60}."
        )
    try:
        if is_class:
            inspect.signature(found).bind()
    except TypeError as error:
        raise InputError(f"{reference} must be a class that takes no arguments: {error}.") from None
    except ValueError:
        pass  # compiled classes may have no signature
