"""Sending Python objects to another process."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle

from deki_dist.errors import InputError


@dataclass(frozen=True)
class Parcel:
    """A pickled object, with the import path and working folder that it was used to."""

    pickled: bytes
    import_path: list[str]
    working_folder: str

    @classmethod
    def of(cls, content: Any) -> "Parcel":
        try:
            pickled = cloudpickle.dumps(content)
        except Exception as error:
            raise InputError(
                f"The problem cannot be sent to other processes: {error}. Make that object inside a "
                "Simulator's build(), or use the serial backend."
            ) from error
        return cls(pickled, [str(Path(entry).absolute()) for entry in sys.path], str(Path.cwd()))

    def open(self) -> Any:
        sys.path.extend(entry for entry in self.import_path if entry not in sys.path)
        if Path(self.working_folder).is_dir():
            os.chdir(self.working_folder)
        return cloudpickle.loads(self.pickled)
