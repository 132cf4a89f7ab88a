import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from deki_dist import Gaussian, Problem, load_result, solve
from tests.runtime.project import Project, answer
from tests.systems import WINDOWS


def test_help_imports_neither_ray_nor_matplotlib():
    command = [sys.executable, "-X", "importtime", "-m", "deki_dist", "--help"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in shown.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"ray", "matplotlib", "numpy"}


@pytest.mark.parametrize("backend", ["serial", "local"])
def test_json_is_alone_on_standard_output_whatever_the_simulator_prints(deki, tmp_path, backend):
    project = Project(tmp_path, extra="print('chatter'); os.write(1, b'more')")
    finished = deki("run", project.file, "--json", "--max-runs", 9, "--backend", backend)
    printed, result = json.loads(finished.stdout), load_result(project.folder / "runs/1")
    assert printed["parameters"] == dict(zip(result.names, result.parameters.tolist(), strict=True))
    assert [printed[key] for key in ("runs", "method", "stop_reason")] == [9, "deki-memory", "max_runs"]
    assert "runs 9/9" in finished.stderr
    assert "\x1b" not in finished.stderr
    assert all((result.folder / name).exists() for name in ("parameters.csv", "history.csv", "plot.png"))


@pytest.mark.posix
def test_a_terminal_gets_a_progress_bar(deki, tmp_path):
    import pty

    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120", "PYTHONUTF8": "1"}
    job = deki.start("run", Project(tmp_path).file, "--max-runs", 9, stderr=theirs, env=environment)
    os.close(theirs)
    shown = b""
    with os.fdopen(ours, "rb", buffering=0) as terminal, pytest.raises(OSError):
        while True:
            shown += terminal.read(4096)
    assert job.wait() == 0
    assert all(text in shown.decode() for text in ("━", "runs 9/9", "loss"))


def test_flags_override_the_run_table_whose_settings_belong_to_its_method(deki, tmp_path):
    project = Project(tmp_path)
    with project.file.open("a") as file:
        file.write(
            '[run]\nmethod = "deki"\nensemble_size = 2\nmax_steps = 2\nsettings.keep_probability = 0.9\n'
        )
    assert answer(deki("run", project.file, "--json"))["runs"] == 10
    assert answer(deki("run", project.file, "--json", "--method", "eki", "--max-steps", 3))["runs"] == 9
    assert load_result(project.folder / "runs/2").method == "eki"


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        ("max_run = 5", (), "Did you mean 'max_runs'"),
        ('max_runs = "many"', (), "max_runs must be a whole number"),
        ('method = "deki"\nsettings.stepp = 1', (), "Did you mean 'step'"),
        ("", ("--method", "pest"), "Unknown method"),
        ("", ("--detach",), "needs --address"),
        ("", ("--address", "127.0.0.1:9"), "does not work on Windows" if WINDOWS else "No Ray head answers"),
    ],
)
def test_bad_settings_exit_with_2_before_any_run(deki, tmp_path, table, flags, message):
    project = Project(tmp_path)
    with project.file.open("a") as file:
        file.write(f"[run]\n{table}\n")
    assert message in deki("run", project.file, "--out", project.out, *flags, status=2).stderr
    assert not project.ledger()
    assert not project.out.exists()


def test_a_broken_model_exits_with_1_and_resumes_once_mended(deki, tmp_path):
    project = Project(tmp_path, extra="raise KeyError('typo')")
    failed = deki("run", project.file, "--out", project.out, "--max-runs", 60, status=1)
    assert all(
        text in failed.stderr for text in ("Every simulator run failed", "KeyError: 'typo'", "deki resume")
    )
    model = project.folder / "model.py"
    model.write_text(model.read_text().replace("raise KeyError('typo')", ""))
    assert answer(deki("resume", project.out, "--json"))["loss"] < 100


def test_status_names_the_wall_that_stalled_a_fit_and_gives_no_other_advice(deki, tmp_path):
    problem = Problem(lambda x: np.where(x[0] < 1, x, np.nan), [2.0, 1.0], 0.1, Gaussian([0, 0], 1))
    solve(problem, out=tmp_path / "run")
    shown = deki("status", tmp_path / "run").stdout
    assert "at which the simulator fails" in shown
    assert "smooth and repeatable" not in shown


def test_a_folder_stands_for_its_problem_file(deki, tmp_path):
    deki("example", "minimal", tmp_path / "model")
    deki("run", tmp_path / "model", "--max-runs", 3)
    assert f"{Path('model/runs/1')}?" in deki("status", tmp_path / "model", status=2).stderr
    assert deki("--version").stdout.startswith("deki-dist ")
