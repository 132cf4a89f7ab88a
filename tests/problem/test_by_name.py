import functools
import pickle
from dataclasses import dataclass

import numpy as np
import pytest

from deki_dist import (
    Gaussian,
    InputError,
    Parameter,
    Problem,
    RunError,
    Simulator,
    load_problem,
    predict,
    resume,
    solve,
)
from tests.models.projects import write

PRIOR = [Parameter("a", 1, 1), Parameter("perm", 0, 1, shape=(2, 2)), Parameter("k", 3, fixed=True)]
OBSERVED = [6.0, 1, 2]


def by_position(x):
    return [x[0] * x[5], x[2], x[3]]


def by_name(k, a, perm):
    assert type(a) is float
    return [a * k, perm[0, 1], perm[1, 0]]


def passing_on(function):
    return functools.wraps(function)(lambda *arguments, **keywords: function(*arguments, **keywords))


@dataclass(frozen=True)
class Built(Simulator):
    forward: object

    def build(self):
        return self.forward


@pytest.fixture(scope="module")
def reference():
    return solve(Problem(by_position, OBSERVED, 0.1, PRIOR), draws=3)


@pytest.mark.parametrize(
    "simulator",
    [
        by_name,
        lambda *, a, k, perm, scale=2: by_name(k, a, perm),
        lambda **given: by_name(**given),
        lambda perm, a, **others: by_name(a=a, perm=perm, **others),
        lambda k, a, /, perm: by_name(k, a, perm),
        lambda a=1.0, k=0.0, perm=None: by_name(k, a, perm),
        functools.partial(lambda mesh, a, k, perm: by_name(k, a, perm), "mesh"),
        passing_on(by_name),
        lambda p: by_name(p["k"], p["a"], p["perm"]),
        lambda p: [p["a"] * p[-1], *(p + 0)[2:4]],
        Built(by_name),
        Built(lambda p: by_name(p["k"], p["a"], p["perm"])),
    ],
)
def test_names_give_what_the_array_gives(reference, simulator, caplog):
    result = solve(Problem(simulator, OBSERVED, 0.1, PRIOR), draws=3)
    assert result.parameters.tolist() == reference.parameters.tolist()
    assert result.runs == reference.runs and not result.failures and "one argument" not in caplog.text
    assert predict(reference, simulator).tolist() == reference.draws.outputs.tolist()


@pytest.mark.parametrize(
    ("names", "make"),
    [
        (["x"], lambda see: lambda x: see(x)),
        (["x", "y"], lambda see: lambda x: see(x)),
        (["x", "y"], lambda see: lambda x, scale=2: see(x)),
        (["x", "y"], lambda see: lambda x, **options: see(x)),
        (["x", "y"], lambda see: lambda x, /, y=2: see(x)),
        (["a", "scale"], lambda see: lambda x, scale=2: see(x)),
        (["x", "y"], lambda see: lambda *given: see(*given)),
        (["x", "y"], lambda see: passing_on(lambda x: see(x))),
        (["x", "y"], lambda see: functools.wraps(lambda x, y: 0)(lambda both: see(both))),
        (["x", "y"], lambda see: functools.wraps(lambda mesh, x: 0)(lambda *given, **_: see(*given))),
    ],
)
def test_whatever_takes_one_argument_gets_a_plain_array(names, make, caplog):
    seen = []
    simulator = make(lambda x: seen.append(x) or x)
    problem = Problem(simulator, np.ones(len(names)), 1, [Parameter(name, 0, 1) for name in names])
    assert problem.simulator is simulator and solve(problem).runs == len(seen)
    assert {(type(x), x.shape) for x in seen} == {(np.ndarray, (len(names),))} and not caplog.text


@pytest.mark.parametrize("simulator", [lambda x, rate=2: x, lambda rate: rate, lambda rate, **others: rate])
def test_a_signature_that_could_mean_either_keeps_the_array_and_says_so(simulator, caplog):
    problem = Problem(simulator, [1, 2], 1, Gaussian({"x": 0, "rate": 0}, 1))
    assert problem.simulator([3, 4]) == [3, 4] and "To get them by name, write (*, " in caplog.text


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda a, k, prem: 0, "'prem' is no parameter. Did you mean 'perm'"),
        (lambda a, perm, K=1, **others: 0, "'K' is no parameter. Did you mean 'k'"),
        (lambda a=1.0, k=1.0, perms=None: 0, "'perms' is no parameter"),
        (lambda a, perm: 0, r"no argument for 'k'.*\*\*others"),
        (lambda a, k, perm, times: 0, "'times' is no parameter. Give it a default"),
        (lambda: 0, "no argument for 'a', nor for 2 more"),
    ],
)
def test_a_signature_that_nearly_fits_is_refused_before_any_run(reference, simulator, message):
    with pytest.raises(InputError, match=message):
        Problem(simulator, OBSERVED, 0.1, PRIOR)
    with pytest.raises(InputError, match=message):
        predict(reference, simulator)


def test_mistakes_that_show_only_in_a_worker_are_named():
    with pytest.raises(RunError, match=r"Built.build\(\) returns.*Did you mean 'perm'"):
        solve(Problem(Built(lambda a, k, prem: 0), OBSERVED, 0.1, PRIOR))
    with pytest.raises(RunError, match=r"no parameter 'prem'\. Did you mean 'perm'"):
        solve(Problem(lambda p: p["prem"], OBSERVED, 0.1, PRIOR))


def test_an_array_that_was_changed_before_its_first_name_is_given_afresh(reference):
    def doubling(p):
        p *= 2
        return by_name(p["k"] / 2, p["a"] / 2, p["perm"] / 2)

    assert predict(reference, doubling).tolist() == reference.draws.outputs.tolist()


def test_names_that_python_cannot_spell_and_entries_that_are_listed_singly():
    prior = Gaussian({"lambda": 0, "\N{MICRO SIGN}": 0, "flow rate": 0, "c[0]": 0, "c[1]": 0}, 1)
    problem = Problem(lambda lambda_, μ, c, **rest: [lambda_, μ, rest["flow rate"], *c], np.ones(5), 1, prior)
    assert problem.simulator(np.arange(5)) == [0, 1, 2, 3, 4]


def test_a_problem_s_simulator_learns_another_problem_s_order():
    first = pickle.loads(pickle.dumps(Problem(by_name, OBSERVED, 0.1, PRIOR)))
    second = Problem(first.simulator, OBSERVED, 0.1, PRIOR[::-1])
    assert first.simulator([2, 0, 1, 2, 0, 3]) == second.simulator([3, 0, 1, 2, 0, 2]) == OBSERVED


def test_a_resume_in_other_processes(reference, no_report, tmp_path):
    problem = Problem(Built(by_name), OBSERVED, 0.1, PRIOR)
    solve(Problem(by_position, OBSERVED, 0.1, PRIOR), max_runs=3, out=tmp_path)
    resumed = resume(tmp_path, problem, max_runs=100, backend="local", workers=1)
    assert resumed.parameters == pytest.approx(reference.parameters, abs=1e-6)


def test_on_ray(reference, ray_cluster):
    predicted = predict(reference, Built(by_name), backend="ray", workers=1, outputs=3)
    assert predicted.tolist() == reference.draws.outputs.tolist()


FILE = """
[parameters]
a = { mean = 1, sd = 1 }
perm = { mean = 0, sd = 1, shape = [2, 2] }
k = { mean = 3, fixed = true }
[observations]
values = [6.0, 1, 2]
sd = 0.1
"""
CODE = '[simulator]\npython = "model.py:forward"\n'


@pytest.mark.parametrize(
    "model",
    [
        "def forward(k, a, perm): return [a * k, perm[0, 1], perm[1, 0]]",
        "def forward(p): return [p['a'] * p['k'], p['perm'][0, 1], p['perm'][1, 0]]",
        "class forward:\n def __call__(self, k, a, perm): return [a * k, perm[0, 1], perm[1, 0]]",
        "from deki_dist import Simulator\nclass forward(Simulator):\n"
        " def build(self): return lambda k, a, perm: [a * k, perm[0, 1], perm[1, 0]]",
    ],
)
def test_code_in_a_problem_file_and_in_a_scenario(reference, tmp_path, model):
    scenario = "parameters = { k = { mean = 6, fixed = true } }\n" + CODE
    write(tmp_path, {"problem.toml": FILE + CODE, "model.py": model, "wet.toml": scenario})
    assert solve(load_problem(tmp_path), draws=3).parameters.tolist() == reference.parameters.tolist()
    assert predict(reference, tmp_path / "wet.toml") == pytest.approx(reference.draws.outputs * [2, 1, 1])


@pytest.mark.parametrize(
    "model", ["def forward(k, a, prem): 0", "class forward:\n def __call__(s, k, a, prem): 0"]
)
def test_a_file_s_code_is_checked_when_it_is_loaded(tmp_path, model):
    with pytest.raises(InputError, match=r"model\.py:forward must.*Did you mean 'perm'"):
        load_problem(write(tmp_path, {"problem.toml": FILE + CODE, "model.py": model}))
