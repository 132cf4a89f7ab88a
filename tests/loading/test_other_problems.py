import pytest

from deki_dist import InputError, load_problem, resume, solve
from deki_dist.loading.scenario import load_scenario
from deki_dist.runtime.coordination.calibration import changed_parts
from tests.loading.pest.projects import write_project
from tests.models.projects import write

PYTHON, COMMAND = "simulator.python = 'model.py:forward'\n", "simulator.command = 'sh run.sh'\n"
FIT = "parameters.k = { mean = 1, sd = 1 }\nobservations = { values = [3], sd = 1 }\n"
FILES = {"model.py": "def forward(x): return x", "run.sh": "true"}


def changed_by_editing(name, load):
    before = load().simulator.fingerprint()
    name.write_text(name.read_text() + "\n# edited\n")
    return changed_parts(before, load().simulator.fingerprint())


@pytest.mark.parametrize("simulator", [PYTHON, COMMAND])
@pytest.mark.parametrize(
    ("text", "counts"),
    [
        (PYTHON, False),
        (FIT + COMMAND, False),
        ("[simulator]\nsteps = 100", True),
        ("[parameters]\nrain = 1", True),
        (COMMAND + "[mesh]\ncells = 3", True),
        ("not = = toml", True),
    ],
)
def test_only_a_model_s_own_toml_counts(tmp_path, simulator, text, counts):
    write(tmp_path, FILES | {"problem.toml": FIT + simulator, "more/wet.toml": text})
    assert bool(changed_by_editing(tmp_path / "more/wet.toml", lambda: load_problem(tmp_path))) == counts


def test_a_problem_file_that_the_model_reads_counts(tmp_path):
    write(tmp_path, {"problem.toml": FIT + COMMAND, "inner.toml": PYTHON, "run.sh": "cat inner.toml"})
    assert changed_by_editing(tmp_path / "inner.toml", lambda: load_problem(tmp_path))


def test_the_problem_is_no_part_of_a_scenario_nor_one_control_file_of_another(tmp_path):
    write(tmp_path, FILES | {"problem.toml": FIT + PYTHON, "wet.toml": PYTHON})
    assert not changed_by_editing(tmp_path / "problem.toml", lambda: load_scenario(tmp_path / "wet.toml"))
    control = write_project(tmp_path)
    (tmp_path / "wet.pst").write_text(control.read_text())
    assert not changed_by_editing(tmp_path / "wet.pst", lambda: load_problem(control))


@pytest.mark.parametrize("is_older", [False, True])
def test_a_resume_goes_on_after_a_scenario_was_edited(tmp_path, monkeypatch, no_report, is_older):
    model = write(tmp_path / "model", FILES | {"problem.toml": FIT + PYTHON, "wet.toml": PYTHON})
    with monkeypatch.context() as patch:
        if is_older:
            patch.setattr("deki_dist.loading.disown_other_problems", lambda _: None)
        solve(load_problem(model), out=tmp_path / "run", max_runs=2, backend="serial")
    write(model, {"wet.toml": PYTHON + "# edited"})
    resume(tmp_path / "run", max_runs=3)
    if not is_older:
        (model / "wet.toml").unlink()
        resume(tmp_path / "run", max_runs=4)
    write(model, {"run.sh": "false"})
    with pytest.raises(InputError, match=r"Changed: the file run\.sh\."):
        resume(tmp_path / "run", max_runs=50)
