"""Getting the model's folder to a node that cannot see it."""

import fcntl
import hashlib
import io
import os
import shutil
import tarfile
from collections.abc import Callable
from pathlib import Path

from deki_dist.errors import RunError
from deki_dist.problem.simulator import Simulator
from deki_dist.runtime.pools.pair import parts_of

MOST_BYTES = 2_000_000_000


def _places(simulator: Simulator) -> dict[Path, Simulator]:
    """Where each model's folder lies in the archive."""
    parts = parts_of(simulator)
    return {Path(str(number) if len(parts) > 1 else ""): part for number, part in enumerate(parts)}


def _paths(simulator: Simulator) -> dict[Path, Path]:
    """From each file's name in the archive to its path here."""
    places = _places(simulator).items()
    return {place / name: Path(part.folder or "", name) for place, part in places for name in part.files()}


def move(simulator: Simulator, unpacked: Path) -> None:
    for place, part in _places(simulator).items():
        if part.folder is not None:
            (unpacked / place).mkdir(exist_ok=True)
            part.folder = unpacked / place


def stamp(simulator: Simulator) -> str | None:
    """A digest of the files' sizes and times. It is the same on two nodes that share the folder."""
    hasher = hashlib.sha256()
    try:
        for name, path in _paths(simulator).items():
            facts = path.stat()
            hasher.update(os.fsencode(name) + b"\0")
            hasher.update(b"" if path.is_dir() else f"{facts.st_size} {facts.st_mtime_ns}".encode())
    except OSError:
        return None
    return hasher.hexdigest()


def is_shared(simulator: Simulator, home_stamp: str | None) -> bool:
    """Whether this node sees the very files that the coordinator's does."""
    has_folder = any(part.folder for part in parts_of(simulator))
    return not has_folder or (home_stamp is not None and stamp(simulator) == home_stamp)


def pack(simulator: Simulator) -> bytes:
    paths = {name: path for name, path in _paths(simulator).items() if path.exists()}
    if (size := sum(path.stat().st_size for path in paths.values())) > MOST_BYTES:
        raise RunError(
            f"{parts_of(simulator)[0].folder} holds {size / 1e9:.1f} GB, and at most {MOST_BYTES / 1e9:g} GB can be "
            "shipped to other nodes. Put it on a shared file system, or keep large data at one absolute path on every "
            "node."
        )
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", dereference=True) as archive:
        for name, path in paths.items():
            archive.add(path, name.as_posix(), recursive=False)
    return buffer.getvalue()


def unpack_once(target: Path, fetch: Callable[[], bytes]) -> Path:
    """Make `target` hold the model, unless another worker on this node has."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with target.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            scratch = target.with_suffix(".part")
            shutil.rmtree(scratch, ignore_errors=True)
            scratch.mkdir()
            with tarfile.open(fileobj=io.BytesIO(fetch())) as archive:
                archive.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4 on
                archive.extractall(scratch)
            scratch.rename(target)
    return target
