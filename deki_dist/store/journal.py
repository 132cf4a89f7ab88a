"""The journal: every run and step of a calibration, in SQLite.

It uses a rollback journal, since a write-ahead log is unsafe on network file systems. A slow run is committed
before the coordinator goes on. Cheap runs are grouped, and a thread commits the group within `GROUP_SECONDS`
even while the coordinator is busy.

With a rollback journal, any open query keeps the writer out. The job then goes on, and its results wait in memory.
They also wait there while the disk refuses them.
"""

import contextlib
import json
import logging
import re
import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import RunError
from deki_dist.store.outage import Patience, is_disk_fault
from deki_dist.store.records import Effort, Run, Step, cause_of, step_and_query
from deki_dist.store.reserve import Reserve

GROUP_SECONDS = 0.25
#: Runs with more parameters are journalled without them; the seed still determines them.
MOST_PARAMETERS = 10_000
_MOST_CAUSES = 50
#: How long a reader waits for the writer, and the writer for readers.
_READER_SECONDS, _WRITER_SECONDS = 120.0, 2.0
#: How long a reader that no lock protects waits for a commit to pass.
_UNLOCKED_SECONDS = 10.0
_KEPT_OUT = (
    "Another program is reading journal.sqlite, so new results are only in memory. Close its query or cursor. "
    "The job cannot end before that."
)

logger = logging.getLogger("deki_dist")

_RUNS = """
CREATE TABLE {0} (
    id INTEGER PRIMARY KEY, step INTEGER NOT NULL, query INTEGER NOT NULL, verdict TEXT NOT NULL,
    worker TEXT NOT NULL, started REAL NOT NULL, seconds REAL NOT NULL, signature REAL NOT NULL,
    error TEXT, parameters BLOB, outputs BLOB  -- little-endian doubles
);
CREATE INDEX {0}_of_step ON {0} (step);
CREATE INDEX {0}_with_errors ON {0} (id) WHERE error IS NOT NULL;
"""
#: The real simulator's, and the coarse model's. Only a calibration that has one has the second, so no reader
#: of `runs` can take a coarse run for a real one.
_TABLES = ("runs", "coarse_runs")
_SCHEMA = """
CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT NOT NULL);  -- values are JSON
CREATE TABLE steps (
    step INTEGER PRIMARY KEY, queries INTEGER NOT NULL, runs INTEGER NOT NULL, loss REAL, current_loss REAL,
    spread REAL, wall_time REAL, simulator_time REAL, waiting_time REAL, update_time REAL, phi REAL
);
"""
# What a step did that does not follow from the method's state, as JSON: the order of asynchronous answers, and orders
# for draws.
_CHOICES = "CREATE TABLE choices (step INTEGER PRIMARY KEY, choice TEXT NOT NULL)"
_ADD_RUN = tuple(f"INSERT INTO {table} VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)" for table in _TABLES)
_COUNT_RUNS = "SELECT coalesce(max(id), 0) FROM {}"
_HAS_COARSE = "SELECT 1 FROM sqlite_master WHERE name = 'coarse_runs'"

_Write = tuple[str, tuple[Any, ...]]


@dataclass(frozen=True)
class Cause:
    """Failures with one cause: how many, and the whole message of the first."""

    cause: str
    count: int
    example: str


class Journal:
    """Reads see what has been committed. With no path the journal lives in memory, without good runs.

    `unseen_writer`: a coordinator is at work on a node whose locks do not reach this one. SQLite would take a commit
    in progress for the remains of a crash and roll it back, so the file is then opened only for reading.
    `before_commit` may forbid a commit by raising `RunError`. Without `patience`, a disk's fault is not waited out.
    """

    def __init__(
        self,
        path: Path | None,
        *,
        create: bool = False,
        with_coarse: bool = False,
        unseen_writer: bool = False,
        before_commit: Callable[[], None] = lambda: None,
        patience: Patience | None = None,
        reserve: Reserve | None = None,
    ) -> None:
        self._in_memory, self._unseen_writer, self._before_commit = path is None, unseen_writer, before_commit
        self._path, self._patience, self._reserve = path, patience or Patience(), reserve
        self._db = self._connect(create=create)
        self._db_lock = threading.Lock()
        self._pending_lock = threading.Lock()
        self._pending: list[_Write] = []
        self._timer: threading.Timer | None = None
        self._trouble: Exception | None = None
        self._holds_slow_run = self._kept_out = False
        #: The count of runs before the last commit, if that was not seen to succeed.
        self._runs_before: int | None = None
        #: Why the disk refused the last commit, if it did.
        self.fault: Exception | None = None
        if create or path is None:
            runs = "".join(map(_RUNS.format, _TABLES[: 1 + with_coarse]))
            self._db.executescript(f"BEGIN; {_SCHEMA} {runs} {_CHOICES}; COMMIT;")

    def _connect(self, *, create: bool = False) -> sqlite3.Connection:
        mode = "ro" if self._unseen_writer else "rwc" if create else "rw"
        # SQLite takes a network share's server only as a part of the path.
        place = self._path and re.sub("^file://(?!/)", "file:////", self._path.absolute().as_uri())
        name = f"{place}?mode={mode}" if place else ":memory:"
        return sqlite3.connect(name, timeout=_READER_SECONDS, check_same_thread=False, uri=True)

    @contextlib.contextmanager
    def _reopening(self) -> Iterator[None]:
        """After a fault the file is opened again, since a handle that has gone stale stays so."""
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            if is_disk_fault(error) and self._path:
                with contextlib.suppress(sqlite3.Error):
                    stale, self._db = self._db, self._connect()
                    stale.close()
            raise

    def set(self, **settings: Any) -> None:
        self.add_settings(**settings)
        self.commit()

    def add_settings(self, **settings: Any) -> None:
        for key, value in settings.items():
            self._write("INSERT OR REPLACE INTO settings VALUES (?, ?)", key, json.dumps(value))

    def add_run(self, run: Run, signature: float) -> None:
        """Queue a run. `signature` identifies its point, so that an answer is never taken for another's."""
        if self._in_memory and run.error is None:
            return
        small = run.parameters is not None and run.parameters.size <= MOST_PARAMETERS
        self._write(
            _ADD_RUN[run.coarse],
            *(run.step, run.query, run.verdict, run.worker, run.started, run.seconds, signature),
            run.error and run.error.encode(errors="replace").decode(),
            _blob(run.parameters if small and not self._in_memory else None),
            _blob(run.outputs),
        )
        self._holds_slow_run |= run.seconds >= GROUP_SECONDS

    def commit_slow_runs(self) -> None:
        """Call this before handing out more work. Runs that arrived together share one commit."""
        if self._holds_slow_run:
            self._holds_slow_run = False
            self.try_commit()

    def add_step(self, step: Step) -> None:
        self._write("INSERT OR REPLACE INTO steps VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", *astuple(step))

    def add_choice(self, step: int, choice: dict[str, Any] | None) -> None:
        if choice is None:  # a coordinator that was killed may have left one
            self._write("DELETE FROM choices WHERE step = ?", step)
        else:
            self._write("INSERT OR REPLACE INTO choices VALUES (?, ?)", step, json.dumps(choice))

    def upgrade(self, version: int) -> None:
        """From any older format."""
        if not self._read("SELECT 1 FROM pragma_table_info('steps') WHERE name = 'phi'"):
            self._write("ALTER TABLE steps ADD COLUMN phi REAL")
        self._write(_CHOICES.replace("TABLE", "TABLE IF NOT EXISTS"))
        self.set(format=version)

    def drop_steps(self, first: int) -> None:
        self._write("DELETE FROM choices WHERE step >= ?", first)
        self._write("DELETE FROM steps WHERE step >= ?", first)
        self.commit()

    def _write(self, statement: str, *values: Any) -> None:
        with self._pending_lock:
            self._pending.append((statement, values))
            self._start_timer()
        if self._trouble is not None:
            trouble, self._trouble = self._trouble, None
            raise trouble

    def _start_timer(self) -> None:
        if self._timer is None:
            self._timer = threading.Timer(GROUP_SECONDS, self._commit_in_background)
            self._timer.daemon = True
            self._timer.start()

    def _commit_in_background(self) -> None:
        try:
            self.try_commit()
        except (sqlite3.Error, OSError, RunError) as error:
            self._trouble = error

    def commit(self) -> None:
        """Make all writes so far durable, however long readers take, and for as long as the disk is waited for."""
        told = False
        while True:
            began = time.monotonic()
            if self.try_commit():
                return
            if fault := self.fault:
                self._patience.wait(fault, began)
                continue
            if self._kept_out and not told:
                told = True
                logger.warning("%s", _KEPT_OUT)
            time.sleep(GROUP_SECONDS)

    def try_commit(self) -> bool:
        """Make all writes so far durable, unless a reader or the disk is in the way. Writes that fail stay queued."""
        with self._db_lock:
            with self._pending_lock:
                group, timer, self._timer = list(self._pending), self._timer, None
            if timer is not None:
                timer.cancel()
            if not group:
                return True
            self.fault = self._fault_of(group)
            with self._pending_lock:
                if self.fault or self._kept_out:
                    self._start_timer()
                    return False
                del self._pending[: len(group)]
            self._runs_before = None
            return True

    def _fault_of(self, group: list[_Write]) -> Exception | None:
        def attempt() -> None:
            self._before_commit()
            with self._reopening():
                self._transact(group)

        try:
            self._reserve.back(attempt) if self._reserve else attempt()
        except (sqlite3.Error, OSError) as error:
            if not is_disk_fault(error):
                raise
            return error
        return None

    def _transact(self, group: list[_Write]) -> None:
        """A commit that reports a fault may have taken effect. Any write but a run's can be made twice."""
        self._kept_out = not self._lock_out_readers()
        if self._kept_out:
            return
        with self._db:
            tables = _TABLES[: 1 + len(self._db.execute(_HAS_COARSE).fetchall())]
            runs = sum(self._db.execute(_COUNT_RUNS.format(table)).fetchall()[0][0] for table in tables)
            if self._runs_before is None:
                self._runs_before = runs
            landed = runs - self._runs_before
            for statement, values in group:
                if statement in _ADD_RUN and landed > 0:
                    landed -= 1
                else:
                    self._db.execute(statement, values)

    def _lock_out_readers(self) -> bool:
        """Begin a transaction. Waiting holds up new readers and the job, so it is not tried twice in a row."""
        self._db.execute(f"PRAGMA busy_timeout = {0 if self._kept_out else 1000 * _WRITER_SECONDS:.0f}")
        try:
            # A commit is the removal of the rollback journal. Only EXTRA syncs the folder after that.
            self._db.execute("PRAGMA synchronous = EXTRA")
            self._db.execute("PRAGMA fullfsync = ON")  # without which macOS leaves it in the drive's cache
            self._db.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            return False
        return True

    def obstacle(self) -> str | None:
        return _KEPT_OUT if self._kept_out else None

    def close(self) -> None:
        try:
            self.commit()
        finally:
            with self._db_lock:
                self._pending.clear()
                self._db.close()

    def _read(self, query: str, *values: Any) -> list[Any]:
        return self._patience.outlast(lambda: self._fetch(query, values))

    def _fetch(self, query: str, values: tuple[Any, ...]) -> list[Any]:
        deadline = time.monotonic() + _UNLOCKED_SECONDS
        while True:
            try:
                with self._db_lock, self._reopening():
                    return self._db.execute(query, values).fetchall()
            except sqlite3.DatabaseError:
                if not self._unseen_writer or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)

    def settings(self) -> dict[str, Any]:
        return {key: json.loads(value) for key, value in self._read("SELECT key, value FROM settings")}

    @cached_property
    def _tables(self) -> tuple[str, ...]:
        return _TABLES[: 1 + len(self._read(_HAS_COARSE))]

    def _read_one(self, query: str, *values: Any, coarse: bool) -> list[Any]:
        """From one model's runs, for whose table the query has a field."""
        return self._read(query.format(_TABLES[coarse]), *values) if coarse < len(self._tables) else []

    def _read_both(self, query: str, *values: Any) -> list[Any]:
        """As `_read_one`, with a last column that tells whether the run is coarse."""
        return [(*row, each) for each in (False, True) for row in self._read_one(query, *values, coarse=each)]

    def run_count(self, *, coarse: bool = False) -> int:
        return sum(count for (count,) in self._read_one(_COUNT_RUNS, coarse=coarse))

    def seconds(self, most: int, *, coarse: bool) -> list[float]:
        """Those of the last runs that gave outputs."""
        query = "SELECT seconds FROM {} WHERE verdict = 'ok' ORDER BY id DESC LIMIT ?"
        return [seconds for (seconds,) in reversed(self._read_one(query, most, coarse=coarse))]

    def efforts(self) -> list[Effort]:
        """The real simulator's and the coarse model's, if there is one. It reads every run."""
        query = "SELECT count(*), count(error), coalesce(sum(seconds), 0) FROM {}"
        return [Effort(*row[:-1]) for row in self._read_both(query)] if len(self._tables) > 1 else []

    def finished_runs(self) -> int:
        """The runs that gave outputs or failed, as against those that were cut short."""
        return self._read("SELECT count(*) FROM runs WHERE verdict IN ('ok', 'failed')")[0][0]

    def last_step(self) -> int:
        """The last step that any run belongs to, or -1."""
        return max(step for step, _ in self._read_both("SELECT coalesce(max(step), -1) FROM {}"))

    def wall_time(self) -> float:
        ends = self._read_both(
            "SELECT max(started + seconds) FROM (SELECT * FROM {} ORDER BY id DESC LIMIT 100) "
            "UNION ALL SELECT max(wall_time) FROM steps"
        )
        return max(end or 0.0 for end, _ in ends)

    def last_success(self) -> int:
        """The last step with a run that gave outputs, or -1."""
        found = self._read("SELECT step FROM runs WHERE verdict = 'ok' ORDER BY step DESC LIMIT 1")
        return found[0][0] if found else -1

    def runs_of(self, step: int) -> list[tuple[int, float, Run]]:
        """A step's runs in the order in which they ended, each with its id and signature."""
        rows = self._read_both(
            "SELECT id, signature, outputs, query, verdict, worker, started, seconds FROM {} "
            "WHERE step = ? AND query >= 0 ORDER BY id",
            step,
        )
        return [
            (
                number,
                signature,
                replace(Run(step, *rest), outputs=blob and np.frombuffer(blob, "<f8"), coarse=coarse),
            )
            for number, signature, blob, *rest, coarse in rows
        ]

    def runs_of_failed_queries(self) -> list[tuple[int, Run]]:
        """All runs of the queries that have met an error, and those that no method asked for, in order.

        Each comes with its id and without its numbers.
        """
        rows = self._read(
            "SELECT id, error, step, query, verdict, worker, started, seconds FROM runs "
            "WHERE query < 0 OR (step, query) IN (SELECT step, query FROM runs WHERE error IS NOT NULL) ORDER BY id"
        )
        return [(number, replace(Run(*rest), error=error)) for number, error, *rest in rows]

    def choices(self, first: int = 0) -> dict[int, dict[str, Any]]:
        return {
            step: json.loads(choice)
            for step, choice in self._read("SELECT * FROM choices WHERE step >= ?", first)
        }

    def successes(self) -> list[tuple[int, int, float]]:
        """The id, step and signature of each run that gave outputs."""
        return self._read("SELECT id, step, signature FROM runs WHERE verdict = 'ok' ORDER BY id")

    def numbers_of(self, run_id: int) -> tuple[Array | None, Array]:
        """The parameters, if they were journalled, and the outputs of a run that gave some."""
        parameters, outputs = self._read("SELECT parameters, outputs FROM runs WHERE id = ?", run_id)[0]
        return parameters and np.frombuffer(parameters, "<f8"), np.frombuffer(outputs, "<f8")

    def outputs_of(self, ticket: int, signature: float, coarse: bool = False) -> Array:
        """Those of this query's run. After a move to another processor there may be runs of two points."""
        found = self._read_one(
            "SELECT outputs FROM {} WHERE step = ? AND query = ? AND verdict = 'ok' "
            "ORDER BY abs(signature - ?), id DESC LIMIT 1",
            *step_and_query(ticket),
            signature,
            coarse=coarse,
        )
        if not found:
            raise KeyError(ticket)
        return np.frombuffer(found[0][0], "<f8")

    def last_runs(self, most: int) -> list[Run]:
        """The last runs of each model, without their numbers."""
        query = "SELECT step, query, verdict, worker, started, seconds FROM {} ORDER BY id DESC LIMIT ?"
        return [replace(Run(*row), coarse=coarse) for *row, coarse in reversed(self._read_both(query, most))]

    def steps(self, first: int = 0) -> list[Step]:
        return [Step(*row) for row in self._read("SELECT * FROM steps WHERE step >= ? ORDER BY step", first)]

    def causes(self, *, coarse: bool = False) -> list[Cause]:
        """Failures and losses grouped by cause, the commonest first."""
        counts: Counter[str] = Counter()
        examples: dict[str, str] = {}
        for (error,) in self._read_one(
            "SELECT error FROM {} WHERE error IS NOT NULL ORDER BY id", coarse=coarse
        ):
            examples.setdefault(count_cause(counts, error), error)
        return [Cause(cause, count, examples[cause]) for cause, count in counts.most_common()]


def count_cause(counts: Counter[str], error: str) -> str:
    """Count an error under its cause, in a table of bounded size. Returns the cause."""
    cause = cause_of(error)
    if cause not in counts and len(counts) >= _MOST_CAUSES:
        cause = "other causes"
    counts[cause] += 1
    return cause


def _blob(values: Array | None) -> bytes | None:
    return None if values is None else values.astype("<f8", copy=False).tobytes()
