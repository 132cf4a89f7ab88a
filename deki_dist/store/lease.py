"""Giving a run folder to one coordinator, even where a lock reaches no further than one node.

The holder takes the lock, and also keeps a lease: a file of its own in the folder, touched every two seconds.
A contender makes its file and then looks for others, so that two who come together cannot both miss each other.
It removes another's lease only if that process is known to be gone, or after watching it stand still. Should the
old holder wake up after that, it finds its file gone and writes no more.

Between the launcher's writing of the settings and the coordinator's start, which on Ray is in another process, nobody
holds the folder. The launcher covers that gap with a lease of a second kind, its claim, which only launchers heed.
"""

import contextlib
import functools
import logging
import os
import random
import secrets
import time
from collections.abc import Iterator
from pathlib import Path

from deki_dist.errors import InputError, RunError
from deki_dist.files.system.changing import patiently, remove
from deki_dist.files.system.locks import keeping, try_lock
from deki_dist.processes import heartbeat
from deki_dist.processes.owners import is_gone, process_table
from deki_dist.processes.system import Toucher

LOCK, _LEASE, _CLAIM = ".deki-lock", ".deki-lease", ".deki-claim"
#: A lease lasts this many times as long as a worker may be silent, since shared file systems stall.
_TERM_FACTOR = 2.5
_BEATS_A_TERM = 15
#: The clocks of two nodes are taken to differ by less. A lease that looks older than this is not watched.
_CLOCK_SKEW_SECONDS = 900.0
_POLL_SECONDS, _CLAIM_PATIENCE = 0.05, 1.0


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
            remove(self._file)


@contextlib.contextmanager
def holding(folder: Path, patience: float) -> Iterator[Lease]:
    """Hold the folder, after waiting up to `patience` seconds for a live holder to leave."""
    deadline = time.monotonic() + patience
    with (folder / LOCK).open("a") as file:
        while not try_lock(file):
            _wait(folder, deadline)
        with keeping(file), _leasing(folder, _LEASE, deadline) as lease:
            yield lease


def claiming(folder: Path) -> contextlib.AbstractContextManager[Lease]:
    """Be the only one who is launching a coordinator for the folder."""
    (folder / LOCK).open("a").close()  # which marks the folder as ours
    return _leasing(folder, _CLAIM, time.monotonic() + _CLAIM_PATIENCE)


@contextlib.contextmanager
def _leasing(folder: Path, kind: str, deadline: float) -> Iterator[Lease]:
    while (lease := _try_lease(folder, kind)) is None:
        _wait(folder, deadline)
    try:
        yield lease
    finally:
        lease.release()


def _wait(folder: Path, deadline: float) -> None:
    if time.monotonic() > deadline:
        raise InputError(f"{folder} is in use by another coordinator. See `deki status`, or `deki stop` it.")
    time.sleep(random.SystemRandom().uniform(0, 2 * _POLL_SECONDS))  # so that two contenders fall out of step


def is_locked(folder: Path) -> bool:
    """Whether the folder has a holder whose locks reach this node."""
    with contextlib.suppress(FileNotFoundError), (folder / LOCK).open() as file:
        if not try_lock(file, shared=True):
            return True
        with keeping(file):
            return False
    return False


def is_frozen(folder: Path) -> bool | None:
    """Whether the holder is stopped by a signal or by its control group. None unless it is on this machine."""
    holders = [
        pid for file in _leases(folder, _LEASE) if (pid := _holder(file)) and not _holder_is_gone(file)
    ]
    return any(map(heartbeat.is_frozen, holders)) if holders else None


def is_claimed(folder: Path) -> bool:
    return is_leased(folder, _CLAIM)


def is_leased(folder: Path, kind: str = _LEASE) -> bool:
    """Whether a lease has been touched within its term."""
    for file in _leases(folder, kind):
        beat = None if _holder_is_gone(file) else _last_beat(file)
        # One that looks old is watched for a moment, in case the clocks differ.
        if beat and (time.time() - beat < _term() or _beats_again(file, beat, _glance())):
            return True
    return False


def _try_lease(folder: Path, kind: str) -> Lease | None:
    for other in _leases(folder, kind):
        beat = None if _holder_is_gone(other) else _last_beat(other)
        if beat and _beats_again(other, beat, _glance()):
            return None
        if beat and time.time() - beat < _CLOCK_SKEW_SECONDS and _last_beat(other):  # it may have just left
            note = "Waiting %g s to be sure that the last coordinator of %s is gone."
            logging.getLogger("deki_dist").warning(note, _term(), folder)
            if _beats_again(other, beat, _term()):
                return None
        remove(other)
    file = folder / f"{kind}-{process_table()}-{folder.stat().st_ino}-{os.getpid()}-{secrets.token_hex(4)}"
    file.touch(exist_ok=False)
    if _leases(folder, kind) == [file]:
        return Lease(file)
    remove(file)
    return None


def _term() -> float:
    return _TERM_FACTOR * heartbeat.patience()


def _glance() -> float:
    """Long enough to see a live holder beat."""
    return 2 * _term() / _BEATS_A_TERM


def _leases(folder: Path, kind: str) -> list[Path]:
    return list(folder.glob(f"{kind}-*-*-*-*"))


def _last_beat(file: Path) -> float | None:
    # Opening it makes a network file system ask its server.
    with contextlib.suppress(FileNotFoundError), patiently(lambda: file.open("rb"), file) as opened:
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


def _holder(file: Path) -> int | None:
    """Its process id, if that means anything on this machine."""
    table, _, pid, _ = file.name.split("-")[-4:]
    return int(pid) if table == process_table() and pid.isdigit() else None


def _holder_is_gone(file: Path) -> bool:
    """Only the holder's own machine can tell. The lease in a copy of a live folder has no holder either."""
    if (pid := _holder(file)) is None:
        return False
    return file.name.split("-")[-3] != str(file.parent.stat().st_ino) or is_gone(pid)
