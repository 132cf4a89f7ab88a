"""File names and commands as they are written on Windows: with backslashes, and in any letter case."""

import os
import re
import shlex
import shutil
from pathlib import Path, PurePosixPath, PureWindowsPath

from deki_dist.errors import InputError

_WORD = re.compile(r""""[^"]*"|'[^']*'|[^\s"'<>|;&]+""")


class Folder:
    """A folder in which names are looked up as Windows would."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._listings: dict[Path, dict[str, list[str]]] = {}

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
        path = os.path.normpath(name.replace("\\", "/"))
        if PureWindowsPath(path).anchor or path.split("/")[0] in ("..", ".") or "\0" in path:
            raise InputError(
                f"{place}: {name[:200]!r} is not a file inside the control file's folder. Each run works in "
                "its own copy of that folder, so move the control file above the model's files."
            )
        return self.spelling(path)

    def command(self, line: str, place: str) -> str:
        """A command line for a POSIX shell: only words that name a file in the folder are changed."""

        def respell(match: re.Match[str]) -> str:
            written = match[0].strip("\"'")
            name = self.spelling(written)
            before = line[: match.start()].rstrip()
            is_program = before[-1:] in ("", ";", "|", "&") and not before.endswith(">&")
            if is_program and name.lower().endswith((".bat", ".cmd")):
                self._check_batch_file(name, place)
            # Windows looks for a program in the current folder, and a shell does not.
            if is_program and (program := self._program(name)):
                return shlex.quote(f"./{program}")
            if not is_program and self._is_respelt(written, name):
                return shlex.quote(f"./{name}" if written.startswith(("./", ".\\")) else name)
            return match[0]

        # PEST takes quotes round a whole command line, which a shell would take for one word.
        if re.fullmatch(r""""[^"]*"|'[^']*'""", line) and not _is_file(self.path / self.spelling(line[1:-1])):
            line = line[1:-1]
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
        if Path(name).is_absolute():
            return None
        for file in (name, self.spelling(re.sub(r"(?i)\.exe$", "", name))):
            if _is_file(self.path / file) and os.access(self.path / file, os.X_OK):
                return file
        return name if _is_file(self.path / name) and not shutil.which(name) else None

    def _check_batch_file(self, name: str, place: str) -> None:
        if _is_file(self.path / name) and not os.access(self.path / name, os.X_OK):
            raise InputError(
                f"{place}: {name} is a Windows batch file, which cannot run here. List its commands under "
                f"'* model command line', or if it is a shell script, run: chmod +x {shlex.quote(name)}"
            )


def _is_file(path: Path) -> bool:
    return os.path.isfile(path)  # noqa: PTH113 (Path.is_file raises on a name that is too long)
