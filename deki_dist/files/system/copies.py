"""The copies and links of which a run's folder is made."""

import contextlib
import os
import shutil
import stat
import sys
from pathlib import Path

from deki_dist.files.system import WINDOWS


def write_copy(place: str, content: bytes, mode: int, modified: int) -> None:
    """Write a file, or with no content keep what it has. It gets this mode, made writable, and this time in ns."""
    descriptor = os.open(place, os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0))
    try:
        rest = memoryview(content)
        while rest:
            rest = rest[os.write(descriptor, rest) :]
        if sys.platform != "win32":
            os.fchmod(descriptor, stat.S_IMODE(mode) | stat.S_IWUSR)
            os.utime(descriptor, ns=(modified, modified))
    finally:
        os.close(descriptor)
    if WINDOWS:
        os.utime(place, ns=(modified, modified))


def link(place: Path, target: Path) -> None:
    """Make `place` show a file or folder that exists. A relative `target` is seen from `place`'s folder.

    Windows lets few users make symbolic links. A junction or a hard link then serves, and failing those a copy.
    """
    if not WINDOWS:
        place.symlink_to(target)
        return
    original = (place.parent / target).resolve()
    with contextlib.suppress(OSError):
        place.symlink_to(original, target_is_directory=original.is_dir())
    if place.exists():  # Wine reports success, and makes nothing
        return
    if not original.is_dir():
        _share_file(original, place)
    elif not _made_junction(original, place):
        shutil.copytree(original, place, copy_function=_share_file, dirs_exist_ok=True)


def _made_junction(original: Path, place: Path) -> bool:
    if sys.platform == "win32" and not original.drive.startswith("\\\\"):  # none can lead to a network share
        import _winapi

        with contextlib.suppress(OSError):
            _winapi.CreateJunction(str(original), str(place))
            return True
    return False


def _share_file(original: str | Path, place: str | Path) -> None:
    # A read-only file's hard link could only be removed by making the original writable.
    if os.access(original, os.W_OK):
        with contextlib.suppress(OSError):
            os.link(original, place)
            return
    shutil.copyfile(original, place)
