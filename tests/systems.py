"""What the tests do differently on Windows."""

import os
import re
import signal
import subprocess
import sys

import pytest

WINDOWS = sys.platform == "win32"
#: Keywords of `Popen` by which a signal to the new process's group or console does not reach the tests.
APART = {"creationflags": subprocess.CREATE_NO_WINDOW} if WINDOWS else {"start_new_session": True}
#: Python code that sleeps for {} seconds without letting any other thread run.
HOLD_INTERPRETER = (
    "import ctypes; ctypes.PyDLL('kernel32').Sleep({} * 1000)"
    if WINDOWS
    else "import ctypes; ctypes.PyDLL(None).sleep({})"
)

_FOR_CMD = {
    r"true": "cd .",
    r"false": "exit 1",
    r"touch (\S+)": r"type nul > \1",
    r"cat (\S+)": r"type \1",
    r"cat (\S+)\*(\S+) >> (\S+)": r"for %f in (\1*\2) do copy /y /b \3 + %f \3 > nul",
    r"rm (\S+)": r"del \1",
    r"cp (\S+) (\S+)": r"copy /y /b \1 \2 > nul",
    r"echo .*|exit \d+": r"\g<0>",
}
_CTRL_C = """
import ctypes, sys
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
assert kernel.AttachConsole(int(sys.argv[1]))
kernel.SetConsoleCtrlHandler(None, True)
assert kernel.GenerateConsoleCtrlEvent(0, 0)
"""


def native(line):
    """A few plain commands of `sh`, joined by "; ", as this system's shell takes them. Any other line stays."""
    if not WINDOWS:
        return line
    commands = []
    for command in line.split("; "):
        known = next((pattern for pattern in _FOR_CMD if re.fullmatch(pattern, command)), None)
        if known is None:
            return line
        commands.append(re.fullmatch(known, command.replace("/", "\\")).expand(_FOR_CMD[known]))
    return " & ".join(f"({command})" for command in commands)


def press_ctrl_c(process):
    """As at the keyboard, which reaches all the processes of its group or console."""
    if WINDOWS:
        subprocess.run([sys.executable, "-S", "-c", _CTRL_C, str(process.pid)], check=True)
    else:
        os.killpg(process.pid, signal.SIGINT)


def on_posix(*values):
    """A case of `parametrize` that needs POSIX."""
    return pytest.param(*values, marks=pytest.mark.posix)
