import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pytest

from deki_dist import InputError, load_problem, solve
from tests.models.projects import built, write

PROBLEM = """
[parameters]
x = { mean = 0, sd = 1 }
[observations]
values = [1.0]
sd = 0.01
[simulator]
python = "model.py:forward"
"""


def load(folder, model, **files):
    files = {f"{name}.py": text for name, text in files.items()}
    return load_problem(write(folder, {"problem.toml": PROBLEM, "model.py": model, **files}))


def output(problem):
    with built(problem) as forward:
        return forward(np.array([1.0]))


def test_two_folders_with_the_same_module_names_do_not_collide(tmp_path):
    model = """
import early, pathlib
def forward(x):
    import late
    return [early.n, late.n, int(pathlib.Path("data").read_text())]
"""
    problems = [
        load(write(tmp_path / str(n), {"data": str(n)}), model, early=f"n = {n}", late=f"n = {n}")
        for n in (1, 2)
    ]
    before = Path.cwd(), list(sys.path)
    with built(problems[0]) as first, built(problems[1]) as second:
        assert [forward(None) for forward in (first, second, first)] == [[1] * 3, [2] * 3, [1] * 3]
    assert (Path.cwd(), sys.path) == before and not {"model", "early", "late"} & set(sys.modules)


def test_an_edited_model_is_read_again(tmp_path):
    for factor in (2, 3):
        assert (
            output(load(tmp_path, "from part import k\nforward = lambda x: k * x", part=f"k = {factor}"))
            == factor
        )


def test_a_class_is_made_once_for_each_worker_and_closed(tmp_path):
    model = """
from __future__ import annotations
import dataclasses, pathlib
@dataclasses.dataclass
class forward:
    calls: int = 0
    def __call__(self, x):
        self.calls += 1
        return [self.calls]
    def close(self):
        pathlib.Path("closed").touch()
"""
    with built(load(tmp_path, model)) as forward:
        assert [forward(None), forward(None)] == [[1], [2]]
    assert (tmp_path / "closed").exists()


def test_a_simulator_object_keeps_its_resources(tmp_path):
    model = """
from deki_dist import Resources, Simulator
class Double(Simulator):
    resources, timeout = Resources(cores=2), 5
    def build(self):
        return lambda x: 2 * x
forward = Double()
"""
    problem = load(tmp_path, model)
    assert (problem.simulator.resources.cores, problem.simulator.timeout, output(problem)) == (2, 5, 2)


def test_a_command_made_in_python_learns_the_names(tmp_path):
    problem = load(
        tmp_path, "from deki_dist import Command\nforward = Command('echo y0 4', outputs=['stdout'])"
    )
    assert output(cloudpickle.loads(cloudpickle.dumps(problem))).values == 4


def test_a_worker_imports_from_the_shipped_copy(tmp_path):
    problem = cloudpickle.loads(
        cloudpickle.dumps(load(tmp_path / "here", "from part import forward", part="forward = abs"))
    )
    (tmp_path / "here").rename(tmp_path / "there")
    problem.simulator.folder = tmp_path / "there"
    assert output(problem) == 1


def test_local_workers_run_it(tmp_path):
    problem = load(tmp_path, "from part import k\nforward = lambda x: k * x", part="k = 4")
    assert solve(problem, backend="local", workers=1, max_runs=60).parameters == pytest.approx(
        [0.25], abs=1e-3
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("import absent_package", r"(?s)cannot be imported: ModuleNotFoundError.*line 1"),
        ("def forward(:", "cannot be imported: SyntaxError"),
        ("raise SystemExit(2)", "__main__"),
        ("def forwrd(x): pass", "has no 'forward'. Did you mean 'forwrd'"),
        ("forward = 3", "must be a function"),
        ("def forward(a, b): pass", "must take one argument"),
    ],
)
def test_a_broken_model_is_refused_at_load(tmp_path, model, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, model)
