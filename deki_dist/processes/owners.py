"""Telling whether the process that left a file is gone, on storage that other machines may share."""

import contextlib
import hashlib
import os
import socket
from pathlib import Path

import psutil


def process_table() -> str:
    """A name that two processes share only if a process id means the same to both."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        if psutil.LINUX:
            parts += [
                Path("/proc/sys/kernel/random/boot_id").read_text(),
                str(Path("/proc/self/ns/pid").readlink()),
            ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def is_gone(pid: int) -> bool:
    """The kernel has the last word, since /proc may hide a process or be another namespace's."""
    if psutil.WINDOWS:  # where signal 0 is Ctrl-C
        return not psutil.pid_exists(pid)
    with contextlib.suppress(psutil.Error):
        if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
            return True
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
