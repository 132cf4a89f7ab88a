"""The run settings, declared once for every function and command that takes them.

A function takes `**settings: Unpack[...]`, and `spelt_out` gives it a keyword for each. A command gets a flag for each
from `cli/flags.py`. None stands for the problem file's `[run]` table, or else for the default in `Options`.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, ParamSpec, TypedDict, TypeVar, get_args, get_type_hints

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


class WorkerSettings(TypedDict, total=False):
    """Where runs are made, and what happens when they fail. Everything that runs a simulator takes these."""

    backend: Annotated[
        str | None, "serial, local (processes) or ray. Default: serial in Python, local on the command line."
    ]
    address: Annotated[
        str | None, "The Ray cluster to join: host:port, or auto. Without it, ray starts a private one."
    ]
    workers: Annotated[int | None, "Runs at once. By default, as many as fit."]
    timeout: Annotated[float | None, "Kill a run after this many seconds, and count it as failed."]
    retries: Annotated[int | None, "Further tries of every failed run. Default: one, while that helps."]
    duplicates: Annotated[bool | None, "Let idle workers repeat an overdue run. On by default."]
    keep_failures: Annotated[int | None, "How many failed runs' files the folder keeps. Default 20."]
    max_wait: Annotated[float | None, "Give up after this many seconds with no worker. Default 3600."]


class CalibrationSettings(WorkerSettings, total=False):
    """Everything that a resume may change."""

    max_runs: Annotated[int | None, "Stop before the count of simulator runs passes this."]
    max_steps: Annotated[int | None, "Stop after this many steps."]
    max_time: Annotated[float | None, "Start no run after this many seconds of wall time."]
    draws: Annotated[int | None, "Run this many posterior draws after the fit. The budgets pay for both."]
    force_draws: Annotated[bool | None, "Make the draws even around a fit that is known to be bad."]
    asynchronous: Annotated[
        bool | None, "Give a worker its next run as soon as it is free. Results are then not repeatable."
    ]
    coarse_cost: Annotated[
        float | None,
        "What a coarse run costs, as a share of a real one, such as 0.01. By default it is timed.",
    ]
    max_coarse_runs: Annotated[
        int | None, "Go on without the coarse model after this many of its runs. 0 leaves it out."
    ]


WORKER_SETTINGS = tuple(WorkerSettings.__annotations__)


def declared(settings: type) -> dict[str, tuple[Any, str]]:
    """Each setting's type and meaning."""
    hints = get_type_hints(settings, include_extras=True)
    return {name: (get_args(hint)[0], get_args(hint)[1]) for name, hint in hints.items()}


def spelt_out(
    function: Callable[_Arguments, _Returned], annotate: Callable[[Any, str], Any] = lambda kind, _: kind
) -> Callable[_Arguments, _Returned]:
    """Replace `**settings` in the signature by a keyword for each, and refuse any other as Python would.

    A line `{settings}` in the docstring becomes their meanings.
    """
    own = inspect.signature(function)
    *named, rest = own.parameters.values()
    settings = declared(get_args(rest.annotation)[0])
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotate(*setting))
        for name, setting in settings.items()
    ]
    signature = own.replace(parameters=[*named, *keywords])

    @functools.wraps(function)
    def checked(*arguments: _Arguments.args, **given: _Arguments.kwargs) -> _Returned:
        if unknown := [name for name in given if name not in signature.parameters]:
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {unknown[0]!r}")
        return function(*arguments, **given)

    meanings = "\n    ".join(f"{name}: {meaning}" for name, (_, meaning) in settings.items())
    checked.__doc__ = (inspect.getdoc(function) or "").replace("{settings}", meanings)
    checked.__annotations__ = {name: each.annotation for name, each in signature.parameters.items()}
    checked.__annotations__["return"] = own.return_annotation
    vars(checked)["__signature__"] = signature
    return checked
