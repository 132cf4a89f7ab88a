"""Importing an object from a user's Python file, without mixing its modules with those of another model."""

import importlib.util
import os
import pkgutil
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

from deki_dist.errors import InputError, suggestion
from deki_dist.files.system.names import relative, way_back
from deki_dist.files.text import read_bytes
from deki_dist.models.model_folder import relative_path


class Workspace:
    """A context in which a folder's code runs as if it had been started there.

    Inside, the folder is the working directory and first on the import path. Its modules are in `sys.modules`
    only inside, so two folders can each have their own `model.py` and `helpers.py` in one process.
    """

    def __init__(self, folder: Path, file: Path) -> None:
        self.folder = folder
        self._paths = list(dict.fromkeys([str(file.parent), str(folder)]))
        local = {module.name for module in pkgutil.iter_modules(self._paths)}
        local |= {inner.parent.name for path in self._paths for inner in Path(path).glob("*/*.py")}
        self._tops = {name for name in local if not _is_library(name)}
        self._own: dict[str, ModuleType] = {}
        self._theirs: list[str] = []
        self._census = -1

    def __enter__(self) -> None:
        if len(sys.modules) != self._census:
            self._theirs = self._loaded()
        self._set_aside = {name: sys.modules.pop(name) for name in self._theirs if name in sys.modules}
        sys.modules.update(self._own)
        self._census = len(sys.modules)
        sys.path[:0] = self._paths
        self._go_back = way_back()
        # Cached bytecode would clutter the model, and go stale when a file is edited within a second.
        self._no_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        os.chdir(self.folder)

    def __exit__(self, *_: object) -> None:
        self._go_back()
        sys.dont_write_bytecode = self._no_bytecode
        for path in self._paths:
            if path in sys.path:
                sys.path.remove(path)
        names = self._own if len(sys.modules) == self._census else self._loaded()
        self._own = {name: sys.modules.pop(name) for name in names if name in sys.modules}
        sys.modules.update(self._set_aside)
        self._census = len(sys.modules)

    def execute(self, file: Path) -> ModuleType:
        """Import a file, under its own name unless a library has that."""
        name = file.stem if file.stem in self._tops else f"_deki_{file.stem}"
        self._tops.add(name)
        spec = importlib.util.spec_from_file_location(name, file)
        if spec is None or spec.loader is None:
            raise ImportError("it is not a Python file")
        for path in [path for path in sys.path_importer_cache if Path(path).is_relative_to(self.folder)]:
            del sys.path_importer_cache[path]  # it may not have seen the newest files
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    def sources(self) -> list[str]:
        """The files of the folder's modules that have been imported, relative to it."""
        files = (getattr(module, "__file__", None) for module in self._own.values())
        return [relative(file, self.folder) for file in files if file]

    def _loaded(self) -> list[str]:
        return [name for name in list(sys.modules) if name.partition(".")[0] in self._tops]


class Reference:
    """An object named as "model.py:forward". It pickles as that name, and is imported again where it is used."""

    def __init__(self, folder: Path, text: str) -> None:
        file, _, self.attribute = text.rpartition(":")
        if not (file.endswith(".py") and all(part.isidentifier() for part in self.attribute.split("."))):
            raise InputError(
                f'Python code is named by its file and its name, as "model.py:forward", not {text!r}.'
            )
        self.folder, self.file = folder, relative_path("The Python file", file)
        self._loaded: tuple[Workspace, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_loaded": None}

    def __str__(self) -> str:
        return f"{self.file}:{self.attribute}"

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        workspace, function = self.load()
        with workspace:
            return function(*arguments, **keywords)

    def checked(self) -> "Reference":
        """This reference, after making sure that it names a function."""
        if not callable(self.load()[1]):
            raise InputError(f"{self} must be a function.")
        return self

    def moved_to(self, folder: Path) -> "Reference":
        """The same name in a copy of the folder."""
        return self if folder == self.folder else Reference(folder, str(self))

    def load(self) -> tuple[Workspace, Any]:
        """The object, and the context in which to use it."""
        if self._loaded is None:
            file = self.folder / self.file
            read_bytes(file)
            workspace = Workspace(self.folder, file)
            try:
                with workspace:
                    found: Any = workspace.execute(file)
            except InputError as error:
                raise InputError(f"{file}: {error}") from None
            except (Exception, SystemExit) as error:
                raise InputError(f"{file} cannot be imported: {_account(error, self.folder)}") from None
            for part in self.attribute.split("."):
                if not hasattr(found, part):
                    offered = [name for name in dir(found) if not name.startswith("_")]
                    raise InputError(f"{file} has no {part!r}. {suggestion(part, offered)}")
                found = getattr(found, part)
            self._loaded = workspace, found
        return self._loaded


def _is_library(name: str) -> bool:
    """Whether a module of this name is Python's own, ours, or loaded from an installed package."""
    origin = Path(getattr(sys.modules.get(name), "__file__", None) or "")
    ours = name in ("deki_dist", "deki_simulators", "__main__")
    return (
        ours
        or name in sys.stdlib_module_names
        or bool({"site-packages", "dist-packages"} & set(origin.parts))
    )


def _account(error: BaseException, folder: Path) -> str:
    """An error, with the lines of the user's own files that led to it."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if Path(f.filename).is_relative_to(folder)]
    hint = ' Put what should run only as a script under if __name__ == "__main__".'
    cause = f"{type(error).__name__}: {error}{hint * isinstance(error, SystemExit)}"
    return "\n".join([cause, "".join(traceback.format_list(frames))]).rstrip()
