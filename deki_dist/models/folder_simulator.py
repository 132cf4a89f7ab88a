"""Keeping one calibration to one version of the model, although workers start at any time."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import MappingProxyType

from deki_dist.errors import SimulatorError
from deki_dist.models.model_folder import FOREIGN, file_digest, file_key
from deki_dist.problem.simulator import Simulator


class FolderSimulator(Simulator):
    """A simulator made of the files in a folder."""

    folder: Path
    #: Its fingerprint when the job began. The runtime sets this on its own copy.
    pinned: Mapping[str, str] = MappingProxyType({})

    def disown(self, tests: Mapping[str, Callable[[Path], bool]]) -> None:
        """Have the files that pass the test for their suffix count as no part of the model, unless it names them."""

    def check_unchanged(self, paths: Iterable[str]) -> None:
        """Call this after reading the files, so that no edit can slip in between."""
        for path in paths:
            digest = self.pinned.get(file_key(path), FOREIGN)
            if digest != FOREIGN and digest != file_digest(self.folder / path):
                raise SimulatorError(
                    f"the model's file {path} was edited while the job ran\nPut it back. If the outputs are still "
                    "the same, you can also stop the job and resume it with --accept-model-change."
                )
