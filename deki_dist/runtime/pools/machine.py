"""How many workers this machine has room for."""

import contextlib
import logging
import os

import psutil

from deki_dist.errors import InputError
from deki_dist.problem.simulator import Resources
from deki_dist.processes.control_groups import ControlGroups
from deki_dist.processes.system import host

#: The files that a coordinator keeps open for each local worker, and the most that it opens for all else.
_FILES_A_WORKER, _OTHER_FILES = 2, 16


def gpus() -> list[str]:
    """The CUDA devices that this process may use."""
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [device for device in visible.split(",") if device.strip() not in ("", "-1")]
    return list(map(str, range(host.gpu_count())))


def cores() -> int:
    """The cores that this process may use, and has the processor time for."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(min(visible, ControlGroups().cores())))


def memory() -> float:
    """The bytes that this process and its children may use."""
    return min(psutil.virtual_memory().total, ControlGroups().memory())


def room(wanted: int) -> float:
    """The most bytes that this process could allocate. Swap is looked at only if the `wanted` bytes need it."""
    physical = memory()
    if wanted > physical:
        with contextlib.suppress(RuntimeError):  # Windows can have the counters for it turned off
            physical += psutil.swap_memory().total
    return min(physical, host.address_space_left())


def within_open_files(workers: int, each: int = _FILES_A_WORKER, others: int = _OTHER_FILES) -> int:
    """As many of these local workers as the limit on open files allows, once that is raised as far as they need."""
    taken, most = host.open_files(others + each * workers)
    if (needed := taken + others + each * workers) <= most:
        return workers
    fitting = int(most - taken - others) // each
    limit = f"{workers} worker(s) need {needed} open files, but {host.FILE_LIMIT} allows {most}."
    if fitting < 1:
        raise InputError(f"{limit} Raise it.")
    if fitting < workers:
        logging.getLogger("deki_dist").warning("%s Only %d will be used.", limit, fitting)
    return fitting


def local_workers(needs: Resources, asked: int | None, granted_memory: float | None = None) -> int:
    """`asked`, or else as many as fit. Cores may be oversubscribed on request, but not memory or GPUs."""
    fitting = max(1, cores() // needs.total_cores)
    for what, need, present in (
        ("GPUs", needs.gpus, len(gpus()) if needs.gpus else 0),
        ("GB of memory", (needs.memory or 0) / 1e9, (granted_memory or memory()) / 1e9),
    ):
        if need * (asked or 1) > present:
            raise InputError(
                f"{asked or 1} worker(s) need {need:.3g} {what} each, but this machine has {present:.3g} "
                "to give. Ask for less, use fewer workers, or join a cluster with --address."
            )
        if need:
            fitting = min(fitting, int(present // need))
    return asked or fitting
