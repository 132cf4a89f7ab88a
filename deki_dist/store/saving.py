"""Files that are replaced whole or not at all, and dataclasses saved without pickle."""

import contextlib
import fcntl
import functools
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

#: What `load_tree` raises for a file that is cut short or of another kind.
DAMAGE = (EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile)


@contextlib.contextmanager
def replacing(path: Path, *, durable: bool = False) -> Iterator[Path]:
    """Give a scratch path that takes `path`'s place if the block succeeds. `durable` outlasts a power cut."""
    scratch = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield scratch
        if durable:
            with scratch.open("r+b") as file:
                _sync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _sync(descriptor: int) -> None:
    """On macOS, `fsync` leaves the data in the drive's cache. Not every file system there can do better."""
    if (full_sync := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, full_sync)
            return
    os.fsync(descriptor)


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
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:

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
