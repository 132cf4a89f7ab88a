"""The run folder: its files, its format version and who may write to it.

The journal is the record. The checkpoint only spares a resume from replaying the method from its first step.
"""

import contextlib
import json
import os
import sqlite3
import time
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from deki_dist.errors import InputError, RunError
from deki_dist.files.system.changing import move, patiently, remove, replacing
from deki_dist.files.system.names import reserved_part
from deki_dist.store import lease
from deki_dist.store.description import Description
from deki_dist.store.journal import Journal
from deki_dist.store.origin import Origin
from deki_dist.store.outage import Patience
from deki_dist.store.records import Status
from deki_dist.store.reserve import Reserve
from deki_dist.store.saving import DAMAGE, field_values, load_tree, record_of, save_tree, tree_of
from deki_dist.store.snapshot import Snapshot

FORMAT = 3
JOURNAL, PROBLEM = "journal.sqlite", "problem.npz"
CHECKPOINT, ESTIMATE, STATUS, STOP = "checkpoint.npz", "estimate.npz", "status.json", ".stop"
ORIGIN, IN_FLIGHT, LAUNCH = "origin.npz", ".in-flight.json", ".launch.pickle"
#: The origin for a format, until the journal has been raised to that.
_NEXT_ORIGIN = ".origin-{}.npz"
#: How long a folder may wait for its coordinator before it counts as dead.
_STARTING_SECONDS = 60.0


def format_of(checkpoint: Mapping[str, Any]) -> int:
    """That of a checkpoint of the default method. It may be older than its folder's."""
    return checkpoint.get("format", 2 if "tickets" in checkpoint else 1)


class CalibrationFolder:
    _lease: lease.Lease | None = None

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()

    def check_unused(self) -> None:
        """Refuse a folder that holds anything but the leavings of a start that was cut short."""
        if (self.path / JOURNAL).exists():
            raise InputError(
                f"{self.path} already holds a run. Go on with it by `deki resume`, or choose another folder."
            )
        if self.path.is_file() or (any(self.path.glob("*")) and not (self.path / lease.LOCK).exists()):
            raise InputError(f"{self.path} is in use for something else. Choose a new or empty folder.")

    def make(self) -> None:
        if part := reserved_part(self.path.name):
            raise InputError(f"Cannot make {self.path}: Windows reserves {part!r}. Choose another folder.")
        self.check_unused()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make {self.path}: {error.strerror}. Choose another folder.") from error

    def create(
        self, settings: dict[str, Any], description: Description, origin: Origin | None = None
    ) -> None:
        """Fill a folder that has been made."""
        with self.writing(), self.locked():
            self.check_unused()
            self.save_description(description)
            self.save_origin(origin)
            self.save_status(Status(method=settings["method"]))
            with (
                replacing(self.path / JOURNAL) as scratch,
                contextlib.closing(
                    Journal(scratch, create=True, with_coarse="coarse" in settings)
                ) as journal,
            ):
                journal.set(format=FORMAT, **settings)

    @contextlib.contextmanager
    def journal(self, patience: Patience | None = None, reserve: Reserve | None = None) -> Iterator[Journal]:
        if not (self.path / JOURNAL).is_file():
            below = [*self.path.glob(f"*/{JOURNAL}"), *self.path.glob(f"runs/*/{JOURNAL}")]
            latest = max(below, key=lambda path: path.stat().st_mtime, default=None)
            remedy = f"Did you mean {latest.parent}?" if latest else "Start one with `deki run`."
            raise InputError(f"{self.path} is not a run folder: it has no {JOURNAL}. {remedy}")
        unseen_writer = not (self._lease or lease.is_locked(self.path)) and lease.is_leased(self.path)
        opened = Journal(
            self.path / JOURNAL,
            unseen_writer=unseen_writer,
            before_commit=self.check_held,
            patience=patience,
            reserve=reserve,
        )
        with contextlib.closing(opened) as journal:
            try:
                version = journal.settings().get("format")
            except sqlite3.Error as error:
                raise InputError(f"Cannot read {self.path / JOURNAL}: {error}.") from error
            if version not in range(1, FORMAT + 1):
                raise InputError(
                    f"{self.path} has format {version}, and this deki-dist reads up to {FORMAT}. Upgrade it."
                )
            yield journal

    def method(self) -> str:
        """The name of the calibration's method, or else one of `TABLE_JOBS`."""
        with self.journal() as journal:
            return journal.settings()["method"]

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Turn a failure to write into an error that says how to go on."""
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_CORRUPT:
                raise RunError(
                    f"{self.path / JOURNAL} is damaged. Restore it from a copy, or start a new run."
                ) from error
            raise RunError(
                f"Cannot write to {self.path}: {error}. If the disk is full, free some space or move the "
                "folder. What the journal holds is safe."
            ) from error

    @contextlib.contextmanager
    def locked(self, patience: float = 1.0) -> Iterator[None]:
        """Hold the folder, as its only writer. `lease.py` explains how."""
        with lease.holding(self.path, patience) as self._lease:
            try:
                yield
            finally:
                self._lease = None

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other launchers out. Whoever changes what a coordinator starts from needs this before `locked`."""
        with contextlib.ExitStack() as stack:
            with self.writing():
                stack.enter_context(lease.claiming(self.path))
            yield

    def check_held(self) -> None:
        """Within `locked`, raise `RunError` if another coordinator has taken over."""
        if self._lease is not None:
            self._lease.check()

    def is_live(self) -> bool:
        return lease.is_locked(self.path) or lease.is_leased(self.path)

    def is_frozen(self) -> bool | None:
        return lease.is_frozen(self.path)

    def request_stop(self, *, drain: bool) -> None:
        with replacing(self.path / STOP) as scratch:
            scratch.write_text("drain" if drain else "")  # even a full disk has room for an empty file

    def stop_request(self) -> str | None:
        with contextlib.suppress(OSError):  # it is looked for again in a moment
            return (self.path / STOP).read_text() or "now"
        return None

    def clear_stop(self) -> None:
        remove(self.path / STOP)

    def save_in_flight(self, note: dict[str, Any] | None) -> None:
        """Leave a note for a restarted coordinator, or with None remove it."""
        if note is None:
            remove(self.path / IN_FLIGHT)
            return
        with replacing(self.path / IN_FLIGHT) as scratch:
            scratch.write_text(json.dumps(note))

    def in_flight(self) -> dict[str, Any] | None:
        with contextlib.suppress(FileNotFoundError, ValueError):
            return json.loads((self.path / IN_FLIGHT).read_text())
        return None

    def save_status(self, status: Status) -> None:
        self.check_held()
        with replacing(self.path / STATUS) as scratch:
            scratch.write_text(json.dumps(asdict(status), indent=1))

    def status(self) -> Status:
        """The coordinator's last word, held against whether it is still there."""
        with self.journal() as journal:
            live = self.is_live()
            try:
                status = Status(**json.loads(patiently((self.path / STATUS).read_text, self.path / STATUS)))
            except (OSError, ValueError, TypeError):  # a power cut can leave it empty
                status = Status(state="running", method=journal.settings()["method"])
            if not live and (
                status.state == "running" or (status.state == "starting" and self._is_forsaken())
            ):
                idle: dict[str, Any] = {
                    "workers": 0,
                    "busy_workers": 0,
                    "starting_workers": 0,
                    "time_left": None,
                }
                runs: dict[str, Any] = {
                    "runs": journal.run_count(),
                    "coarse_runs": journal.run_count(coarse=True),
                }
                return replace(status, state="dead", message=None, **runs, **idle)
            return status

    def _is_forsaken(self) -> bool:
        return self.status_age() > _STARTING_SECONDS and not lease.is_claimed(self.path)

    def status_age(self) -> float:
        """The seconds since the status was written."""
        with contextlib.suppress(OSError):
            return max(time.time() - (self.path / STATUS).stat().st_mtime, 0.0)
        return 0.0

    def save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        save_tree(self.path / CHECKPOINT, checkpoint)

    def checkpoint(self) -> dict[str, Any] | None:
        """The last checkpoint, or None if it is missing or damaged."""
        with contextlib.suppress(InputError):
            return self._load(CHECKPOINT)
        return None

    def _load(self, name: str) -> dict[str, Any]:
        try:
            return load_tree(self.path / name)
        except (FileNotFoundError, *DAMAGE) as error:
            raise InputError(
                f"{self.path / name} is missing or damaged. `deki resume` writes it again, with no run repeated."
            ) from error

    def save_origin(self, origin: Origin | None) -> None:
        if origin is None:
            remove(self.path / ORIGIN)
        else:
            save_tree(self.path / ORIGIN, tree_of(origin))

    def origin(self) -> Origin | None:
        path = self._next_origin() or self.path / ORIGIN
        try:
            return record_of(Origin, load_tree(path)) if path.exists() else None
        except DAMAGE as error:
            raise InputError(f"{path} is damaged. Restore it from a copy.") from error

    def raise_format(self, journal: Journal, origin: Origin | None) -> None:
        """Give the folder the present format, and this origin if there is one.

        One commit of the journal changes both, so a kill leaves a whole folder of one format or the other.
        """
        self._settle_origin()
        if journal.settings()["format"] < FORMAT:
            if origin is not None:
                save_tree(self.path / _NEXT_ORIGIN.format(FORMAT), tree_of(origin))
            journal.upgrade(FORMAT)
            self._settle_origin()

    def _next_origin(self) -> Path | None:
        if not any(self.path.glob(_NEXT_ORIGIN.format("*"))):
            return None
        with self.journal() as journal:
            path = self.path / _NEXT_ORIGIN.format(journal.settings()["format"])
        return path if path.exists() else None

    def _settle_origin(self) -> None:
        if path := self._next_origin():
            move(path, self.path / ORIGIN)

    def save_description(self, description: Description) -> None:
        save_tree(self.path / PROBLEM, field_values(description))

    def description(self) -> Description:
        return Description(**self._load(PROBLEM))

    def save_snapshot(self, snapshot: Snapshot) -> None:
        save_tree(self.path / ESTIMATE, snapshot.tree())

    def snapshot(self, description: Description) -> Snapshot | None:
        if not (self.path / ESTIMATE).exists():
            return None
        return Snapshot.from_tree(self._load(ESTIMATE), description.names)
