"""Methods by name, and their settings as plain data."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from deki_dist.errors import InputError, suggestion
from deki_dist.methods.deki import Deki
from deki_dist.methods.eki import Eki
from deki_dist.methods.leki import Leki
from deki_dist.methods.memory.deki_memory import DekiMemory
from deki_dist.methods.method import Method
from deki_dist.methods.naive_deki import NaiveDeki

_KINDS: tuple[type[Method[Any]], ...] = (DekiMemory, Deki, NaiveDeki, Eki, Leki)
METHODS = {"auto": _KINDS[0]} | {kind.name: kind for kind in _KINDS}


def make_method(
    method: str | Method[Any], settings: Mapping[str, Any] | None = None, ensemble_size: int | None = None
) -> Method[Any]:
    """The method object for a name with its settings, or for an object. `ensemble_size` overrides either."""
    if not isinstance(method, Method):
        if not isinstance(method, str) or method not in METHODS:
            raise InputError(f"Unknown method {method!r}. {suggestion(str(method), METHODS)}")
        kind = METHODS[method]
        known = {setting.name: setting for setting in fields(kind)}
        for name, value in (settings or {}).items():
            if name not in known:
                raise InputError(
                    f"The method {kind.name!r} has no setting {name!r}. {suggestion(name, known)}"
                )
            if isinstance(known[name].default, bool) and not isinstance(value, bool):
                raise InputError(f"The setting {name} must be true or false, but got {value!r}.")
        method = kind(**(settings or {}))
    return method if ensemble_size is None else replace(method, ensemble_size=ensemble_size)


def settings_of(method: Method[Any]) -> dict[str, Any]:
    """All of a method's settings as JSON data, from which `make_method` builds it again."""
    return {setting.name: np.asarray(getattr(method, setting.name)).tolist() for setting in fields(method)}
