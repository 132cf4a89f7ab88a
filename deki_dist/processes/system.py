"""The one interface to all that differs between the processes of Windows and of the others.

`posix/` and `windows/` each have these names, and mypy checks their users against both.
"""

import sys

if sys.platform == "win32":
    from deki_dist.processes.windows import host, shell
    from deki_dist.processes.windows.groups import ProcessGroup, Selector, Toucher, inherited_line
    from deki_dist.processes.windows.supervisor import Supervisor
else:
    from deki_dist.processes.posix import host, shell
    from deki_dist.processes.posix.groups import ProcessGroup, Selector, Toucher, inherited_line
    from deki_dist.processes.posix.guard_client import GuardClient as Supervisor

__all__ = ["ProcessGroup", "Selector", "Supervisor", "Toucher", "host", "inherited_line", "shell"]
