"""Replacing and removing files, which Windows refuses while any program has them open.

A reader or a virus scanner soon lets go, and is waited for. A spreadsheet does not. The guard imports this module,
so it uses only the standard library.
"""

import contextlib
import errno
import logging
import os
import shutil
import stat
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from deki_dist.files.system import WINDOWS
from deki_dist.files.system.names import is_link

Value = TypeVar("Value")

#: The pauses between tries, which add up to a second.
_PAUSES = (0.001, 0.002, 0.005, 0.01, 0.02, *[0.05] * 19) if WINDOWS else ()


class InUse(PermissionError):
    """Windows gives one error for a file that is open elsewhere and for one that is protected."""

    def __init__(self, path: Path) -> None:
        super().__init__(errno.EACCES, f"{path.name} is open in another program, or is read-only", str(path))


def patiently(action: Callable[[], Value], path: Path, *, wait: bool = True) -> Value:
    """Change a file that others may be reading, or open one that others may be replacing."""
    for pause in _PAUSES if wait else ():
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(pause)
    try:
        return action()
    except PermissionError as error:
        if WINDOWS:
            raise InUse(path) from error
        raise


def move(source: Path, target: Path) -> None:
    patiently(lambda: source.replace(target), target)


def remove(path: Path) -> None:
    """Remove a file, if it is there."""
    patiently(lambda: path.unlink(missing_ok=True), path)


@contextlib.contextmanager
def replacing(
    path: Path, *, durable: bool = False, put: Callable[[Path, Path], None] = move
) -> Iterator[Path]:
    """Give a scratch path that takes `path`'s place if the block succeeds. `durable` outlasts a power cut."""
    scratch = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield scratch
        if durable:
            with patiently(lambda: scratch.open("r+b"), path) as file:
                _sync(file.fileno())
        put(scratch, path)
    finally:
        remove(scratch)


def publishing(path: Path) -> contextlib.AbstractContextManager[Path]:
    """As `replacing`, for a file that people open. If they still have it open, the new one is put beside it."""
    return replacing(path, put=_put_there_or_beside)


def withdraw(path: Path) -> None:
    """Remove a published file that is out of date, or else warn of it."""
    for each in (path, beside(path)):
        try:
            remove(each)
        except InUse as error:
            logging.getLogger("deki_dist").warning("%s. It is out of date: delete it.", error.strerror)


def beside(path: Path) -> Path:
    """Where the new version of a file or folder goes while the old one is in use."""
    return path.with_name(f"{path.stem}.new{path.suffix}")


def newest(path: Path) -> Path:
    """Where a published file's latest version is."""
    return beside(path) if beside(path).exists() else path


def _put_there_or_beside(scratch: Path, path: Path) -> None:
    try:
        move(scratch, path)
    except InUse as error:
        move(scratch, beside(path))
        logging.getLogger("deki_dist").warning(
            "%s, so it is out of date. The new one is %s.", error.strerror, beside(path)
        )
    else:
        with contextlib.suppress(OSError):
            beside(path).unlink()


def _sync(descriptor: int) -> None:
    """On macOS, `fsync` leaves the data in the drive's cache. Not every file system there can do better."""
    if sys.platform != "win32":
        import fcntl

        if (full_sync := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
            with contextlib.suppress(OSError):
                fcntl.fcntl(descriptor, full_sync)
                return
    os.fsync(descriptor)


def remove_tree(folder: Path) -> None:
    """Remove as much of a folder as can be, even if a command has made parts of it read-only. No link is followed."""
    shutil.rmtree(folder, ignore_errors=True)
    for pause in (0, *_PAUSES[:8]):
        if not folder.exists():
            return
        time.sleep(pause)
        _make_removable(folder)
        shutil.rmtree(folder, ignore_errors=True)


def _make_removable(folder: Path) -> None:
    """On Windows a read-only file cannot be removed, and elsewhere the files of a read-only folder."""
    waiting = [folder]
    while waiting:
        with contextlib.suppress(OSError):
            if not is_link(path := waiting.pop()) and (WINDOWS or path.is_dir()):
                path.chmod(stat.S_IRWXU)
                waiting += path.iterdir() if path.is_dir() else ()
