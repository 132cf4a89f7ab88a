import os
import re
from pathlib import Path

from deki_dist import load_problem
from deki_dist.cli.check_report import CheckReport
from tests.models.projects import write
from tests.systems import native

PROBLEM = """
[parameters]
"a; rm x" = {{ mean = 1.25, sd = 1 }}
"=1+1" = {{ lower = 0, upper = 1 }}
[observations]
values = {{ near = 1.2, far = 9 }}
sd = 0.5
[simulator]
{}
[run]
max_runs = 50
"""


def project(folder, simulator, **files):
    return write(folder / "mon modèle", {"problem.toml": PROBLEM.format(simulator), **files}) / "problem.toml"


def test_check_shows_what_was_written_and_read_and_changes_nothing(deki, tmp_path):
    problem = project(
        tmp_path, f"command = '{native('cp given out')}'\noutputs = 'out'", given="near 1.2346\nfar 2.5\n"
    )
    shown = deki("check", problem, "--twice").stdout
    assert '"a; rm x": 1.25' in shown and "Read out:\n  near 1.2346" in shown
    assert shown.partition("misfit/sd\n")[2].split()[:5] == ["far", "2.5", "9", "0.5", "-13"]
    assert "is repeatable" in shown and "5 significant digits" in shown and "budget of 50 runs" in shown
    assert sorted(problem.parent.iterdir()) == [problem.with_name("given"), problem]


def test_check_notices_a_random_model_and_a_parameter_that_it_never_gets(deki, tmp_path):
    simulator = """command = ["{python}", "-S", "-c", "import time; print(1, time.time() % 1000)"]
    outputs = 'stdout'\ntemplates = ['deck']\nparameters_file = false"""
    shown = deki("check", project(tmp_path, simulator, deck="{{=1+1}}"), "--twice").stdout
    assert "not repeatable" in shown and "'far' most" in shown and "in no template, as 'a; rm x'" in shown


def test_a_failed_run_exits_with_1_and_keeps_its_folder(deki, tmp_path):
    problem = project(tmp_path, f"command = '{native('echo no licence >&2; exit 3')}'")
    error = deki("check", problem, status=1, env=os.environ | {"TMPDIR": str(tmp_path)}).stderr
    assert "exit status 3" in error and "no licence" in error
    assert (Path(error.split()[-1]) / "parameters.json").exists()


def test_a_python_model_that_hangs_times_out(deki, tmp_path):
    model = {"m.py": "import time\nf = lambda x: time.sleep(600)"}
    assert (
        "timed out"
        in deki("check", project(tmp_path, "python = 'm.py:f'\ntimeout = 0.2", **model), status=1).stderr
    )


def test_bad_run_settings_exit_with_2_before_any_run(deki, tmp_path):
    command = native(f"touch {tmp_path}/ran")
    problem = project(tmp_path, f"command = '{command}'")
    problem.write_text(problem.read_text().replace("max_runs", "max_run"))
    assert "Did you mean 'max_runs'" in deki("check", problem, status=2).stderr
    assert not (tmp_path / "ran").exists()


def test_check_shows_the_filled_lines_and_the_digits_before_interpolation(deki, tmp_path):
    problem = """parameters = { k = { mean = 1.25, sd = 1 } }
    observations = { file = "t.csv", sd = 1 }
    simulator = { command = "cat given", outputs = "stdout", templates = ["deck"] }"""
    files = {
        "deck": "title\n" * 40 + "k = {{k}}\n",
        "t.csv": "time,a\n1,1\n",
        "given": "time a\n0 1.001\n7 2.503\n",
    }
    problem = problem.replace("cat given", native("cat given"))
    shown = deki("check", write(tmp_path, files | {"problem.toml": problem}), "--twice").stdout
    assert "Wrote deck:\n  41: k = 1.25\n" in shown and "4 significant digits" in shown


def test_check_runs_the_model_at_the_start(tmp_path):
    model = "def forward(x): return {'near': x[0], 'far': 9 + x[1]}"
    file = project(
        tmp_path, "python = 'model.py:forward'", **{"model.py": model, "s.csv": "name,value\n=1+1,0.75"}
    )
    file.write_text(file.read_text() + "start = 's.csv'")
    shown = "\n".join(CheckReport(load_problem(file)).paragraphs(twice=False))
    assert re.search(r"=1\+1 +0\.75 ", shown) and re.search(r"far +9\.75 ", shown)
