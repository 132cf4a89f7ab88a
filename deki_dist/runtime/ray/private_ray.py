"""A Ray of this process's own. It makes no outside connection, and leaves no file behind."""

import contextlib
import json
import os
import secrets
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import psutil
import ray

from deki_dist.files.system.changing import remove_tree
from deki_dist.processes.environment import set_variables
from deki_dist.processes.posix.groups import FolderWatcher
from deki_dist.runtime.pools import machine
from deki_dist.runtime.ray.private_interfaces import forget_token
from deki_dist.runtime.ray.session import connect

#: A socket's path has at most 103 bytes on macOS. Ray adds up to 64 to its folder's, and we add 14 to this.
_LONGEST_TEMPORARY_PATH = 25
#: Ray's own default: it sets the rest of the free memory aside for its object store.
_GRANTED_SHARE = 0.7
_USER_ENVIRONMENT = "DEKI_USER_ENVIRONMENT"
# A Ray head asks cloud metadata addresses for the provider's name even with usage statistics off. A proxy at a
# closed loopback port stops that. The last variable turns clusters off, which keeps Ray on loopback.
_OFFLINE = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "http_proxy": "http://127.0.0.1:9",
    "no_proxy": "127.0.0.1,localhost",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
}


def grantable_memory() -> float:
    """The bytes that a private Ray started now would have for its workers."""
    return _GRANTED_SHARE * min(psutil.virtual_memory().available, machine.memory())


@contextlib.contextmanager
def private_ray(cores: int, memory: float | None = None) -> Iterator[None]:
    """Start it on loopback, with token authentication."""
    token = {} if _user_has_token() else {"RAY_AUTH_TOKEN": secrets.token_hex(32)}
    theirs = json.dumps({name: os.environ.get(name) for name in _OFFLINE | token})
    with _temporary_folder() as folder, _variables(token), contextlib.ExitStack() as stack:
        forget_token()
        stack.callback(forget_token)
        stack.callback(ray.shutdown, wait_for_processes=True)  # or they would write to the folder again
        with _variables(_OFFLINE | {_USER_ENVIRONMENT: theirs}):
            connect(
                loopback_only=True,
                address="local",
                num_cpus=cores,
                num_gpus=len(machine.gpus()),
                include_dashboard=False,
                _memory=int(memory or grantable_memory()),
                _temp_dir=str(folder),
            )
        yield


def restore_user_environment() -> None:
    """In a private Ray's worker, give the simulator back the user's own proxy settings."""
    set_variables(json.loads(os.environ.pop(_USER_ENVIRONMENT, "{}")))


def _user_has_token() -> bool:
    """If not, Ray would write one to the home folder."""
    in_environment = any(os.environ.get(name) for name in ("RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH"))
    return in_environment or Path("~/.ray/auth_token").expanduser().exists()


@contextlib.contextmanager
def _variables(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    set_variables(values)
    try:
        yield
    finally:
        set_variables(before)


@contextlib.contextmanager
def _temporary_folder() -> Iterator[Path]:
    """A folder in the user's temporary one. If its path is too long for sockets, Ray gets a short link to it."""
    chosen = os.environ.get("RAY_TMPDIR", "")
    parent = Path(chosen if chosen and Path(chosen).is_dir() else tempfile.gettempdir()).absolute()
    with contextlib.ExitStack() as stack:

        def make(inside: Path) -> Path:
            made = Path(tempfile.mkdtemp(prefix="deki-", dir=inside))
            stack.callback(FolderWatcher(made).release)
            stack.callback(remove_tree, made)
            return made

        folder = make(parent)
        if len(os.fsencode(parent)) > _LONGEST_TEMPORARY_PATH:
            (link := make(Path("/tmp")) / "ray").symlink_to(folder)
            folder = link
        yield folder
