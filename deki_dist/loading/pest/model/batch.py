"""Plain Windows batch files, translated into one shell step for each command.

The current folder is followed here and not in a shell, so each step is complete in itself and a failure names its
command. Every word is quoted: nothing in a batch file is read as shell syntax.
"""

import os
import posixpath
import re
import shlex
import shutil
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from deki_dist.errors import InputError
from deki_dist.files.text import read_text
from deki_dist.loading.pest.paths import Folder

_SUFFIXES = (".bat", ".cmd")
_MOST_BYTES, _MOST_LINES, _MOST_CALLS = 2**20, 10_000, 32
_PLAIN = "Only programs, echo, rem, cd, del, copy, call and redirection are understood"
#: The other commands of cmd.exe, and Windows's own programs whose namesakes here are missing or mean something else.
_UNSUPPORTED = frozenset(
    "assoc attrib break chcp choice cls cmd color date dir endlocal exit fc find findstr for ftype goto if md mkdir "  # noqa: SIM905
    "mklink more move path pause ping popd powershell prompt pushd rd ren rename rmdir robocopy set setlocal shift "
    "sort start time timeout title type ver verify vol xcopy".split()
)
_REDIRECTION = re.compile(
    r'"[^"]*"|(?:(?<!\S)(?P<handle>[012]))?(?P<arrow>>>|>|<)(?:&(?P<other>[12])|\s*+(?P<file>(?:"[^"]*"|[^\s"<>|&])++))'
)
_WORD = re.compile(r'(?:"[^"]*"|[^\s"])+')
_BUILT_IN = re.compile(r"(?i)(echo)(?:[\s.:]|$)|(cd|chdir)(?=[\s./\\]|$)|(del|erase|copy|call)(?=[\s/]|$)")
_WINDOWS_ONLY = re.compile(r"(?im)\r$|^\s*(@|::|(rem|del|copy|call)\s)")


class _Redirection(NamedTuple):
    arrow: str  # with its handle, as 2>>
    target: str  # for the shell


class _Unsupported(Exception):
    """Says what is wrong with a line."""


class Translator:
    """Collects `steps`, which all start in the control file's folder. Paths are relative to that too."""

    def __init__(self, folder: Folder, to_come: Iterable[str]) -> None:
        """`to_come` are the model's input and output files, whose spelling is known before they are there."""
        self._to_come = {name.lower(): name for name in to_come}
        self._folder, self._here = folder, "."
        self._open: list[str] = []
        self._lines = 0
        self.steps: list[str] = []

    def is_needed(self, line: str) -> bool:
        """Whether a command of the control file is one for cmd.exe."""
        words = _words(_without_shell(self._folder.unquoted(line)))
        if not words or (shutil.which(words[0]) and not words[0].lower().endswith(_SUFFIXES)):
            return False
        if words[0].lower() in ("call", "copy", "del"):
            return not self._folder.has(words[0])
        self._here = "."
        if (name := self._batch_file(re.split("[<>]", words[0])[0])) is None:
            return False
        # On Linux, PEST users often keep the name model.bat for a shell script.
        with (self._folder.path / name).open("rb") as file:
            start = file.read(_MOST_BYTES).decode("latin-1")
        is_script = start.startswith("#!") or (
            os.access(self._folder.path / name, os.X_OK) and not _WINDOWS_ONLY.search(start)
        )
        return not is_script

    def add(self, line: str, place: str) -> None:
        """Translate a command of the control file."""
        self._here = "."
        self._line(_without_shell(self._folder.unquoted(line)), place, [])

    def _line(self, line: str, place: str, outer: list[_Redirection]) -> bool:
        """Returns False if the line hands over to another batch file, from which Windows does not come back."""
        self._lines += 1
        text = line.strip().lstrip("@ \t")
        if not text or re.match(r"(?i)::|rem(\s|$)", text):
            return True
        try:
            if self._lines > _MOST_LINES:
                raise _Unsupported(f"the batch files run more than {_MOST_LINES:,} lines, which is the limit")
            return self._command(text, place, outer)
        except _Unsupported as fault:
            raise InputError(
                f"{place}: {line.strip()[:80]!r} cannot run here: {fault}. {_PLAIN}. Put anything else into a "
                "shell or Python script."
            ) from None

    def _command(self, text: str, place: str, outer: list[_Redirection]) -> bool:
        if "%" in text or "\0" in text or text.count('"') % 2:
            raise _Unsupported("it has a variable" if "%" in text else "it has an open quote or a zero byte")
        own: list[_Redirection] = []
        text = _REDIRECTION.sub(lambda match: self._take_redirection(match, own, place), text).strip()
        if mark := re.search(r"[|&^<>]|^[():]", re.sub(r'"[^"]*"', "", text)):
            raise _Unsupported(f"it has {mark[0]}")
        built_in = _BUILT_IN.match(text)
        name, rest = (
            (built_in[built_in.lastindex or 0].lower(), text[built_in.end() :]) if built_in else ("", text)
        )
        if name == "echo":
            if rest.strip().lower() not in ("on", "off") and (outer or own):
                self._emit(f"printf '%s\\n' {shlex.quote(rest)}", outer + own)
        elif name in ("cd", "chdir"):
            self._change_folder(rest, place)
        elif name in ("del", "erase"):
            files = _operands(_words(rest), "/q", "/f")
            patterns = " ".join(self._pattern(file, place) for file in files)
            self._emit(f'for f in {patterns}; do [ -d "$f" ] || rm -f -- "$f"; done', outer + own)
        elif name == "copy":
            self._emit(self._copy(rest, place), outer + own)
        else:
            return self._program(_words(rest), place, outer, own) or name == "call"
        return True

    def _take_redirection(self, match: re.Match[str], found: list[_Redirection], place: str) -> str:
        if not match["arrow"]:
            return match[0]
        arrow, file = (match["handle"] or "") + match["arrow"], (match["file"] or "").replace('"', "")
        if match["other"]:
            found.append(_Redirection(arrow.replace(">>", ">") + "&", match["other"]))
        else:
            found.append(_Redirection(arrow, self._file(file, place, read=False)))
        return ""

    def _program(
        self, words: list[str], place: str, outer: list[_Redirection], own: list[_Redirection]
    ) -> bool:
        """Returns False for a batch file."""
        if not (words and words[0]) or words[0].startswith(":"):
            raise _Unsupported("it names no program")
        if (batch := self._batch_file(words[0])) is not None:
            self._call(batch, place, outer, own)
            return False
        if words[0].lower().endswith(_SUFFIXES):
            raise _Unsupported(f"{words[0][:60]} is missing")
        bare = re.sub(r"(?i)\.exe$", "", words[0])
        files = (self._spelt(name) for name in (bare, words[0], f"{bare}.exe"))
        file = next((file for file in files if self._is_program(file)), None)
        if file is None and self._folder.has(self._spelt(bare)) and not shutil.which(bare):
            file = self._spelt(bare)
        if file is None and re.split(r"[/(]", bare.lower())[0] in _UNSUPPORTED:
            raise _Unsupported(f"{bare[:20]} is not supported")
        if file is not None or re.search(r"[\\/:]", bare):
            program = self._from_here(self._path(bare, place) if file is None else self._kept(file, place))
            program = program if program.startswith("../") else f"./{program}"
        else:
            program = bare if shutil.which(bare) else bare.lower()
        self._folder.reach(self._here, place, whole=True)
        command = shlex.join([program, *(self._argument(word, place) for word in words[1:])])
        self._emit(command if self._here == "." else f"(cd {_quoted(self._here)} && {command})", outer + own)
        return True

    def _is_program(self, file: str) -> bool:
        """A Windows build does not count, so that a program of its name on the PATH stands in for it."""
        return (
            self._folder.has(file)
            and os.access(path := self._folder.path / file, os.X_OK)
            and not _is_windows_build(path)
        )

    def _argument(self, word: str, place: str) -> str:
        """As it stands, unless it is a path as Windows writes them, or a file's name in other letter case."""
        path = self._spelt(word)
        is_known = "." in word and (self._folder.has(path) or path.lower() in self._to_come)
        is_path = "\\" in word or word.startswith("../") or is_known
        if not is_path or word.startswith(("-", "/")):
            return word
        return self._from_here(self._path(word, place)) + "/" * word.endswith(("\\", "/"))

    def _call(self, name: str, place: str, outer: list[_Redirection], own: list[_Redirection]) -> None:
        if name in self._open or len(self._open) >= _MOST_CALLS:
            raise _Unsupported(f"{name} calls itself, or calls go more than {_MOST_CALLS} deep")
        if any("<" in redirection.arrow for redirection in own):
            raise _Unsupported("a batch file's input cannot be redirected")
        if emptied := [each for each in own if each.arrow.lstrip("12") == ">" and each.target != os.devnull]:
            self._emit(":", emptied)
        appended = [each._replace(arrow=each.arrow + ">") if each in emptied else each for each in own]
        path = self._folder.path / self._kept(name, place)
        self._open.append(name)
        for number, line in enumerate(read_text(path, _MOST_BYTES).split("\n"), start=1):
            if not self._line(line, f"{path}, line {number}", outer + appended):
                break
        self._open.pop()

    def _change_folder(self, rest: str, place: str) -> None:
        if name := re.sub(r"(?i)^\s*/d\s", "", rest).replace('"', "").strip():
            self._here = self._path(name, place)

    def _copy(self, rest: str, place: str) -> str:
        words = _operands(
            _words(re.sub(r'("[^"]*")|\s*\+\s*', lambda m: m[1] or "\0", rest)), "/y", "/b", "/v"
        )
        if len(words) > 2 or "\0" in "".join(words[1:]) or not all(words[0].split("\0")):
            raise _Unsupported("copy takes one source, or several joined by +, and one target")
        sources, target = words[0].split("\0"), words[1] if len(words) == 2 else "."
        if re.search(r"[*?]", target):
            raise _Unsupported("its target has a wildcard")
        read = " ".join(self._file(source, place, read=True) for source in sources)
        written = self._file(target, place, read=False)
        is_folder = self._folder.has_folder(self._spelt(target)) or target.endswith(("\\", "/"))
        if len(sources) == 1 and is_folder and re.search(r"[*?]", sources[0]):
            return f'for f in {read}; do [ -d "$f" ] || cp -- "$f" {written}/ || exit; done'
        if len(sources) == 1 and not re.search(r"[*?]", sources[0]):
            return f"cp -- {read} {written}"
        if is_folder:
            raise _Unsupported("joined files need the name of a target file")
        # The target may be the first source, which is how Windows appends.
        return f"{{ cat -- {read} > .deki-joined && mv -- .deki-joined {written}; }}"

    def _emit(self, command: str, redirections: list[_Redirection]) -> None:
        self.steps.append(" ".join([command, *(each.arrow + each.target for each in redirections)]))

    def _batch_file(self, word: str) -> str | None:
        """The batch file that a command's first word means. As in Windows, a program of that name comes first."""
        if PureWindowsPath(word).anchor:
            return None
        names = [word]
        if not word.lower().endswith(_SUFFIXES):
            if any(self._folder.has(self._spelt(word + ending)) for ending in ("", ".exe")):
                return None
            names = [word + suffix for suffix in _SUFFIXES]
        return next((file for file in map(self._spelt, names) if self._folder.has(file)), None)

    def _file(self, word: str, place: str, *, read: bool) -> str:
        """A file for the shell. One that is read and not there yet will be written in a letter case yet unknown."""
        if word.lower().rstrip(":") == "nul":
            return os.devnull
        path = self._path(word, place)
        return self._pattern(word, place) if read and not self._folder.has(path) else _quoted(path)

    def _pattern(self, word: str, place: str) -> str:
        """A shell pattern for the files that Windows would take this name for."""
        path = self._path(word, place)
        folder, name = (path, "*") if self._folder.has_folder(path) else posixpath.split(path)
        if re.search(r"[*?]", folder):
            raise _Unsupported("a folder's name has a wildcard")
        pattern = "".join(
            mark
            if mark in "*?"
            else f"[{mark.lower()}{mark.upper()}]"
            if _has_case(mark)
            else shlex.quote(mark)
            for mark in re.sub(r"^\*\.\*$", "*", name)
        )
        return f"{_quoted(folder)}/{pattern}" if folder else pattern

    def _path(self, word: str, place: str) -> str:
        if PureWindowsPath(word).anchor:
            raise _Unsupported(
                f"{word[:60]} is an absolute path, which lies outside a run's own copy of the model"
            )
        return self._kept(self._spelt(word), place)

    def _kept(self, path: str, place: str) -> str:
        self._folder.reach(path, place)
        return path

    def _spelt(self, word: str) -> str:
        path = self._folder.spelling(posixpath.normpath(posixpath.join(self._here, word.replace("\\", "/"))))
        return self._to_come.get(path.lower(), path)

    def _from_here(self, path: str) -> str:
        return os.path.relpath(self._folder.path / path, self._folder.path / self._here)


def _without_shell(line: str) -> str:
    return re.sub(r"(?i)^cmd(\.exe)?\s+/c\s+", "", line)


def _words(text: str) -> list[str]:
    return [word.replace('"', "") for word in _WORD.findall(text)]


def _operands(words: list[str], *harmless: str) -> list[str]:
    """The words that are no switches."""
    for word in words:
        if word.startswith("/") and not {f"/{part}" for part in word.lower().split("/")[1:]} <= set(harmless):
            raise _Unsupported(f"the switch {word[:20]} is not supported")
    if not (operands := [word for word in words if word and not word.startswith("/")]):
        raise _Unsupported("it names no file")
    return operands


def _quoted(path: str) -> str:
    return shlex.quote(f"./{path}" if path.startswith("-") else path)


def _has_case(mark: str) -> bool:
    return mark.isascii() and mark.isalpha()


def _is_windows_build(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"MZ"
