"""Remedies for commands that fail because they were written for Windows."""

import contextlib
import shutil
from pathlib import Path

_WINDOWS_WORDS = {
    "cmd": "sh -c",
    "del": "rm",
    "copy": "cp",
    "move": "mv",
    "ren": "mv",
    "python.exe": "python3",
}


def remedy(step: str, folder: Path) -> str:
    """A sentence on the first such fault in a failed step, which ran in `folder`, or "" if it has none."""
    words = [word.strip("\"'") for word in step.split()[:20]]
    program = words[0]
    for word in words:
        start = _start_of(folder / word)
        if word == program and start.startswith(b"MZ"):
            return f"{word} is a Windows program. It needs a build for this system."
        if b"\r\n" in start and (word.endswith(".sh") or (word == program and start.startswith(b"#!"))):
            return f"{word} has Windows line ends. Save it with Unix ones."
    if "/" in program or shutil.which(program):
        return ""
    if _start_of(folder / program):
        return f"Write ./{program} to run the program in the model's folder."
    if _start_of(folder / f"{program}.exe").startswith(b"MZ"):
        return f"{program}.exe is a Windows program. It needs a build for this system, named {program}."
    if other := _WINDOWS_WORDS.get(program.lower()):
        return f"{program} belongs to Windows. Use {other}."
    if _start_of(folder / f"{program}.bat"):
        return f"{program}.bat is a Windows batch file. List its commands instead."
    return ""


def _start_of(path: Path) -> bytes:
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(512)
    return b""
