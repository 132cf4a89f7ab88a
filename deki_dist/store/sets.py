"""The sets of parameters that a sample's folder keeps. Its journal knows each run only by the number of its row."""

from dataclasses import dataclass

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.saving import DAMAGE, field_values, load_tree, save_tree

#: Each identity has a file of its own, so that a launcher which loses a race cannot replace the winner's.
_FILE = "sets-{}.npz"


@dataclass(frozen=True, kw_only=True)
class KeptSets:
    """Rows are only ever added."""

    identity: str  # which the journal has as the fingerprint of its prior
    parameters: Array  # (rows, parameters)
    #: The seed, and the fingerprints of the prior and the constraints. Both are None for the user's own table.
    seed: int | None
    drawn_from: dict[str, str] | None
    #: True if some parameters were drawn from less than their whole prior.
    is_narrowed: bool = False

    def save(self, folder: CalibrationFolder) -> None:
        save_tree(folder.path / _FILE.format(self.identity), field_values(self))

    @classmethod
    def read(cls, folder: CalibrationFolder) -> "KeptSets":
        with folder.journal() as journal:
            path = folder.path / _FILE.format(journal.settings()["problem"]["the prior"])
        try:
            return cls(**load_tree(path))
        except (FileNotFoundError, *DAMAGE) as error:
            raise InputError(f"{path} is missing or damaged. Restore it from a copy.") from error


def sampled_rows(folder: CalibrationFolder) -> tuple[dict[int, Array], int]:
    """The outputs of each row that has given some, in order, and how many rows have given outputs or failed.

    Rows count even if the last go asked for fewer. A run that was cut off, or never started, tells nothing.
    """
    with folder.journal() as journal:
        runs = [run for *_, run in journal.runs_of(0) if run.verdict in ("ok", "failed")]
    outputs = {run.query: run.outputs for run in runs if run.verdict == "ok" and run.outputs is not None}
    return dict(sorted(outputs.items())), len({run.query for run in runs})
