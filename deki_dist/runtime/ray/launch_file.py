"""What a coordinator's actor starts from, kept in the run folder.

Ray keeps an actor's arguments for its restarts only if they are small. Larger ones die with the launcher.
"""

import contextlib
import hashlib
import pickle
import uuid
from dataclasses import dataclass
from pathlib import Path

from deki_dist.errors import RunError
from deki_dist.files.system.changing import replacing
from deki_dist.runtime.pools.shipping import Parcel
from deki_dist.store.calibration_folder import LAUNCH, CalibrationFolder


@dataclass(frozen=True)
class LaunchFile:
    """The digest travels through Ray, so that nothing is unpickled that someone else put in the folder."""

    folder: CalibrationFolder
    digest: str

    @classmethod
    def save(cls, folder: CalibrationFolder, parcel: Parcel) -> "LaunchFile":
        pickled = pickle.dumps((parcel, uuid.uuid4()))  # so that no launch takes another's file for its own
        file = cls(folder, hashlib.sha256(pickled).hexdigest())
        with folder.writing(), replacing(file._path) as scratch:
            scratch.touch(0o600)  # a simulator's settings may hold secrets
            scratch.write_bytes(pickled)
        return file

    @property
    def _path(self) -> Path:
        return self.folder.path / LAUNCH

    def _read(self) -> bytes | None:
        with contextlib.suppress(OSError):
            if hashlib.sha256(pickled := self._path.read_bytes()).hexdigest() == self.digest:
                return pickled
        return None

    def load(self) -> Parcel:
        if (pickled := self._read()) is None:
            raise RunError(f"{self._path} was removed or replaced, so the coordinator cannot start from it.")
        return pickle.loads(pickled)[0]

    def remove(self) -> None:
        if self._read() is not None:
            self._path.unlink(missing_ok=True)
