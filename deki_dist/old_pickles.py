"""Lets `pickle.load` open objects that were pickled by an earlier release.

A pickle names the module of each class in it, and those modules have since moved. When Python fails to find one of the
old names, the finder below supplies a module that forwards to the new place. A class that gains an attribute must
give it a default on the class, because an old pickle will not set it.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "methods.memory.method": "methods.memory.deki_memory",
    "models.command": "models.commands.command",
    "models.folder": "models.model_folder",
    "models.inputs": "models.commands.inputs",
    "models.outputs": "models.readers.output_file",
    "models.python": "models.python_code.python_simulator",
    "pest": "loading.pest",
    "pest.prior": "loading.pest.prior",
    "pest.results": "loading.pest.exports.result_files",
    **{
        f"{old}.{name}": f"loading.pest.{folder}.{name}"
        for old in ("pest", "loading.pest")
        for folder, names in {
            "control": ("equations",),
            "model": ("batch", "command", "exchange", "instructions", "template"),
            "exports": ("final_files", "result_files"),
        }.items()
        for name in names
    },
    "problem.findings": "problem.outcomes",
    **{
        f"problem.{name}": f"problem.priors.{name}"
        for name in (
            *("axes", "field_axes", "marginals", "parameters", "prior"),
            *("random_field", "sample_correlation", "sample_prior"),
        )
    },
    "problem.schedule": "problem.observations.schedule",
    "runs": "store",
    **{f"runs.{name}": f"store.{name}" for name in ("records", "uncertainty")},
    **dict.fromkeys(("runs.result", "store.result"), "report.result"),
    "runtime.stopping": "runtime.stop_request",
    # The classes of these modules have changed shape, and are read by their namesakes below.
    **dict.fromkeys(("runtime.ask_tell", "runtime.search", "runtime.worker"), "old_pickles"),
}


class _Fields:
    """Holds the attributes of an object whose class is gone."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)


Search = Estimate = OutputSpec = _Fields


class AskTell(_Fields):
    """Turns into today's `AskTell` as it is unpickled."""

    def __setstate__(self, old: dict[str, Any]) -> None:
        search = old["_search"]
        progress = {
            "format": 1,
            "seed": search.setup.seed,
            "workers": search.setup.workers,
            "max_runs": old["_max_runs"],
            "runs": old["_runs"],
            "history": tuple(tuple(vars(step).values()) for step in old["_history"]),
            "failures": dict(old["_failures"]),
            "wall_time": old["_asked"] - old["_began"],
            "checkpoint": {
                "step": search.step,
                "verdict": search.verdict,
                "estimate": search.estimate and vars(search.estimate),
                "state": vars(search.state),
            },
        }
        self.__class__ = import_module("deki_dist").AskTell
        self.__setstate__({"problem": search.problem, "method": search.method, "progress": progress})


class _Finder:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name.startswith("deki_dist.") and name.removeprefix("deki_dist.") in _MOVED:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        moved = import_module("deki_dist." + _MOVED[module.__name__.removeprefix("deki_dist.")])
        vars(module).update({name: value for name, value in vars(moved).items() if not name.startswith("__")})


def install() -> None:
    """The finder comes last, so it is asked only for modules that do not exist."""
    sys.meta_path.append(_Finder())
