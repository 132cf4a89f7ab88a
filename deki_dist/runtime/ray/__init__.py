"""The Ray backend. Nothing else imports Ray."""

from importlib.util import find_spec

from deki_dist.errors import InputError

if find_spec("ray") is None:
    raise InputError(
        "The backend 'ray' needs Ray, which is not installed here. Ray has no release for Intel Macs; elsewhere, "
        "install deki-dist again with its dependencies. The backend 'local' uses all of this machine without Ray."
    )
