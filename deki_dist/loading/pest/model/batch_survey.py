"""Where cmd.exe runs the batch files itself, they are read only for the folders that a run needs."""

import contextlib
import logging
import re
from collections.abc import Iterable, Iterator
from pathlib import PureWindowsPath

from deki_dist.loading.pest.model.batch import MOST_LINES, Leaving, Redirection, Translator
from deki_dist.loading.pest.model.batch_files import SUFFIXES
from deki_dist.loading.pest.model.batch_lines import Line, Unsupported, words_of
from deki_dist.loading.pest.paths import Folder

_ENTERING = ("cd", "chdir", "pushd")
#: These change what their last word names.
_CHANGING = (*_ENTERING, "copy", "xcopy", "move", "del", "erase")


class Surveyor(Translator):
    """It finds what the translation finds, and a line that cannot be translated brings whatever its words name."""

    def __init__(self, folder: Folder, to_come: Iterable[str]) -> None:
        super().__init__(folder, to_come)
        self._entered: list[str] = []
        self._variables: dict[str, str] = {}
        self._knows_the_flow = True

    def pass_on(self, line: str, respelt: str, place: str) -> None:
        self._files.here, self._files.place = ".", place
        if any(suffix in line.lower() for suffix in SUFFIXES):
            self._survey(self._folder.unquoted(line))
        self._warn_if_shared(Line(self._folder.unquoted(line), place))
        self.steps.append(respelt)

    def _statement(self, line: Line, following: Iterator[Line], outer: list[Redirection]) -> None:
        try:
            super()._statement(line, following, outer)
        except Leaving:
            if self._knows_the_flow:  # else a goto or another kind of if may lead past it
                raise

    def _refuse(self, line: Line, fault: Unsupported) -> None:
        self._knows_the_flow = False
        if self._lines <= MOST_LINES:
            text = re.sub(r"\^.|%(\w+)%", self._expanded, line.text)
            if setting := re.match(r'(?i)\s*@?set\s+"?(\w+)=([^"]*)', text):
                self._variables[setting[1].lower()] = setting[2].strip()[:1000]
            self._survey(text)
            self._warn_if_shared(Line(text, line.place))

    def _expanded(self, match: re.Match[str]) -> str:
        """A variable that the batch files have set, or nothing for an escaped character."""
        return self._variables.get(match[1].lower(), match[0]) if match[1] else ""

    def _survey(self, text: str) -> None:
        for words in _commands(re.sub(r"(?i)%~dp0\\?|%cd%\\?", lambda _: ".\\", text), "<>=;,"):
            for before, word in zip(["", *words], words, strict=False):
                with contextlib.suppress(Unsupported):
                    self._note(before.lower(), word)

    def _note(self, before: str, word: str) -> None:
        if before in _ENTERING:
            self._entered += [self._files.here] * (before == "pushd")
            self._files.change_folder(word)
            self._files.work_here()
        elif word.lower() == "popd" and self._entered:
            self._files.here = self._entered.pop()
        elif batch := self._files.batch_file(word):
            self._call(batch, [], [])
        elif ".." in word:
            self._files.path(word)

    def _warn_if_shared(self, line: Line) -> None:
        """PEST runs one model at a time in the project's own folder, where an absolute path does no harm."""
        plain = re.sub(r'\d?>>?(&\d|\s*(?:"[^"]*"|[^\s|&()]+))', "", line.text)
        changed = [
            words[-1] for words in _commands(plain, "") if {*map(str.lower, words[:-1])} & {*_CHANGING}
        ]
        changed += re.findall(r'>\s*"?([^\s"|&]+)', line.text)
        if outside := next((path for path in changed if PureWindowsPath(path).is_absolute()), None):
            logging.getLogger("deki_dist").warning(
                "%s: %s lies outside a run's own copy of the model, so runs that go side by side can read each "
                "other's files there. Use a relative path, or one worker.",
                line.place,
                outside,
            )


def _commands(text: str, separators: str) -> list[list[str]]:
    """The words of each command on a line, without switches."""
    parts = re.findall(r'(?:"[^"]*"|[^|&()])+', text.translate(dict.fromkeys(map(ord, separators), " ")))
    return [[word.lstrip("@") for word in words_of(part) if not word.startswith("/")] for part in parts]
