"""Commands as `cmd.exe` takes them, and what their statuses mean. `posix/shell.py` explains each name."""

import errno
import os
import re
import subprocess
from collections.abc import Iterable, Mapping
from pathlib import Path

from deki_dist.processes.commands import PYTHON, ShellStep, with_python

RUNS_BATCH_FILES = True
_BATCH_SUFFIXES = (".bat", ".cmd")
_PROGRAM_SUFFIXES = (".com", ".exe", *_BATCH_SUFFIXES)
_MEANINGS = {
    9009: "program not found",
    0xC0000005: "access violation",
    0xC000001D: "illegal instruction",
    0xC000007B: "a DLL is for another processor",
    0xC0000094: "integer division by zero",
    0xC00000FD: "stack overflow",
    0xC0000135: "a DLL is missing",
    0xC0000139: "a DLL is of another version",
    0xC000013A: "ended by Ctrl-C",
    0xC0000374: "heap corruption",
    0xC0000409: "aborted",
}
_UNIX_WORDS = {"python3": PYTHON, "rm": "del", "cp": "copy", "mv": "move", "cat": "type"}


def quote(word: str) -> str:
    """Within quotes, cmd.exe takes & | < > ^ ( ) for text. A doubled quote keeps it within them."""
    if re.fullmatch(r"[\w+./:\\-]+", word):
        return word
    return '"{}"'.format(re.sub(r'(\\*)("|\Z)', r"\1\1\2\2", word))


def _inert(word: str) -> str:
    """No quote keeps cmd.exe from expanding %NAME%. An empty slice of %cd% after each % does."""
    return quote(word).replace("%", "%%cd:~,%")


def is_on_path(name: str) -> bool:
    return _program(name, _folders(os.environ)) is not None


def objection(step: ShellStep) -> str | None:
    if isinstance(step, str) and re.search(r"[\r\n]", step.strip()):
        return "cmd.exe would run only its first line. Make each line a step, or put them into a batch file."
    return None


def command_line(step: ShellStep, folder: Path, env: Mapping[str, str]) -> str:
    """What starts the step. Windows itself would seek a program in our own working folder and PATH, not the run's."""
    if isinstance(step := with_python(step, _inert), str):
        return _for_cmd(step.strip())
    if (program := _program(step[0], [folder, *_folders(env)])) is None:
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
    words = [os.path.normpath(program), *step[1:]]
    if program.suffix.lower() not in _BATCH_SUFFIXES:
        return subprocess.list2cmdline(words)
    if re.search(r"[\r\n]", "".join(words)):
        raise OSError(errno.EINVAL, "a batch file cannot be given a line break")
    return _for_cmd(" ".join(map(_inert, words)))


def _for_cmd(line: str) -> str:
    """No AutoRun commands, !NAME! is text, and only the outer quotes are taken off. COMSPEC could be another shell."""
    cmd = Path(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32", "cmd.exe")
    return f'"{cmd}" /d /e:on /v:off /s /c "{line}"'


def _folders(env: Mapping[str, str]) -> list[Path]:
    return [Path(entry.strip('"')) for entry in env.get("PATH", "").split(os.pathsep) if entry]


def _program(name: str, folders: Iterable[Path]) -> Path | None:
    endings = ("",) if name.lower().endswith(_PROGRAM_SUFFIXES) else _PROGRAM_SUFFIXES
    places = list(folders)[:1] if re.search(r"[/\\:]", name) else folders
    files = (folder / (name + ending) for folder in places for ending in endings)
    return next(filter(os.path.isfile, files), None)


def meaning(status: int) -> str:
    return (
        f"0x{status:X}, {_MEANINGS.get(status, 'a crash')}"
        if status >= 0xC0000000
        else _MEANINGS.get(status, "")
    )


def signal_name(number: int) -> str:
    return f"signal {number}"


def remedy(step: str, folder: Path) -> str:
    """A sentence on a failed step that was written for Unix, or "" if nothing shows that it was."""
    program = step.split()[0].strip("\"'")
    found = _program(program, [folder, *_folders(os.environ)])
    # Unless Python comes from the Microsoft Store, the python3.exe in WindowsApps only offers to install it.
    if program in _UNIX_WORDS and (found is None or found.parent.name == "WindowsApps"):
        return f"Windows has no {program}. Use {_UNIX_WORDS[program]}."
    if found and "/" in program and ":" not in program:
        return "In a line for cmd.exe, a slash begins a switch. Write backslashes, or give the command as a list."
    if not found and (program in ("sh", "bash") or os.path.isfile(folder / program)):  # noqa: PTH113
        return (
            f"{program} is no Windows program. Use a Windows build, a batch file, or {PYTHON} with a script."
        )
    return ""
