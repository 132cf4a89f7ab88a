"""What Linux's control groups, of version 1 or 2, impose on a process. Containers and batch systems use them."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import psutil


class ControlGroups:
    """The groups of one process, and those above them. Where there are none, nothing is limited."""

    def __init__(self, process: Path = Path("/proc/self")) -> None:
        self._folders = list(_folders(process)) if psutil.LINUX else []

    def cores(self) -> float:
        """The quota of processor time, in cores."""
        quotas = [
            _words(folder / "cpu.max")
            or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
            for folder in self._folders
        ]
        limited = (quota for quota in quotas if len(quota) == 2 and quota[0].isdigit())
        return min((int(time) / int(period) for time, period in limited), default=math.inf)

    def memory(self) -> float:
        """The limit in bytes."""
        limits = self._all("memory.max", "memory.limit_in_bytes")
        return min((int(limit) for limit in limits if limit.isdigit()), default=math.inf)

    def frozen(self) -> bool:
        return not {"1", "FROZEN"}.isdisjoint(self._all("cgroup.freeze", "freezer.state"))

    def _all(self, *names: str) -> list[str]:
        return [word for folder in self._folders for name in names for word in _words(folder / name)]


def _folders(process: Path) -> Iterator[Path]:
    # By controllers, as "cpu,cpuacct". The one hierarchy of version 2 has the empty name.
    groups = {
        controllers: path
        for _, controllers, path in (line.split(":", 2) for line in _lines(process / "cgroup"))
    }
    for line in _lines(process / "mountinfo"):
        place, _, system = line.partition(" - ")
        if not system.startswith("cgroup"):
            continue
        root, mount = place.split()[3:5]
        options = {""} if system.startswith("cgroup2") else set(system.split()[-1].split(","))
        for controllers, path in groups.items():
            if options.issuperset(controllers.split(",")):
                # A container sees only its own part of the hierarchy.
                below = Path(path).relative_to(root) if Path(path).is_relative_to(root) else Path()
                yield from (mount / each for each in (below, *below.parents))


def _lines(file: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return file.read_text(errors="surrogateescape").splitlines()
    return []


def _words(file: Path) -> list[str]:
    return " ".join(_lines(file)).split()
