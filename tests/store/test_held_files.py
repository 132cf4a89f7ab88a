"""Windows replaces no file that another program has open. No calibration may suffer from that."""

import threading
from pathlib import Path

from deki_dist import load_result, resume, solve
from deki_dist.files.system.changing import InUse, replacing
from deki_dist.store.kept_files import KeptFiles
from deki_dist.store.records import Run, ticket_of
from tests.runtime.coordination.test_disk_faults import problem_with_files
from tests.systems import WINDOWS


def test_a_reader_is_waited_for(tmp_path):
    (path := tmp_path / "file").write_text("old")
    closing = threading.Timer(0.1, path.open().close)
    closing.start()
    with replacing(path) as scratch:
        scratch.write_text("new")
    closing.join()
    assert [each.read_text() for each in tmp_path.iterdir()] == ["new"]


def test_results_that_are_open_elsewhere_stop_nothing_and_never_pass_for_new(tmp_path, caplog):
    problem = problem_with_files([])
    solve(problem, max_runs=5, out=tmp_path)
    with (tmp_path / "parameters.csv").open(), (tmp_path / "best/input").open():
        result = resume(tmp_path, problem, max_runs=100)
    assert result.stop_reason == load_result(tmp_path).stop_reason == "converged"
    new = ".new" * WINDOWS
    assert str(result.parameters[0]) in (tmp_path / f"parameters{new}.csv").read_text()
    assert caplog.text.count("The new one is") == WINDOWS
    # Wine lets a folder go while a file in it is open, and Windows does not.
    best = "best.new" if "the best run is in best.new" in caplog.text else "best"
    assert (tmp_path / best / "input").read_bytes() == result.parameters.tobytes()
    resume(tmp_path, problem)
    assert [path.name for path in tmp_path.glob("parameters*")] == ["parameters.csv"]


def test_a_held_folder_of_the_best_run_is_renewed_once_it_is_free(tmp_path, monkeypatch, caplog):
    def refusing(path, target):
        raise InUse(path)

    kept, best = KeptFiles(tmp_path, 0), []
    for step in range(4):
        with monkeypatch.context() as held:
            if step in (1, 2):
                held.setattr(Path, "rename", refusing)
            if step < 3:
                kept.add(Run(step, 0, "ok", "", 0, 0), {"input": b"%d" % step})
            kept.end_step([ticket_of(step, 0)], ticket_of(min(step, 2), 0))
        best.append({file.parent.name: file.read_text() for file in tmp_path.glob("*/input")})
    assert best == [
        {"best": "0"},
        {"best": "0", "best.new": "1"},
        {"best": "0", "best.new": "2"},
        {"best": "2"},
    ]
    assert caplog.text.count("in use by another program") == 1
