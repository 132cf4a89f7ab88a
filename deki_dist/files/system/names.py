"""Paths in the one spelling that is stored and compared, with forward slashes, and what a system makes of a name."""

import contextlib
import os
import re
import stat
import sys
from collections.abc import Callable
from pathlib import Path

from deki_dist.files.system import WINDOWS

# A colon names a drive or a hidden stream, a last dot or space is dropped, and the rest are devices in any folder.
_RESERVED = re.compile(
    r'[<>:"|?*\\\x00-\x1f]|[. ]$|^(?:con|conin\$|conout\$|prn|aux|nul|(?:com|lpt)[1-9¹²³])(?= *(?:\.|$))',
    re.I,
)


def relative(path: str | Path, start: str | Path) -> str:
    """The way from `start` to `path`. To another drive there is none, and the path is absolute."""
    try:
        return Path(os.path.relpath(path, start)).as_posix()
    except ValueError:
        return Path(path).absolute().as_posix()


def reserved_part(path: str) -> str | None:
    """What keeps a relative path from naming an ordinary file on this system, if anything does."""
    parts = (part for part in path.split("/") if part not in (".", "..")) if WINDOWS else ()
    return next((found[0] for part in parts if (found := _RESERVED.search(part))), None)


def allowed(name: str) -> str:
    """A file's name, changed as far as this system needs."""
    return _RESERVED.sub("_", name) if WINDOWS else name


def folded(text: str) -> str:
    """A name or a pattern without the letter case that this system ignores."""
    return text.lower() if WINDOWS else text


def is_link(path: Path) -> bool:
    """Whether this is a symbolic link, or a junction of Windows."""
    status = path.lstat()
    if sys.platform == "win32" and status.st_reparse_tag == stat.IO_REPARSE_TAG_MOUNT_POINT:
        return True
    return stat.S_ISLNK(status.st_mode)


def is_unix_program(path: Path) -> bool:
    """Whether a Unix shell could start this file. Windows keeps no such permission, so there its start tells."""
    with contextlib.suppress(OSError, ValueError):
        if not WINDOWS:
            return path.is_file() and os.access(path, os.X_OK)
        with path.open("rb") as file:
            return file.read(4).startswith((b"#!", b"\x7fELF"))
    return False


def is_own(status: os.stat_result) -> bool:
    """Whether a file in the temporary folder is this user's. On Windows that whole folder is."""
    if sys.platform == "win32":
        return True
    return status.st_uid == os.geteuid()


def way_back() -> Callable[[], None]:
    """A function to call once, which returns to the present working folder. Unix lets that be renamed meanwhile."""
    if sys.platform == "win32":
        here = Path.cwd()
        return lambda: os.chdir(here)
    origin = os.open(".", getattr(os, "O_PATH", os.O_RDONLY))

    def go_back() -> None:
        os.fchdir(origin)
        os.close(origin)

    return go_back
