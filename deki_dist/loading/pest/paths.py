"""File names and commands as they are written on Windows: with backslashes, and in any letter case."""

import os
import posixpath
import re
import shlex
from pathlib import Path, PurePosixPath, PureWindowsPath

from deki_dist.errors import InputError
from deki_dist.files.system.names import is_unix_program, relative, reserved_part
from deki_dist.processes.system import shell

_WORD = re.compile(r""""[^"]*"|'[^']*'|[^\s"'<>|;&]+""")

_CD = re.compile(r"\bcd\s")


class Folder:
    """A folder in which names are looked up as Windows would."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._listings: dict[Path, dict[str, list[str]]] = {}
        #: The files and folders above or beside this one that a run needs. Each is copied whole.
        self.reached: set[Path] = set()
        #: The folder that holds all of those and this one.
        self.root = path.resolve()
        self._home = self.root

    def has(self, name: str) -> bool:
        return _is_file(self.path / name)

    def has_folder(self, name: str) -> bool:
        return os.path.isdir(self.path / name)  # noqa: PTH112 (as in _is_file)

    def reach(self, name: str, place: str, *, whole: bool = False) -> None:
        """Note a relative path that a run uses. Of a folder above this one, only a `whole` one brings its content."""
        parts = PurePosixPath(posixpath.normpath(name)).parts
        if not (ups := parts.count("..")):
            return
        if ups >= len(self._home.parents):
            raise InputError(
                f"{place}: {name[:200]!r} reaches the top of the file system, which no run can copy."
            )
        above = self._home.parents[ups - 1]
        self.root = min(self.root, above, key=lambda folder: len(folder.parts))
        if whole or len(parts) > ups:
            self.reached.add(above.joinpath(*parts[ups : ups + 1]))

    def from_root(self, name: str | Path) -> str:
        """A path relative to `root`, once all that a run needs has been noted."""
        return relative(self._home / name, self.root)

    def spelling(self, name: str) -> str:
        """`name` with forward slashes, and with each part that exists spelt as it is on disk."""
        found = PurePosixPath()
        for part in PurePosixPath(name.replace("\\", "/")).parts:
            matches = self.matches(self.path / found, part)
            found /= matches[0] if len(matches) == 1 else part
        return str(found)

    def matches(self, folder: Path, name: str) -> list[str]:
        """The entries of `folder` that differ from `name` in letter case at most."""
        if folder not in self._listings:
            listing = self._listings[folder] = {}
            try:
                for entry in folder.iterdir():
                    listing.setdefault(entry.name.lower(), []).append(entry.name)
            except (OSError, ValueError):
                pass
        return self._listings[folder].get(name.lower(), [])

    def existing(self, name: str, place: str) -> Path:
        """The path of a file that has to be there."""
        path = self.path / self.spelling(name)
        if not _is_file(path):
            raise InputError(
                f"{place}: the file {name[:200]!r} is missing. It was looked for in {self.path.absolute()}, "
                "in any letter case."
            )
        return path

    def model_file(self, name: str, place: str) -> str:
        """The relative path of a file that each run writes in its own copy of the folder."""
        path = posixpath.normpath(name.replace("\\", "/"))
        if PureWindowsPath(path).anchor or path.split("/")[-1] in ("..", ".") or "\0" in path:
            raise InputError(
                f"{place}: {name[:200]!r} is not a relative path to a file. Each run works in its own copy of the "
                "model, so name the file as seen from the control file's folder."
            )
        if part := reserved_part(path):
            raise InputError(
                f"{place}: Windows reserves {part!r}, so it can have no file {name[:200]!r}. Rename it."
            )
        path = self.spelling(path)
        self.reach(posixpath.dirname(path), place, whole=True)
        return path

    def unquoted(self, line: str) -> str:
        """PEST takes quotes round a whole command line, which a shell would take for one word."""
        if re.fullmatch(r""""[^"]*"|'[^']*'""", line) and not self.has(self.spelling(line[1:-1])):
            return line[1:-1]
        return line

    def command(self, line: str, place: str) -> str:
        """A command line for a POSIX shell: only words that name a file in the folder are changed."""

        def respell(match: re.Match[str]) -> str:
            written = match[0].strip("\"'")
            name = self.spelling(written)
            before = line[: match.start()].rstrip()
            is_program = before[-1:] in ("", ";", "|", "&") and not before.endswith(">&")
            if name.startswith("..") and not _CD.search(before.removesuffix("cd")):
                is_entered = bool(re.search(r"\bcd$", before))
                if self.has_folder(name) or self.has(name) or self.has(name := self._program(name) or name):
                    self.reach(name, place, whole=is_entered)
                    if is_entered:
                        return shlex.quote(name)
            # Windows looks for a program in the current folder, and a shell does not.
            if is_program and (program := self._program(name)):
                return shlex.quote(f"./{program}")
            if not is_program and self._is_respelt(written, name):
                return shlex.quote(f"./{name}" if written.startswith(("./", ".\\")) else name)
            return match[0]

        line = self.unquoted(line)
        return _WORD.sub(respell, line)

    def _is_respelt(self, written: str, name: str) -> bool:
        """Whether an argument is the Windows spelling of a file, or of a file to come in a subfolder."""
        if name == written.removeprefix("./") or not any(mark in written for mark in "./\\"):
            return False
        folder = name.rpartition("/")[0]
        is_to_come = "\\" in written and bool(folder) and os.path.isdir(self.path / folder)  # noqa: PTH112
        return is_to_come or _is_file(self.path / name)

    def _program(self, name: str) -> str | None:
        """The file in this folder that a command's first word means, if any."""
        if PureWindowsPath(name).root:
            return None
        for file in (name, self.spelling(re.sub(r"(?i)\.exe$", "", name))):
            if is_unix_program(self.path / file):
                return file
        return name if _is_file(self.path / name) and not shell.is_on_path(name) else None

    def check_batch_files(self, line: str, place: str) -> None:
        """Refuse a line for the shell that holds a batch file which the shell cannot run."""
        for word in _WORD.findall(self.unquoted(line))[:1] + re.findall(r"[;|&]\s*([^\s;|&<>]+)", line):
            name = self.spelling(word.strip("\"'"))
            if (
                name.lower().endswith((".bat", ".cmd"))
                and self.has(name)
                and not is_unix_program(self.path / name)
            ):
                raise InputError(
                    f"{place}: {name} cannot run as a part of this line. Give a Windows batch file a line of its own, "
                    f"or if it is a shell script, run: chmod +x {shlex.quote(name)}"
                )


def _is_file(path: Path) -> bool:
    return os.path.isfile(path)  # noqa: PTH113 (Path.is_file raises on a name that is too long)
