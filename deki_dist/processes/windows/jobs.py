"""Job Objects: sets of processes that Windows ends together, at the latest when the process that made the set ends.

A process's children join its job, and cannot leave one that does not allow it. Jobs nest, so a run's job lies within
its worker's.
"""

import contextlib
import functools
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import psutil
import pywintypes
import win32api
import win32con
import win32event
import win32job
import winerror

#: The exit status of a process that a job has ended.
KILLED = 1
#: How long killed processes are waited for. One that is stuck in the kernel is then given up on.
_DYING_SECONDS = 5.0
#: With the second, a program that crashes ends, and shows no dialog that would wait for a click.
_LIMITS = win32job.JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE | win32job.JOB_OBJECT_LIMIT_DIE_ON_UNHANDLED_EXCEPTION


class Job:
    def __init__(self) -> None:
        self._started: list[subprocess.Popen[bytes]] = []
        with _as_os_error():
            self._handle = win32job.CreateJobObject(None, "")
            kind = win32job.JobObjectExtendedLimitInformation
            settings = win32job.QueryInformationJobObject(self._handle, kind)
            settings["BasicLimitInformation"]["LimitFlags"] = _LIMITS
            win32job.SetInformationJobObject(self._handle, kind, settings)

    def start(self, command: str | Sequence[str], flags: int, **keywords: Any) -> subprocess.Popen[bytes]:
        """The process is suspended until it is in the job, so that no child of it can be born outside."""
        # Children inherit this mode, in which a missing DLL shows no dialog either.
        win32api.SetErrorMode(win32api.SetErrorMode(0) | win32con.SEM_FAILCRITICALERRORS)
        launch: Callable[[], subprocess.Popen[Any]] = functools.partial(
            subprocess.Popen, command, creationflags=flags | win32con.CREATE_SUSPENDED, **keywords
        )
        try:
            process = launch()
        except OSError as error:
            if error.winerror != winerror.ERROR_INTERNAL_ERROR:
                raise
            process = launch()  # Wine loses a new process in this way now and then
        self._started.append(process)
        try:
            with _as_os_error():
                rights = win32con.PROCESS_SET_QUOTA | win32con.PROCESS_TERMINATE
                win32job.AssignProcessToJobObject(
                    self._handle, win32api.OpenProcess(rights, False, process.pid)
                )
                psutil.Process(process.pid).resume()
        except BaseException:
            process.kill()
            raise
        return process

    def close(self) -> None:
        """End every process, and wait until they have let go of their files."""
        if not self._handle:
            return
        deadline = time.monotonic() + _DYING_SECONDS
        with contextlib.closing(self._handle), _as_os_error():
            win32job.TerminateJobObject(self._handle, KILLED)
            while self._is_at_work() and time.monotonic() < deadline:
                time.sleep(0.005)

    def _is_at_work(self) -> bool:
        # The job's own count may include ended processes to which somebody still has a handle.
        members = win32job.QueryInformationJobObject(self._handle, win32job.JobObjectBasicProcessIdList)
        statuses = [process.poll() for process in self._started]
        return None in statuses or any(map(psutil.pid_exists, members))


def wait_for(process: subprocess.Popen[bytes], seconds: float) -> None:
    """If Ctrl-C comes as `Popen.wait` times out, some Pythons go on to wait for a negative time, which is for ever."""
    if process.poll() is None:
        with (
            _as_os_error(),
            contextlib.closing(win32api.OpenProcess(win32con.SYNCHRONIZE, False, process.pid)) as handle,
        ):
            win32event.WaitForSingleObject(handle, round(1000 * max(seconds, 0)))


@contextlib.contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except pywintypes.error as error:
        raise OSError(None, error.strerror, None, error.winerror) from error
    except psutil.Error as error:
        raise OSError(None, str(error)) from error
