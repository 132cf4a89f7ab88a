"""Problem files among a model's files, such as its scenarios. They say how to run it, and are no part of it."""

from pathlib import Path

from deki_dist.errors import InputError
from deki_dist.loading.problem_file.schema import ScenarioFile, SimulatorSection, read_document
from deki_dist.models.folder_simulator import FolderSimulator


def disown_other_problems(simulator: object) -> None:
    if isinstance(simulator, FolderSimulator):
        simulator.disown({".toml": _is_problem_file, ".pst": _is_control_file})


def _is_problem_file(path: Path) -> bool:
    """A model's own input has a key that ours do not have, or names nothing to run."""
    try:
        section = SimulatorSection.read(ScenarioFile.read(read_document(path), "").simulator, "")
    except (InputError, OSError):
        return False
    return bool(section.command or section.steps or section.python)


def _is_control_file(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            lines = file.read(2**12).removeprefix(b"\xef\xbb\xbf").lower().splitlines()
    except OSError:
        return False
    return (
        next((words[0] for words in map(bytes.split, lines) if words and words[0][:1] != b"#"), b"") == b"pcf"
    )
