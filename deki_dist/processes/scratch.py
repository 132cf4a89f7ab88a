"""The names of workers' scratch folders, by which those that a killed job has left can be cleared."""

import contextlib
import os
import re
import stat
import tempfile
from pathlib import Path

from deki_dist.files.system.changing import remove_tree
from deki_dist.files.system.names import is_own
from deki_dist.processes.owners import is_gone, process_table


def own_prefix() -> str:
    return f"deki-scratch-{process_table()}-{os.getpid()}-"


def clear_abandoned() -> None:
    """Remove this user's folders whose worker is known to be gone. Only its own machine can tell."""
    ours = re.compile(rf"deki-scratch-{process_table()}-(\d{{1,9}})-\w+")
    with contextlib.suppress(OSError):  # a folder may be open to writing and not to listing
        for folder in Path(tempfile.gettempdir()).iterdir():
            if (named := ours.fullmatch(folder.name)) and is_gone(int(named[1])):
                with contextlib.suppress(OSError):  # other workers are clearing too
                    found = folder.lstat()
                    if stat.S_ISDIR(found.st_mode) and is_own(found):
                        remove_tree(folder)
