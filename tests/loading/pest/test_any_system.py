"""One PEST project with batch files, which cmd.exe runs on Windows and which are translated elsewhere."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest

from deki_dist import AskTell, load_problem
from deki_dist.store.calibration_folder import CalibrationFolder
from tests.loading.pest.projects import COMMAND, MODEL, TRUTH, decay, edit, run_once, write_project
from tests.models.projects import write
from tests.runtime.project import answer

BATCH = """@echo off
cls
setlocal
cd ..\\Flow
if exist heads.out del heads.out
python -S ..\\bin\\model.py
if not exist model.out exit /b 1
move /y model.out heads.out > nul
endlocal
call post.bat
exit /b
"""


@pytest.fixture(autouse=True)
def this_python(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def project(root, batch=BATCH):
    files = {
        "pest/run.bat": batch.replace("\n", "\r\n"),
        "pest/post.bat": "copy ..\\flow\\heads.out model.out\r\n",
        "bin/model.py": MODEL,
        "flow/heads.out": "stale",
        "other/notes.txt": "private",
    }
    control = write_project(write(root, files) / "pest")
    (root / "pest/model.py").unlink()
    for name in ("model.tpl", "model.ins"):
        write(root / "pest", {name: (root / "pest" / name).read_text()})  # with the same line ends everywhere
    return edit(edit(control, COMMAND, "RUN.BAT"), "tpl model.in", "tpl ..\\flow\\model.in")


def test_it_is_calibrated_and_resumed_after_a_move(deki, tmp_path):
    deki("run", project(tmp_path / "mon modèle"), "--max-runs", 5, "--workers", 2)
    out = (tmp_path / "mon modèle").rename(tmp_path / "moved") / "pest/runs/1"
    final = answer(deki("resume", out, "--max-runs", 200, "--json"))
    assert (final["failures"], final["parameters"]) == ({}, pytest.approx(TRUTH, abs=2e-3))
    with CalibrationFolder(out).journal() as journal:
        assert journal.settings()["relative_source"] == "../../model.pst"


def test_its_fingerprint_is_the_same_on_every_system(tmp_path):
    """So a run folder resumes on another. A change of these values is a change of the format."""
    assert load_problem(project(tmp_path)).simulator.fingerprint() == {
        "the command": "9aefe98e402c5a50",
        "the input files": "cd548212857ee136",
        "the way outputs are read": "7e377b1d93deaa21",
        "the file bin/model.py": "b16308b5a9384d65",
        "the file flow/heads.out": "a03f2386ae06b211",
        "the file pest/model.ins": "376464bb72481e99",
        "the file pest/model.tpl": "9237906a1251e406",
        "the file pest/post.bat": "350d00639d43affb",
        "the file pest/run.bat": "78bbc65910a463a9",
        "the prior information": "4bf5122f344554c5",
    }


def test_a_prior_is_the_same_if_its_logarithms_round_otherwise_and_as_a_release_recorded_it(
    tmp_path, monkeypatch
):
    control, log10 = write_project(tmp_path, b="log factor 2 0.3 17 g 1 0 1"), np.log10
    search = AskTell(problem := load_problem(control))
    with monkeypatch.context() as release:
        release.setattr(type(problem.prior), "fingerprint", lambda prior: prior._digest(prior._sd.copy()))
        search.save(tmp_path / "old")
        old = problem.prior.fingerprint()
    assert old != problem.prior.fingerprint()
    assert AskTell.load(tmp_path / "old", problem).ask().tolist() == search.ask().tolist()
    monkeypatch.setattr(np, "log10", lambda values: log10(values) * (1 + 1e-15))
    assert load_problem(control).fingerprint() == problem.fingerprint()
    assert not load_problem(edit(control, "0.3 17", "0.3 17.001")).prior.has_fingerprint(old)


@pytest.mark.windows
def test_on_windows_a_batch_file_may_hold_anything_and_brings_the_folders_that_it_names(tmp_path):
    batch = """@echo off
set SCRIPT=%~dp0..\\bin\\model.py
if errorlevel 1 (
  exit /b 1
)
goto work
exit /b 1
:work
pushd ..\\flow
for %%f in (model.in) do python -S "%SCRIPT%" && ren model.out new.out
popd
type ..\\flow\\new.out > model.out
"""
    problem = load_problem(project(tmp_path, batch))
    assert problem.simulator.steps == ["RUN.BAT"]
    assert {file.parts[0] for file in problem.simulator.files()} == {"pest", "flow", "bin"}
    assert run_once(problem) == pytest.approx(decay(5, 2, 1))


@pytest.mark.windows
@pytest.mark.parametrize(
    ("line", "shared"),
    [
        ("cd /d C:\\model", True),
        ('copy /y model.in "D:\\my model" > nul', True),
        ("sim > C:\\work\\heads.out", True),
        ('"C:\\Program Files (x86)\\sim.exe" C:\\data\\grid > log 2>&1', False),
        ("set OUT=C:\\x\ncopy model.in %out%\\in", True),
        ("echo 5 ^> C:\\x", False),
        ("copy C:\\data\\grid .", False),
    ],
)
def test_a_line_that_changes_files_outside_the_copy_gets_a_warning(tmp_path, caplog, line, shared):
    load_problem(project(tmp_path, f"@echo off\n{line}"))
    assert ("run.bat, line" in caplog.text and "one worker" in caplog.text) == shared
