"""Giving a run folder to one coordinator, even where `flock` reaches no further than one node.

The holder takes the `flock`, and also keeps a lease: a file of its own in the folder, touched every two seconds.
A contender makes its file and then looks for others, so that two who come together cannot both miss each other.
It removes another's lease only if that process is known to be gone, or after watching it stand still. Should the
old holder wake up after that, it finds its file gone and writes no more.
"""

import contextlib
import errno
import fcntl
import functools
import hashlib
import logging
import os
import random
import secrets
import socket
import time
from collections.abc import Iterator
from pathlib import Path

from deki_dist.errors import InputError, RunError
from deki_dist.processes import heartbeat
from deki_dist.processes.groups import Toucher

LOCK, _LEASE = ".deki-lock", ".deki-lease"
#: A lease lasts this many times as long as a worker may be silent, since shared file systems stall.
_TERM_FACTOR = 2.5
_BEATS_A_TERM = 15
#: The clocks of two nodes are taken to differ by less. A lease that looks older than this is not watched.
_CLOCK_SKEW_SECONDS = 900.0
_POLL_SECONDS = 0.05


class Lease:
    def __init__(self, file: Path) -> None:
        self._file = file
        self._toucher = Toucher(file, _term() / _BEATS_A_TERM)

    def check(self) -> None:
        """Call this before a write."""
        if _last_beat(self._file) is None:
            raise RunError(
                f"{self._file.parent} was removed, or another coordinator took it over while this one was "
                "suspended. This one has stopped writing. See `deki status`."
            )
        self._toucher.revive()

    def release(self) -> None:
        self._toucher.close()
        with contextlib.suppress(OSError):  # one that is left behind runs out
            self._file.unlink()


@contextlib.contextmanager
def holding(folder: Path, patience: float) -> Iterator[Lease]:
    """Hold the folder, after waiting up to `patience` seconds for a live holder to leave."""
    deadline = time.monotonic() + patience

    def wait() -> None:
        if time.monotonic() > deadline:
            raise InputError(
                f"{folder} is in use by another coordinator. See `deki status`, or `deki stop` it."
            )
        time.sleep(
            random.SystemRandom().uniform(0, 2 * _POLL_SECONDS)
        )  # so that two contenders fall out of step

    with (folder / LOCK).open("a") as file:
        while not _try_lock(file.fileno(), fcntl.LOCK_EX):
            wait()
        _held_locks.add(file.fileno())
        try:
            while (lease := _try_lease(folder)) is None:
                wait()
            try:
                yield lease
            finally:
                lease.release()
        finally:
            _held_locks.discard(file.fileno())
            _try_lock(file.fileno(), fcntl.LOCK_UN)  # children forked by compiled code share the descriptor


def is_locked(folder: Path) -> bool:
    """Whether the folder has a holder whose locks reach this node."""
    with contextlib.suppress(FileNotFoundError), (folder / LOCK).open() as file:
        return not _try_lock(file.fileno(), fcntl.LOCK_SH)
    return False


def is_leased(folder: Path) -> bool:
    """Whether a lease has been touched within its term."""
    for file in _leases(folder):
        beat = None if _holder_is_gone(file) else _last_beat(file)
        # One that looks old is watched for a moment, in case the clocks differ.
        if beat and (time.time() - beat < _term() or _beats_again(file, beat, _glance())):
            return True
    return False


def _try_lease(folder: Path) -> Lease | None:
    for other in _leases(folder):
        beat = None if _holder_is_gone(other) else _last_beat(other)
        if beat and _beats_again(other, beat, _glance()):
            return None
        if beat and time.time() - beat < _CLOCK_SKEW_SECONDS:
            note = "Waiting %g s to be sure that the last coordinator of %s is gone."
            logging.getLogger("deki_dist").warning(note, _term(), folder)
            if _beats_again(other, beat, _term()):
                return None
        other.unlink(missing_ok=True)
    file = folder / f"{_LEASE}-{_process_table()}-{folder.stat().st_ino}-{os.getpid()}-{secrets.token_hex(4)}"
    file.touch(exist_ok=False)
    if _leases(folder) == [file]:
        return Lease(file)
    file.unlink()
    return None


def _term() -> float:
    return _TERM_FACTOR * heartbeat.patience()


def _glance() -> float:
    """Long enough to see a live holder beat."""
    return 2 * _term() / _BEATS_A_TERM


def _leases(folder: Path) -> list[Path]:
    return list(folder.glob(f"{_LEASE}-*-*-*-*"))


def _last_beat(file: Path) -> float | None:
    # Opening it makes a network file system ask its server.
    with contextlib.suppress(FileNotFoundError), file.open("rb") as opened:
        return os.fstat(opened.fileno()).st_mtime
    return None


@functools.lru_cache(maxsize=16)  # `deki status` asks several times about one beat
def _beats_again(file: Path, beat: float, seconds: float) -> bool:
    if time.time() - beat > _CLOCK_SKEW_SECONDS:
        return False
    for _ in range(round(seconds / _POLL_SECONDS) + 1):  # a count, so that a pause of ours ends no lease
        time.sleep(_POLL_SECONDS)
        if (now := _last_beat(file)) != beat:
            return now is not None
    return False


def _holder_is_gone(file: Path) -> bool:
    """Only the holder's own machine can tell. The lease in a copy of a live folder has no holder either."""
    table, inode, pid, _ = file.name.split("-")[-4:]
    if table != _process_table() or not pid.isdigit():
        return False
    return inode != str(file.parent.stat().st_ino) or heartbeat.is_gone(int(pid))


def _process_table() -> str:
    """A name that two processes share only if a process id means the same to both."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts += [
            Path("/proc/sys/kernel/random/boot_id").read_text(),
            str(Path("/proc/self/ns/pid").readlink()),
        ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _try_lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):  # else the lease must do
            raise
    return True


def _drop_inherited_locks() -> None:
    """A simulator's forked child shares the lock, and would keep it after the coordinator's death."""
    while _held_locks:
        with Path(os.devnull).open() as nothing:
            os.dup2(nothing.fileno(), _held_locks.pop(), inheritable=False)


_held_locks: set[int] = set()
os.register_at_fork(after_in_child=_drop_inherited_locks)
