"""The real coordinator, scheduler, journal and run folder, on a simulated cluster that keeps going wrong.

    python -m tests.runtime.coordination.simulation [SCHEDULES] [FIRST_SEED]

A mode of coordination is an entry in `MODES`: its arguments to `solve`, and what it promises beyond what all do.
"""

import contextlib
import copy
import errno
import random
import shutil
import sqlite3
import sys
import tempfile
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np

from deki_dist import Gaussian, Problem, RunError, resume, solve
from deki_dist.methods.remembering import WIDE
from deki_dist.runtime.coordination.coordinator import Coordinator
from deki_dist.runtime.coordination.registration import registered
from deki_dist.runtime.coordination.restarts import count_restart
from deki_dist.runtime.entry.arguments import new_calibration
from deki_dist.runtime.entry.resuming import resumed_calibration
from deki_dist.runtime.stop_request import StopRequest
from deki_dist.store.journal import GROUP_SECONDS, Journal
from tests.runtime.coordination.simulated_cluster import BROKEN, TIMEOUT, Killed, SimulatedPool, World

MATRIX = np.random.default_rng(0).standard_normal((5, 3))
#: A schedule that needs more waits than this hangs.
MOST_WAITS = 30_000


def model(parameters, coarse=False):
    """The outputs repeat the parameters, so that no two points have the same."""
    return np.concatenate([parameters, np.tanh(MATRIX @ parameters * (0.9 if coarse else 1))])


OBSERVED = model(np.array([0.8, -0.5, 0.3]))
# The forecast brings in the runs that measure the ranges.
PROBLEM = Problem(
    model, OBSERVED, 0.05, Gaussian(np.zeros(3), 1), forecast=np.arange(OBSERVED.size) == OBSERVED.size - 1
)
PAIRED = copy.copy(PROBLEM)
PAIRED.coarse = lambda parameters: model(parameters, coarse=True)


def same_as_unbroken(schedule, result, rows):
    """A query is answered once. If all were, within the budget, the faults must have changed nothing."""
    runs = [(row["step"], row["query"], row["verdict"]) for row in rows]
    answers = Counter((step, query) for step, query, verdict in runs if verdict == "ok" and query >= 0)
    assert set(answers.values()) == {1}, "a query was answered twice"
    within_budget = result.runs < (schedule.budget or np.inf) and result.stop_reason != "max_runs"
    planned_by_budget = schedule.budget and "draws" in schedule.arguments
    if within_budget and not planned_by_budget and all((step, query) in answers for step, query, _ in runs):
        unbroken = solve(schedule.problem, **schedule.arguments | {"max_runs": None, "timeout": None})
        assert result.parameters.tolist() == unbroken.parameters.tolist(), "the faults changed the estimate"
        if result.draws:
            assert result.draws.parameters.tolist() == unbroken.draws.parameters.tolist(), (
                "the faults changed the draws"
            )
        schedule.world.happened["compared"] += 1


def replays_to_the_same(schedule, result, rows):
    """No point is answered twice, and the journal alone leads to the same result."""
    points = Counter(
        (row["coarse"], row["parameters"]) for row in rows if row["verdict"] == "ok" and row["query"] >= 0
    )
    assert set(points.values()) == {1}, "a point was answered twice"
    (result.folder / "checkpoint.npz").unlink(missing_ok=True)
    again = resume(result.folder, schedule.problem, backend="serial")
    assert (again.runs, again.parameters.tolist()) == (result.runs, result.parameters.tolist()), (
        "the replay differs"
    )


MODES = {
    "steps": ({}, same_as_unbroken),
    "draws": ({"method": "auto", "draws": 4}, same_as_unbroken),
    "shared steps": (
        {"method": "auto", "draws": 4, "ensemble_size": WIDE, "max_steps": 12},
        same_as_unbroken,
    ),
    "asynchronous": ({"method": "auto", "asynchronous": True, "max_steps": 40}, replays_to_the_same),
    "asynchronous draws and starts": (
        {"method": "auto", "asynchronous": True, "max_steps": 40, "draws": 4, "starts": 2},
        replays_to_the_same,
    ),
    "coarse": ({"method": "auto", "coarse_cost": 0.05, "draws": 4, "max_steps": 30}, same_as_unbroken),
    "coarse asynchronous": (
        {"method": "auto", "coarse_cost": 0.05, "asynchronous": True, "max_steps": 60},
        replays_to_the_same,
    ),
}


class Schedule:
    def __init__(self, seed, root, mode):
        chance = self._chance = random.Random(seed)
        self.world = World(chance, model)
        self.budget = chance.choice([None, None, chance.randint(15, 70)])
        extra, self._check_mode = MODES[mode]
        self.problem = PAIRED if "coarse_cost" in extra else PROBLEM
        self.arguments = {
            "method": chance.choice(["auto", "deki", "eki"]),
            "ensemble_size": 3,
            "seed": seed,
            "workers": 4,
            "max_steps": chance.randint(3, 7),
            "max_runs": self.budget,
            "retries": [0, 1 if seed % 4 == 0 else None, 2, 3 if seed % 2 else None][chance.randint(0, 3)],
            "duplicates": chance.random() < 0.8,
            "timeout": TIMEOUT,
        } | extra
        self._out, self._remains = root / "out", root / "remains"
        self._greedy_number, self._greedy = chance.choice([None, None, None, chance.randint(5, 15)]), None
        self.world.on_submit = self._on_submit
        self.world.is_greedy = lambda parameters: parameters.tobytes() == self._greedy
        self._rows, self._answered = {False: [], True: []}, set()
        self._waits = self._submitted = 0

    def run(self):
        calibration = registered(new_calibration(self.problem, self.arguments | {"out": self._out}), 4)
        while True:
            by_hand = self._by_memory = False
            try:
                result = self._live(calibration)
                break
            except Killed:
                shutil.rmtree(self._out)
                self._remains.rename(self._out)
            except RunError as error:
                if (
                    not self.world.cornered
                ):  # the only fair end: chance has failed all the runs that there were
                    assert "diverged" in str(error) or "before it had an estimate" in str(error), error
                    result = None
                    break
                self.world.happened["cornered"] += (
                    1  # every worker was bad, so the user mends them and resumes
                )
                self.world.mend()
                by_hand = True
            self.world.outage_until = 0.0
            self._check_journal()
            if not self._by_memory and self._chance.random() < 0.3:
                (self._out / "checkpoint.npz").unlink(missing_ok=True)
            if self._by_memory or (not by_hand and self._chance.random() < 0.5):
                count_restart(calibration.folder)
            else:
                resumed = resumed_calibration(calibration.folder, self.problem, {}, accept_model_change=False)
                calibration = registered(resumed, 4)
        self._check_journal()
        if result is not None:
            assert (result.runs, result.coarse_runs) == tuple(map(len, self._rows.values()))
            assert result.outputs.tolist() == model(result.parameters).tolist(), (
                "the estimate has another's outputs"
            )
            for at, outputs in (
                zip(draws.parameters, draws.outputs, strict=True) if (draws := result.draws) else ()
            ):
                assert outputs.tolist() == model(at).tolist(), "a draw has another's outputs"
            self._check_mode(self, result, self.rows)
        self.world.happened.update(row["verdict"] for row in self.rows)
        self.world.happened["gave up"] += result is None
        self.world.happened["named"] += result is not None and any(BROKEN in each for each in result.warnings)
        return self.world.happened

    def _live(self, calibration):
        """One coordinator's life. The journal's timer is replaced by the simulated clock."""
        self._uncommitted, self._slow = {}, set()
        add_run = Journal.add_run

        def note_run(journal, run, signature):
            self._uncommitted.setdefault(journal, self.world.now)
            is_writable = self.world.now >= self.world.outage_until and not journal.fault
            if run.verdict == "ok" and run.seconds >= GROUP_SECONDS and is_writable:
                self._slow.add(run.parameters.tobytes())
            add_run(journal, run, signature)

        with mock.patch.object(Journal, "add_run", note_run), self._failing_disk():
            pool = SimulatedPool(self.world, self._on_wait, self._kill)
            return Coordinator(calibration, pool, StopRequest(), lambda _: None, lambda: self.world.now).run()

    @contextlib.contextmanager
    def _failing_disk(self):
        """A commit that reports an error may have taken effect, as on a network file system."""
        world, transact, replace = self.world, Journal._transact, Path.replace

        def commit(journal, group):
            if not (down := world.disk_is_down()) or self._chance.random() < 0.2:
                transact(journal, group)
            if down:
                raise OSError(errno.EIO, "Input/output error")

        def save(scratch, path):
            if world.disk_is_down():
                raise OSError(errno.ENOSPC, "No space left on device")
            return replace(scratch, path)

        with (
            mock.patch.object(Journal, "_transact", commit),
            mock.patch.object(Path, "replace", save),
            mock.patch("deki_dist.store.outage.pause", world.pause),
        ):
            yield

    def _on_wait(self):
        self._waits += 1
        assert self._waits < MOST_WAITS, "it hangs"
        for journal, since in list(self._uncommitted.items()):
            if self.world.now >= since + GROUP_SECONDS:
                del self._uncommitted[journal]
                journal.try_commit()

    def _on_submit(self, parameters):
        self._submitted += 1
        if self._submitted == self._greedy_number:
            self._greedy = parameters.tobytes()

    def _kill(self, by_memory=False):
        """Keep the folder as `kill -9` would leave it. What the unwinding coordinator still writes is thrown away."""
        self._by_memory = by_memory
        self.world.happened["restart"] += 1
        shutil.copytree(self._out, self._remains, ignore=shutil.ignore_patterns(".reserve"))
        raise Killed

    @property
    def rows(self):
        return [*self._rows[False], *self._rows[True]]

    def _check_journal(self):
        tables, new = {False: "runs"} | ({True: "coarse_runs"} if self.problem.coarse else {}), []
        with contextlib.closing(sqlite3.connect(self._out / "journal.sqlite")) as db:
            db.row_factory = sqlite3.Row
            for coarse, table in tables.items():
                rows = [dict(row, coarse=coarse) for row in db.execute(f"SELECT * FROM {table} ORDER BY id")]
                assert rows[: len(self._rows[coarse])] == self._rows[coarse], "a journalled run was lost"
                new += rows[len(self._rows[coarse]) :]
                self._rows[coarse] = rows
        rows = self.rows
        assert len(self._rows[False]) <= (self.budget or np.inf), "the budget was passed"
        assert not any("timed out" in (row["error"] or "") for row in rows), (
            "a suspension counted as run time"
        )
        good = [row for row in rows if row["verdict"] == "ok"]
        assert self._slow <= {row["parameters"] for row in good}, "a slow run was not committed at once"
        for row in good:
            assert model(np.frombuffer(row["parameters"]), row["coarse"]).tobytes() == row["outputs"], (
                "an answer is another point's"
            )
        for row in new:
            assert row["query"] < 0 or (row["step"], row["query"]) not in self._answered, "a run was repeated"
            if row["verdict"] == "failed" and "memory" in row["error"]:
                self.world.happened["blamed" if row["parameters"] == self._greedy else "wrongly blamed"] += 1
        self._answered = {(row["step"], row["query"]) for row in good}


def simulate(seed, mode="steps"):
    """Go through one schedule, and count what happened in it."""
    memory = "/dev/shm" if Path("/dev/shm").is_dir() else None  # where a commit costs no wait
    with (
        tempfile.TemporaryDirectory(dir=memory) as root,
        mock.patch.object(Journal, "_start_timer", lambda _: None),
        mock.patch("deki_dist.runtime.coordination.recorder.publish"),
        mock.patch("deki_dist.store.reserve._BYTES", 1),
        mock.patch(
            "deki_dist.methods.draws.walkers._PHASES", (30,)
        ),  # how well they mix does not matter here
    ):
        try:
            return Schedule(seed, Path(root), mode).run()
        except Exception as error:
            error.add_note(f"In mode {mode!r}, with seed {seed}.")
            raise


def main(schedules=1000, first=0):
    for mode in MODES:
        happened = sum((simulate(seed, mode) for seed in range(first, first + schedules)), Counter())
        print(f"{mode}: {schedules} schedules passed.", dict(sorted(happened.items())))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
