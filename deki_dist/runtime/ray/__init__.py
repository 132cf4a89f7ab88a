"""The Ray backend. Nothing else imports Ray."""

from importlib.util import find_spec

from deki_dist.errors import InputError
from deki_dist.processes.system import host

if not host.RUNS_RAY:
    raise InputError(
        "The backend 'ray' does not work on Windows. The backend 'local' uses all of this machine without Ray: "
        "choose it with --backend local, also to resume what was begun on a cluster."
    )
if find_spec("ray") is None:
    raise InputError(
        "The backend 'ray' needs Ray, which is not installed here. Ray has no release for Intel Macs; elsewhere, "
        "install deki-dist again with its dependencies. The backend 'local' uses all of this machine without Ray."
    )
