"""Where cmd.exe runs the batch files itself, they are read only for the folders that a run needs."""

import contextlib
import re
from collections.abc import Iterable, Iterator

from deki_dist.loading.pest.model.batch import MOST_LINES, Leaving, Redirection, Translator
from deki_dist.loading.pest.model.batch_files import SUFFIXES
from deki_dist.loading.pest.model.batch_lines import Line, Unsupported, command_of, words_of
from deki_dist.loading.pest.paths import Folder


class Surveyor(Translator):
    """It finds what the translation finds, and a line that cannot be translated brings whatever its words name."""

    def __init__(self, folder: Folder, to_come: Iterable[str]) -> None:
        super().__init__(folder, to_come)
        self._entered: list[str] = []
        self._labelled: set[str] = set()

    def pass_on(self, line: str, respelt: str, place: str) -> None:
        steps, self._files.here, self._files.place = [*self.steps, respelt], ".", place
        for word in words_of(re.sub("[|&()<>]", " ", self._folder.unquoted(line))):
            if word.lower().endswith(SUFFIXES):
                self._note("", word)
        self.steps = steps

    def _refuse(self, line: Line, fault: Unsupported) -> None:
        if self._lines > MOST_LINES:
            return
        for part in re.split(r"[|&()]", re.sub(r"(?i)%~dp0\\?|%cd%\\?", lambda _: ".\\", line.text)):
            words = words_of(re.sub(r"[<>=;,]", " ", part))
            for before, word in zip(["", *words], words, strict=False):
                self._note(before.lstrip("@").lower(), word)

    def _note(self, before: str, word: str) -> None:
        with contextlib.suppress(Unsupported):
            if before in ("cd", "chdir", "pushd", "/d"):
                self._entered += [self._files.here] * (before == "pushd")
                self._files.change_folder(word)
                self._files.work_here()
            elif word.lstrip("@").lower() == "popd" and self._entered:
                self._files.here = self._entered.pop()
            elif batch := self._files.batch_file(word):
                self._call(batch, [], [])
            elif ".." in word:
                self._files.path(word)

    def _statement(self, line: Line, following: Iterator[Line], outer: list[Redirection]) -> None:
        """A goto can lead past an exit, so it reads on if there is a label."""
        try:
            super()._statement(line, following, outer)
        except Leaving:
            if not (self._open and self._open[-1] in self._labelled):
                raise

    def _lines_of(self, name: str) -> list[Line]:
        lines = super()._lines_of(name)
        if any(command_of(line.text).startswith(":") for line in lines):
            self._labelled.add(name)
        return lines
