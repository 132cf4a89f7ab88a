"""The files that a batch file names, and the shell's equivalents of the commands that work on them.

The current folder is followed here and not in a shell, so each command is complete in itself. It starts in the control
file's folder, to which all paths are relative. Every word is quoted: nothing in a batch file is read as shell syntax.
"""

import posixpath
import re
import shlex
from collections.abc import Iterable
from pathlib import PurePosixPath, PureWindowsPath

from deki_dist.files.system.names import is_unix_program, relative
from deki_dist.loading.pest.model.batch_lines import Unsupported, operands
from deki_dist.loading.pest.paths import Folder
from deki_dist.processes.system import shell

SUFFIXES = (".bat", ".cmd")
NOTHING = "/dev/null"
#: The other commands of cmd.exe, and Windows's own programs whose namesakes here are missing or mean something else.
_UNSUPPORTED = frozenset(
    "assoc attrib break chcp choice cmd color date dir fc find findstr for ftype goto if mklink more path "  # noqa: SIM905
    "pause ping popd powershell prompt pushd rd ren rename rmdir robocopy set shift sort start time timeout "
    "title type ver verify vol xcopy".split()
)


class Files:
    def __init__(self, folder: Folder, to_come: Iterable[str]) -> None:
        """`to_come` are the model's input and output files, whose spelling is known before they are there."""
        self._to_come = {name.lower(): name for name in to_come}
        self._folder = folder
        #: The current folder, and the line that messages name.
        self.here, self.place = ".", ""

    def change_folder(self, rest: str) -> None:
        if name := re.sub(r"(?i)^\s*/d\s", "", rest).replace('"', "").strip():
            self.here = self.path(name)

    def delete(self, rest: str) -> str:
        names = (each for word in operands(rest, "/q", "/f") for each in _with_bare(word))
        patterns = " ".join(map(self._files, names))
        return f'for f in {patterns}; do [ -d "$f" ] || rm -f -- "$f"; done'

    def make_folder(self, rest: str) -> str:
        return shlex.join(["mkdir", "-p", "--", *map(self._made, operands(rest))])

    def copy(self, rest: str) -> str:
        words = operands(re.sub(r'("[^"]*")|\s*\+\s*', lambda m: m[1] or "\0", rest), "/y", "/b", "/v")
        if len(words) > 2 or "\0" in "".join(words[1:]) or not all(words[0].split("\0")):
            raise Unsupported("copy takes one source, or several joined by +, and one target")
        sources, target = words[0].split("\0"), _target(words)
        read, written = " ".join(self.file(source, read=True) for source in sources), self.target(target)
        is_folder = self._folder.has_folder(self._spelt(target)) or target.endswith(("\\", "/"))
        if len(sources) == 1 and not _has_wildcard(sources[0]):
            return f"cp -- {read} {written}"
        each = f'for f in {read}; do [ -d "$f" ] || cp -- "$f" {written}/ || exit; done'
        if is_folder and len(sources) == 1:
            return each
        if is_folder:
            raise Unsupported("joined files need the name of a target file")
        # The target may be the first source, which is how Windows appends.
        joined = f"{{ cat -- {read} > .deki-joined && mv -- .deki-joined {written}; }}"
        return joined if len(sources) > 1 else f"if [ -d {written} ]; then {each}; else {joined}; fi"

    def move(self, rest: str) -> str:
        if len(words := operands(rest, "/y")) > 2:
            raise Unsupported("move takes one source and one target")
        source, target = self._pattern(self.path(words[0])), _target(words)
        written = self.target(target)
        # mv refuses several files for one name, as Windows does, but also a file that is moved onto itself.
        one = f'{{ set -- {source}; [ $# = 1 ] && [ "$1" -ef {written} ] || mv -f -- "$@" {written}; }}'
        each = f'for f in {source}; do [ -d "$f" ] || mv -f -- "$f" {written} || exit; done'
        return f"if [ -d {written} ]; then {each}; else {one}; fi" if _has_wildcard(words[0]) else one

    def exists(self, word: str) -> str:
        """A test for the shell. A folder's `nul` exists if the folder does."""
        word, is_folder = re.subn(r"(?i)[\\/](nul)?$", "", word)
        if not word:
            raise Unsupported("it names no file")
        bare = re.sub(r"(?i)\.exe$", "", word)
        names = [bare] if self._is_program(self._spelt(bare)) else _with_bare(word + "\\" * is_folder)
        paths = (re.sub(r"(^|/)\*(\.\*)?$", r"\1.", self.path(name)) for name in names)  # * finds . too
        patterns = " ".join(map(self._pattern, paths))
        return f'for f in {patterns}; do [ {"-d" if is_folder else "-e"} "$f" ] && break; done'

    def program(self, words: list[str]) -> str:
        bare = re.sub(r"(?i)\.exe$", "", words[0])
        files = (self._spelt(name) for name in (bare, words[0], f"{bare}.exe"))
        file = next((file for file in files if self._is_program(file)), None)
        if file is None and self._folder.has(self._spelt(bare)) and not shell.is_on_path(bare):
            file = self._spelt(bare)
        if file is None and re.split(r"[/(]", bare.lower())[0] in _UNSUPPORTED:
            raise Unsupported(f"{bare[:20]} is not supported")
        if file is not None or re.search(r"[\\/:]", bare):
            program = self._from_here(self.path(bare) if file is None else self.kept(file))
            program = program if program.startswith("../") else f"./{program}"
        else:
            program = bare if shell.is_on_path(bare) else bare.lower()
        self.work_here()
        command = shlex.join([program, *map(self._argument, words[1:])])
        return command if self.here == "." else f"(cd {_quoted(self.here)} && {command})"

    def work_here(self) -> None:
        self._folder.reach(self.here, self.place, whole=True)

    def batch_file(self, word: str) -> str | None:
        """The batch file that a command's first word means. As in Windows, a program of that name comes first."""
        if PureWindowsPath(word).anchor:
            return None
        names = [word]
        if not word.lower().endswith(SUFFIXES):
            if any(self._folder.has(self._spelt(word + ending)) for ending in ("", ".exe")):
                return None
            names = [word + suffix for suffix in SUFFIXES]
        return next((file for file in map(self._spelt, names) if self._folder.has(file)), None)

    def file(self, word: str, *, read: bool = False) -> str:
        """A file for the shell. One that is read and not there yet will be written in a letter case yet unknown."""
        if word.lower().rstrip(":") == "nul":
            return NOTHING
        path = self.path(word)
        return self._files(word) if read and not self._folder.has(path) else _quoted(path)

    def target(self, word: str) -> str:
        """A file or folder that is written to, for the shell."""
        if (file := self.file(word)) == NOTHING:
            return file
        return _quoted(self._made(word)) + "/" * word.endswith(("\\", "/"))

    def _made(self, word: str) -> str:
        """A path whose letter case later lines must follow."""
        path = self.path(word)
        return self._to_come.setdefault(path.lower(), path)

    def path(self, word: str) -> str:
        if PureWindowsPath(word).anchor:
            raise Unsupported(
                f"{word[:60]} is an absolute path, which lies outside a run's own copy of the model"
            )
        return self.kept(self._spelt(word))

    def kept(self, path: str) -> str:
        self._folder.reach(path, self.place)
        return path

    def _is_program(self, file: str) -> bool:
        """A Windows build does not count, so that a program of its name on the PATH stands in for it."""
        if not is_unix_program(path := self._folder.path / file):
            return False
        with path.open("rb") as opened:
            return opened.read(2) != b"MZ"

    def _argument(self, word: str) -> str:
        """As it stands, unless it is a path as Windows writes them, or a file's name in other letter case."""
        path = self._spelt(word)
        is_known = "." in word and (self._folder.has(path) or path.lower() in self._to_come)
        is_path = "\\" in word or word.startswith("../") or is_known
        if not is_path or word.startswith(("-", "/")):
            return word
        return self._from_here(self.path(word)) + "/" * word.endswith(("\\", "/"))

    def _files(self, word: str) -> str:
        """As `_pattern`, where a folder stands for the files in it."""
        path = self.path(word)
        return self._pattern(f"{path}/*" if self._folder.has_folder(path) else path)

    def _pattern(self, path: str) -> str:
        """A shell pattern for what Windows would take this path for."""
        folder, name = posixpath.split(path)
        if _has_wildcard(folder):
            raise Unsupported("a folder's name has a wildcard")
        pattern = "".join(map(_either_case, re.sub(r"^\*\.\*$", "*", name)))
        return f"{_quoted(folder)}/{pattern}" if folder else pattern

    def _spelt(self, word: str) -> str:
        path = self._folder.spelling(posixpath.normpath(posixpath.join(self.here, word.replace("\\", "/"))))
        for above in map(str, (PurePosixPath(path), *PurePosixPath(path).parents[:-1])):
            if known := self._to_come.get(above.lower()):
                return known + path[len(above) :]
        return path

    def _from_here(self, path: str) -> str:
        return relative(self._folder.path / path, self._folder.path / self.here)


def _target(words: list[str]) -> str:
    if _has_wildcard(target := words[1] if len(words) == 2 else "."):
        raise Unsupported("its target has a wildcard")
    return target


def _with_bare(word: str) -> list[str]:
    """To Windows, name.* also means the name alone."""
    return [word, word[:-2]] if re.search(r"[^*.\\/]\.\*$", word) else [word]


def _has_wildcard(name: str) -> bool:
    return "*" in name or "?" in name


def _either_case(mark: str) -> str:
    if mark.isascii() and mark.isalpha():
        return f"[{mark.lower()}{mark.upper()}]"
    return mark if _has_wildcard(mark) else shlex.quote(mark)


def _quoted(path: str) -> str:
    return shlex.quote(f"./{path}" if path.startswith("-") else path)
