"""Dataclasses and arrays, saved without pickle."""

import functools
import json
import zipfile
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from deki_dist.files.system.changing import patiently, replacing

#: What `load_tree` raises for a file that is cut short or of another kind.
DAMAGE = (EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile)


def field_values(instance: Any) -> dict[str, Any]:
    """A dataclass's fields by name, with no copies made."""
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def save_tree(path: Path, tree: Mapping[str, Any]) -> None:
    """Save nested dicts of JSON data, arrays and tuples of those as an .npz with a JSON index."""
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[key := f"array{len(arrays)}"] = value
            return {"array": key}
        if isinstance(value, Mapping):
            return {"table": {name: encode(item) for name, item in value.items()}}
        if isinstance(value, tuple):
            return {"tuple": [encode(item) for item in value]}
        return value.item() if isinstance(value, np.generic) else value

    index = np.frombuffer(json.dumps(encode(tree)).encode(), dtype=np.uint8)
    with replacing(path, durable=True) as scratch, scratch.open("wb") as file:
        np.savez(file, index=index, **arrays)


def load_tree(path: Path) -> dict[str, Any]:
    with patiently(lambda: path.open("rb"), path) as file, np.load(file, allow_pickle=False) as arrays:

        def decode(value: Any) -> Any:
            match value:
                case {"array": key}:
                    return arrays[key]
                case {"table": table}:
                    return {name: decode(item) for name, item in table.items()}
                case {"tuple": items}:
                    return tuple(decode(item) for item in items)
            return value

        return decode(json.loads(arrays["index"].tobytes()))


def tree_of(value: Any) -> Any:
    """Nested dataclasses as the dicts and tuples that `save_tree` takes, less the fields marked as "supplied"."""
    if is_dataclass(value):
        saved = (each.name for each in fields(value) if "supplied" not in each.metadata)
        return {name: tree_of(getattr(value, name)) for name in saved}
    return tuple(map(tree_of, value)) if isinstance(value, tuple) else value


def record_of(kind: Any, tree: Any, **supplied: Any) -> Any:
    """The inverse of `tree_of`, guided by the annotations. `kind` may be optional, or a tuple of one kind.

    `supplied` has the values of fields that are not saved, by their names.
    """
    options = [kind, *get_args(kind)] if get_origin(kind) in (UnionType, Union) else [kind]
    for option in options:
        if isinstance(tree, Mapping) and isinstance(option, type) and is_dataclass(option):
            hints = _hints(option)
            saved = {name: record_of(hints[name], item, **supplied) for name, item in tree.items()}
            return option(**{name: value for name, value in supplied.items() if name in hints} | saved)
        if isinstance(tree, tuple) and get_origin(option) is tuple:
            return tuple(record_of(get_args(option)[0], item, **supplied) for item in tree)
    return tree


_hints = functools.cache(get_type_hints)
