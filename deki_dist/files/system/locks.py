"""Locks on open files, which the system lifts when their process ends. On Unix they are `flock`'s."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import portalocker

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_held: set[int] = set()


def try_lock(file: IO[str], *, shared: bool = False) -> bool:
    """False if another holds a lock in the way. A file system that has no locks refuses nobody."""
    kind = portalocker.LockFlags.SHARED if shared else portalocker.LockFlags.EXCLUSIVE
    try:
        portalocker.lock(file, kind | portalocker.LockFlags.NON_BLOCKING)
    except portalocker.AlreadyLocked:
        return False
    except portalocker.LockException as error:
        if isinstance(cause := error.__cause__, OSError) and cause.errno not in _UNSUPPORTED:
            raise cause from None
    return True


@contextlib.contextmanager
def keeping(file: IO[str]) -> Iterator[None]:
    """Keep a lock that has been taken to this process, and lift it after the block.

    Closing the file is not enough: children forked by compiled code share it, and Windows may take its time.
    """
    _held.add(file.fileno())
    try:
        yield
    finally:
        _held.discard(file.fileno())
        with contextlib.suppress(OSError, portalocker.LockException):
            portalocker.unlock(file)


def _drop_inherited() -> None:
    """A simulator's forked child shares the lock, and would keep it after the coordinator's death."""
    while _held:
        with Path(os.devnull).open() as nothing:
            os.dup2(nothing.fileno(), _held.pop(), inheritable=False)


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_drop_inherited)
