"""Plain Windows batch files, translated into one shell step for each command, so that a failure names its command."""

import contextlib
import re
import shlex
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from deki_dist.errors import InputError
from deki_dist.files.system.names import is_unix_program
from deki_dist.files.text import read_text
from deki_dist.loading.pest.model.batch_files import NOTHING, SUFFIXES, Files
from deki_dist.loading.pest.model.batch_lines import (
    REDIRECTION,
    Condition,
    Line,
    Unsupported,
    command_of,
    condition_of,
    without_quoted,
    words_of,
)
from deki_dist.loading.pest.paths import Folder
from deki_dist.processes.system import shell

_MOST_BYTES, MOST_LINES, _MOST_DEPTH = 2**20, 10_000, 32
_PLAIN = (
    "Only programs, echo, rem, cls, cd, md, del, copy, move, call, if exist, setlocal, exit and redirection "
    "are understood"
)
_BUILT_IN = re.compile(
    r"(?i)(echo)(?:[\s.:]|$)|(cd|chdir)(?=[\s./\\]|$)"
    r"|(del|erase|copy|move|md|mkdir|call|cls|setlocal|endlocal|exit)(?=[\s/]|$)"
)
_WINDOWS_ONLY = re.compile(r"(?im)\r$|^\s*(@|::|(rem|del|copy|move|call|cls|setlocal|if (not )?exist)\s)")


class Redirection(NamedTuple):
    arrow: str  # with its handle, as 2>>
    target: str  # for the shell


class Leaving(Exception):
    """The rest of the batch file is not run, nor, if `wholly`, that of those which called it."""

    def __init__(self, *, wholly: bool = False, fails: bool = False) -> None:
        self.wholly, self.fails = wholly, fails


class Translator:
    """Collects `steps`, which all start in the control file's folder."""

    def __init__(self, folder: Folder, to_come: Iterable[str]) -> None:
        self._folder, self._files = folder, Files(folder, to_come)
        self._open: list[str] = []
        self._lines = self._branches = 0
        #: The current folder at each `setlocal` of this batch file, to which its `endlocal` returns.
        self._saved: list[str] = []
        #: Files that a branch makes when it leaves, for later steps to see. If it returns, each has the folder.
        self._marks: dict[str, str | None] = {}
        self._expands_late = False
        self.steps: list[str] = []

    def is_needed(self, line: str) -> bool:
        """Whether a command of the control file is one for cmd.exe."""
        words = words_of(text := _without_shell(self._folder.unquoted(line)))
        if not words or (shell.is_on_path(words[0]) and not words[0].lower().endswith(SUFFIXES)):
            return False
        if words[0].lower() in ("call", "copy", "del", "move", "cls") or re.match(
            r"(?i)if (not )?exist ", text
        ):
            return not self._folder.has(words[0])
        self._files.here = "."
        if (name := self._files.batch_file(re.split("[<>]", words[0])[0])) is None:
            return False
        # On Linux, PEST users often keep the name model.bat for a shell script.
        with (path := self._folder.path / name).open("rb") as file:
            start = file.read(_MOST_BYTES).decode("latin-1")
        return not (start.startswith("#!") or (is_unix_program(path) and not _WINDOWS_ONLY.search(start)))

    def add(self, line: str, place: str) -> None:
        """Translate a command of the control file."""
        self._files.here, self._marks = ".", {}
        with contextlib.suppress(Leaving):
            self._run([Line(_without_shell(self._folder.unquoted(line)), place)], [])

    def pass_on(self, line: str, respelt: str, place: str) -> None:
        """Take a command of the control file that needs no translation."""
        self._folder.check_batch_files(line, place)
        self.steps.append(respelt)

    def _run(self, lines: Iterable[Line], outer: list[Redirection]) -> None:
        following = iter(lines)
        for line in following:
            self._lines += 1
            self._files.place = line.place
            try:
                if text := command_of(line.text):
                    self._statement(Line(text, line.place), following, outer)
            except Unsupported as fault:
                self._refuse(line, fault)

    def _refuse(self, line: Line, fault: Unsupported) -> None:
        raise InputError(
            f"{line.place}: {line.text.strip()[:80]!r} cannot run here: {fault}. {_PLAIN}. Put anything else into "
            "a shell or Python script."
        ) from None

    def _statement(self, line: Line, following: Iterator[Line], outer: list[Redirection]) -> None:
        if self._lines > MOST_LINES:
            raise Unsupported(f"the batch files run more than {MOST_LINES:,} lines, which is the limit")
        # A command that fails ends the run, so at an exit the error level is 0.
        text = re.sub(r"(?i)(\bexit(?:\s*/b)?)\s+%errorlevel%", r"\1", line.text)
        if "%" in text or (self._expands_late and re.search(r"![^\s!]+!", text)):
            raise Unsupported("it has a variable")
        if "\0" in text or text.count('"') % 2:
            raise Unsupported("it has an open quote or a zero byte")
        if re.match(r"(?i)else\b", text):
            raise Unsupported("else must stand on the line of the parenthesis that it follows")
        if condition := condition_of(Line(text, line.place), following):
            self._branch_on(condition, outer)
        else:
            self._command(text, outer)

    def _command(self, text: str, outer: list[Redirection]) -> None:
        own: list[Redirection] = []
        text = REDIRECTION.sub(lambda match: self._take_redirection(match, own), text).strip()
        if mark := re.search(r"[|&^<>]|^[():]", without_quoted(text)):
            raise Unsupported(f"it has {mark[0]}")
        built_in, files = _BUILT_IN.match(text), self._files
        rest = text[built_in.end() :] if built_in else text
        match name := built_in[built_in.lastindex or 0].lower() if built_in else "":
            case "echo":
                if rest.strip().lower() not in ("on", "off") and (outer or own):
                    self._emit(f"printf '%s\\n' {shlex.quote(rest)}", outer + own)
            case "cls":
                pass
            case "cd" | "chdir":
                files.change_folder(rest)
            case "setlocal":
                self._saved.append(files.here)
                self._expands_late |= "enabledelayedexpansion" in rest.lower()
            case "endlocal":
                files.here = self._saved.pop() if self._saved else files.here
            case "exit":
                self._exit(rest)
            case "del" | "erase":
                self._emit(files.delete(rest), outer + own)
            case "md" | "mkdir":
                self._emit(files.make_folder(rest), outer + own)
            case "copy":
                self._emit(files.copy(rest), outer + own)
            case "move":
                self._emit(files.move(rest), outer + own)
            case _:
                self._program(words_of(rest), outer, own, comes_back=name == "call")

    def _take_redirection(self, match: re.Match[str], found: list[Redirection]) -> str:
        if not match["arrow"]:
            return match[0]
        arrow, file = (match["handle"] or "") + match["arrow"], (match["file"] or "").replace('"', "")
        if match["other"]:
            found.append(Redirection(arrow.replace(">>", ">") + "&", match["other"]))
        else:
            found.append(
                Redirection(arrow, self._files.file(file) if "<" in arrow else self._files.target(file))
            )
        return ""

    def _exit(self, rest: str) -> None:
        if not (given := re.fullmatch(r"(?i)\s*(/b)?\s*(-?[0-9]{1,10})?\s*", rest)):
            raise Unsupported("exit takes only /b and a number")
        if status := int(given[2] or 0):
            self._emit(f"exit {status % 256 or 1}", [])
        raise Leaving(wholly=not given[1], fails=bool(status))

    def _program(
        self, words: list[str], outer: list[Redirection], own: list[Redirection], *, comes_back: bool
    ) -> None:
        if not (words and words[0]) or words[0].startswith(":"):
            raise Unsupported("it names no program")
        if (batch := self._files.batch_file(words[0])) is not None:
            self._call(batch, outer, own)
            if not comes_back:
                raise Leaving
        elif words[0].lower().endswith(SUFFIXES):
            raise Unsupported(f"{words[0][:60]} is missing")
        else:
            self._emit(self._files.program(words), outer + own)

    def _call(self, name: str, outer: list[Redirection], own: list[Redirection]) -> None:
        if name in self._open or len(self._open) >= _MOST_DEPTH:
            raise Unsupported(f"{name} calls itself, or calls go more than {_MOST_DEPTH} deep")
        if any("<" in redirection.arrow for redirection in own):
            raise Unsupported("a batch file's input cannot be redirected")
        if emptied := [each for each in own if each.arrow.lstrip("12") == ">" and each.target != NOTHING]:
            self._emit(":", emptied)
        appended = [each._replace(arrow=each.arrow + ">") if each in emptied else each for each in own]
        callers_saved, callers_marks, self._saved = self._saved, set(self._marks), []
        self._open.append(name)
        try:
            self._run(self._lines_of(name), outer + appended)
        except Leaving as leaving:
            if leaving.wholly:
                raise
        finally:
            self._open.pop()
            self._files.here, self._saved = self._folder_on_return(), callers_saved
            own_marks = [mark for mark, folder in self._marks.items() if folder and mark not in callers_marks]
            returns = {self._marks.pop(mark) for mark in own_marks}
        if self._open and returns - {self._files.here}:
            raise Unsupported(
                f"the folder in which {name} ends depends on a condition. Begin it with setlocal"
            )

    def _folder_on_return(self) -> str:
        return self._saved[0] if self._saved else self._files.here

    def _lines_of(self, name: str) -> list[Line]:
        path = self._folder.path / self._files.kept(name)
        lines = read_text(path, _MOST_BYTES).split("\n")
        return [Line(text, f"{path}, line {number}") for number, text in enumerate(lines, start=1)]

    def _branch_on(self, condition: Condition, outer: list[Redirection]) -> None:
        if self._branches >= _MOST_DEPTH:
            raise Unsupported(f"conditions go more than {_MOST_DEPTH} deep")
        test, earlier = "! " * condition.negated + self._files.exists(condition.path), list(self._marks)
        then, otherwise = (self._branch(lines, outer) for lines in (condition.then, condition.otherwise))
        if then or otherwise:
            ending = f"; else {otherwise}; fi" if otherwise else "; fi"
            self.steps.append(_unless(earlier, f"if {test}; then {then or ':'}{ending}"))

    def _branch(self, lines: list[Line], outer: list[Redirection]) -> str:
        """The lines as one command, which is empty if they do nothing."""
        steps, state, self.steps = self.steps, (self._files.here, [*self._saved]), []
        self._branches += 1
        try:
            self._run(lines, outer)
            if state != (self._files.here, self._saved):
                raise Unsupported(
                    "a branch must end in the folder where it began, and outside its own setlocal"
                )
        except Leaving as leaving:
            if not leaving.fails:
                mark = f".deki-left-{self._lines}"
                self._emit(f": > {mark}", [])
                self._marks[mark] = None if leaving.wholly else self._folder_on_return()
        finally:
            self._branches -= 1
            inner, self.steps, (self._files.here, self._saved) = self.steps, steps, state
        return inner[0] if len(inner) == 1 else " && ".join(f"{{ {step}; }}" for step in inner)

    def _emit(self, command: str, redirections: list[Redirection]) -> None:
        step = " ".join([command, *(each.arrow + each.target for each in redirections)])
        self.steps.append(_unless(self._marks, step))


def _unless(marks: Iterable[str], step: str) -> str:
    tests = "".join(f"[ -e {mark} ] || " for mark in marks)
    return f"{tests}{{ {step}; }}" if tests else step


def _without_shell(line: str) -> str:
    return re.sub(r"(?i)^cmd(\.exe)?\s+/c\s+", "", line)
