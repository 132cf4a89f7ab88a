"""Which files make up a model: what is copied for a run, shipped to other hosts and fingerprinted."""

import contextlib
import fnmatch
import hashlib
import os
import posixpath
import re
import shutil
import stat
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from deki_dist.errors import InputError, SimulatorError
from deki_dist.files.system import copies
from deki_dist.files.system.names import folded, is_link, relative, reserved_part

MAX_FILES = 100_000
MAX_DEPTH = 64
#: Files above this size are fingerprinted by their size and by samples.
_HASHED_WHOLE = 64 * 2**20
#: A worker holds this much of the model in memory, which is faster to write out and safe from later edits.
_HELD_BYTES = 32 * 2**20

_CLUTTER = (
    *(".git", ".hg", ".svn", ".idea", ".vscode", ".tox", ".pixi", "node_modules"),
    *("__pycache__", ".*_cache", ".ipynb_checkpoints", "deki-scratch-*", ".DS_Store", ".nfs*"),
    *("slurm-*.out", "slurm-*.err", "nohup.out"),
    *(".*.swp", "~$*", ".~lock.*"),  # what editors keep beside an open file
)
_LOGS = ("*.log", "*.out", "*.err", "slurm-*")
#: A fingerprint has this for a file that is no part of the model. Were the file left out, a folder in which an earlier
#: release recorded it would take it for gone.
FOREIGN = "foreign"
#: A larger file that the command names is not searched for the names of others.
_SCRIPT_BYTES = 2**20


@dataclass(frozen=True, slots=True)
class Entry:
    """A file or folder of the model. With `link`, a run gets a link instead of a copy.

    `link` is "" for a link to the original, or else a path relative to the entry, inside the run's own copy.
    """

    path: str
    mode: int
    size: int
    link: str | None = None


class ModelFolder:
    """The listing of a model's folder at the time when this is made.

    `link` and `exclude` are glob patterns. `fresh` are the paths that each run writes, and `companions` are patterns
    for the files that it writes beside them. The `untracked` paths are copied but do not count as the model's. An
    environment is left out, unless `command` mentions it.
    The command starts in the subfolder `start_in`. Only the files and folders in `parts` belong to the model.
    """

    _start_in = "."
    _foreign: Collection[str] = ()

    def __init__(
        self,
        folder: Path,
        *,
        link: Sequence[str] = (),
        exclude: Sequence[str] = (),
        fresh: Collection[str] = (),
        companions: Collection[str] = (),
        untracked: Collection[str] = (),
        command: str = "",
        start_in: str = ".",
        parts: Collection[str] = (".",),
    ) -> None:
        self._start_in, self._parts = start_in, set(parts)
        self._link, self._exclude, self._command = link, exclude, command.replace("\\", "/")
        self._fresh = {path.casefold() for path in fresh}
        self._companions = [pattern.casefold() for pattern in companions]
        self._written = {str(parent) for path in fresh for parent in PurePosixPath(path).parents}
        self._untracked = set(untracked)
        self._streams = _own_streams()
        #: What a run's folder starts with, parents first.
        self.entries: list[Entry] = []
        #: The regular files behind those entries, the linked ones too.
        self.files: list[Entry] = []
        if not folder.is_dir():
            raise InputError(f"The model's folder {folder} does not exist.")
        try:
            self._list(folder, folder, "", (), linked=False)
        except OSError as error:
            raise InputError(
                f"{error.filename} cannot be read: {error.strerror}. If the model does not need it, exclude it."
            ) from None
        for pattern in link:
            if not any(_is_meant(entry.path, [pattern]) for entry in self.entries):
                raise InputError(f"link has {pattern!r}, which matches nothing in {folder}.")

    def copied(self) -> list[Entry]:
        """The files of which each run gets a copy."""
        return [entry for entry in self.entries if entry.link is None and stat.S_ISREG(entry.mode)]

    def shipped(self) -> list[Path]:
        """The files and empty folders that a host needs."""
        parents = {entry.path.rpartition("/")[0] for entry in (*self.entries, *self.files)}
        empty = [e for e in self.entries if stat.S_ISDIR(e.mode) and e.link is None and e.path not in parents]
        return [Path(entry.path) for entry in (*self.files, *empty)]

    def fingerprint(self, folder: Path) -> dict[str, str]:
        # An empty file is mostly one that the shell has just made for our own output.
        tracked = (entry.path for entry in self.files if entry.size and self.tracks(entry))
        digests = {file_key(path): file_digest(folder / path) for path in tracked}
        return digests | {file_key(path): FOREIGN for path in self._foreign}

    def disown(
        self, folder: Path, tests: Mapping[str, Callable[[Path], bool]], entry_point: str = ""
    ) -> None:
        """Stop tracking the files that pass the test for their suffix, unless the model may read them.

        It may if its command or `entry_point` mentions them, or a script that is named there does.
        """
        found = [
            entry.path
            for entry in self.files
            if (test := tests.get(PurePosixPath(entry.path).suffix.lower()))
            and self.tracks(entry)
            and test(folder / entry.path)
        ]
        if not found:
            return
        texts = [start := f"{self._command}\n{entry_point}"]
        for entry in self.files:
            if entry.size <= _SCRIPT_BYTES and entry.path.rpartition("/")[2] in start:
                with contextlib.suppress(OSError):
                    texts.append((folder / entry.path).read_text(encoding="utf-8", errors="replace"))
        self._foreign = [path for path in found if not any(path.rpartition("/")[2] in text for text in texts)]
        self._untracked.update(self._foreign)

    def tracks(self, entry: Entry) -> bool:
        is_log = matches(entry.path, _LOGS) and not entry.mode & stat.S_IXUSR  # a.out is a program
        return entry.path not in self._untracked and not (is_log and not self._is_read(entry.path))

    def _is_read(self, path: str) -> bool:
        """Whether the command names this file other than as the target of a redirection."""
        return any(
            not before.rstrip().endswith(">") for before in self._command.split(self._named(path))[:-1]
        )

    def _named(self, path: str) -> str:
        """A path as the command would write it."""
        return path if self._start_in == "." else relative(f"/{path}", f"/{self._start_in}")

    def _is_part(self, path: str) -> bool:
        return "." in self._parts or not self._parts.isdisjoint(_upwards(path))

    def _list(self, root: Path, here: Path, prefix: str, above: tuple[Path, ...], *, linked: bool) -> None:
        if len(above) > MAX_DEPTH:
            raise InputError(f"{here} lies more than {MAX_DEPTH} folders deep. Exclude it.")
        above = (*above, here.resolve())
        for item in sorted(here.iterdir()):
            path = prefix + item.name
            if not (self._is_part(path) or any(part.startswith(f"{path}/") for part in self._parts)):
                continue
            if not item.exists() or self._leaves_out(path, status := item.stat()):
                continue
            is_folder = stat.S_ISDIR(status.st_mode)
            if is_folder and _is_run_folder(item):
                continue
            if is_folder and _is_environment(item):
                if f"{self._named(path)}/" in self._command:
                    self.entries.append(Entry(path, status.st_mode, 0, link=""))
                continue
            target = item.resolve() if is_link(item) else None
            if is_folder and target and any(folder.is_relative_to(target) for folder in above):
                continue  # a link up the tree
            if max(len(self.entries), len(self.files)) >= MAX_FILES:
                raise InputError(
                    f"{root} holds more than {MAX_FILES:,} files. Give the model a folder of its own, or "
                    "exclude what it does not need."
                )
            # A run never writes through a link: folders on the way to its inputs and outputs are real.
            shared = target is not None or _is_meant(path, self._link, parents=True)
            link = "" if shared and path not in self._written else None
            if link == "" and target and target.is_relative_to(above[0]) and not linked:
                inside = target.relative_to(above[0]).as_posix()
                if self._is_part(inside) and not self._is_excluded(inside, parents=True):
                    link = relative(target, above[0] / prefix)
            entry = Entry(path, status.st_mode, 0 if is_folder else status.st_size, link)
            if not linked:
                self.entries.append(entry)
            if is_folder and not link:
                self._list(root, item, f"{path}/", above, linked=linked or link is not None)
            elif not link:
                self.files.append(entry)

    def _leaves_out(self, path: str, status: os.stat_result) -> bool:
        return (
            not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode))
            or path.casefold() in self._fresh
            or any(fnmatch.fnmatchcase(path.casefold(), pattern) for pattern in self._companions)
            or (status.st_dev, status.st_ino) in self._streams
            or self._is_excluded(path)
        )

    def _is_excluded(self, path: str, *, parents: bool = False) -> bool:
        return matches(path, _CLUTTER, parents=parents) or _is_meant(path, self._exclude, parents=parents)


class Copier:
    """Makes fresh copies of a model's folder."""

    def __init__(self, listing: ModelFolder, folder: Path) -> None:
        self._folder = folder
        self._plan: list[tuple[Entry, bytes | None, int]] = []
        room = _HELD_BYTES
        for entry in listing.entries:
            content, modified = None, 0
            if entry.link is None and stat.S_ISREG(entry.mode):
                try:
                    status = (folder / entry.path).stat()
                    if status.st_size <= room:
                        content, room = (folder / entry.path).read_bytes(), room - status.st_size
                except OSError as error:
                    if not listing.tracks(entry):
                        continue
                    raise SimulatorError(
                        f"the model's file {entry.path} cannot be read: {error.strerror}"
                    ) from None
                modified = status.st_mtime_ns
            self._plan.append((entry, content, modified))
        # Those within the copy come last, when what they lead to is there.
        self._links = sorted(
            (entry for entry in listing.entries if entry.link is not None), key=lambda entry: bool(entry.link)
        )
        #: Each copied file's modification time, by which the files that a run has changed are told.
        self.modified = {entry.path: time for entry, _, time in self._plan if time}

    def touched(self) -> list[str]:
        """The files that are too large to be held, and have been written to since this was made."""
        return [
            entry.path
            for entry, content, modified in self._plan
            if content is None and modified and (self._folder / entry.path).stat().st_mtime_ns != modified
        ]

    def copy_to(self, target: Path) -> None:
        target.mkdir()
        for entry, content, modified in self._plan:
            if entry.link is not None:
                continue
            if stat.S_ISDIR(entry.mode):
                (target / entry.path).mkdir()
                continue
            place = f"{target}/{entry.path}"
            if content is None:
                shutil.copyfile(self._folder / entry.path, place)
            # It keeps its time, so that make rebuilds nothing.
            copies.write_copy(place, content or b"", entry.mode, modified)
        for entry in self._links:
            copies.link(target / entry.path, Path(entry.link or self._folder / entry.path))


def matches(path: str, patterns: Iterable[str], *, parents: bool = False) -> bool:
    """Whether a pattern fits the path, or with `parents` a folder above it. One without a slash fits a name."""
    for place in _upwards(path) if parents else (path,):
        name = place.rpartition("/")[2]
        for pattern in patterns:
            whole = pattern.rstrip("/").removeprefix("./")
            subject = place if "/" in pattern.rstrip("/") else name
            if subject == whole or fnmatch.fnmatchcase(subject, whole):
                return True
    return False


def _is_meant(path: str, patterns: Iterable[str], *, parents: bool = False) -> bool:
    """As `matches`, for the user's own patterns, whose letter case counts only if the system's names have one."""
    return matches(folded(path), [*map(folded, patterns)], parents=parents)


def relative_path(what: str, path: str | os.PathLike[str]) -> str:
    """A path inside the model's folder, in its plain form."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{what} must be a path, but got {path!r:.60}.")
    plain = posixpath.normpath(os.fspath(path).replace("\\", "/"))
    if re.match("/|[A-Za-z]:/", plain) or plain.split("/")[0] in (".", "..") or "\0" in plain:
        raise InputError(
            f"{what} must lie inside the model's folder, since each run has its own copy, but is {str(path)!r}."
        )
    if part := reserved_part(plain):
        raise InputError(
            f"{what} cannot be named {plain[:200]!r}, since Windows reserves {part!r} there. Rename it."
        )
    return plain


def _upwards(path: str) -> Iterator[str]:
    while path:
        yield path
        path = path.rpartition("/")[0]


def _is_run_folder(folder: Path) -> bool:
    """A run folder, or a folder that holds nothing but run folders."""
    if (folder / "journal.sqlite").exists():
        return True
    inner = (item for item in folder.iterdir() if not item.name.startswith("."))
    found = False
    for item in inner:
        if not (found := item.is_dir() and (item / "journal.sqlite").exists()):
            return False
    return found


def _is_environment(folder: Path) -> bool:
    return (folder / "pyvenv.cfg").exists() or (folder / "conda-meta").is_dir()


def _own_streams() -> set[tuple[int, int]]:
    """The identities of the files to which this process's standard output and error go."""
    found = set()
    for descriptor in (1, 2):
        with contextlib.suppress(OSError):
            status = os.fstat(descriptor)
            if status.st_ino:  # Windows numbers no pipe, nor the files of some shares
                found.add((status.st_dev, status.st_ino))
    return found


def file_key(path: str) -> str:
    return f"the file {path}"


def file_digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            if (size := os.fstat(file.fileno()).st_size) <= _HASHED_WHOLE:
                return hashlib.file_digest(file, "sha256").hexdigest()[:16]
            hasher = hashlib.sha256(str(size).encode())
            for sample in range(257):
                file.seek((size - 2**16) * sample // 256)
                hasher.update(file.read(2**16))
            return hasher.hexdigest()[:16]
    except OSError:
        return "unreadable"
