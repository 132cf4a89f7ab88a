import numpy as np
import pytest

from benchmarks.ground.reach.reuse import generated
from deki_dist import Gaussian, InputError, Problem, load_problem, load_result, resume, sample, solve
from deki_dist.report.sample import Sample
from tests.runtime.project import Project


@pytest.fixture(autouse=True)
def no_files(monkeypatch, no_report):
    monkeypatch.setattr(Sample, "publish", lambda *_: None)


def growth(sd=1.0, factor=1.0, names=("u", "v", "later"), **keywords):
    def forward(x):
        return {"u": factor * x[0], "v": x[0] + x[1], "later": np.exp(x[1])}

    observed = {name: {"u": 0.3, "v": 0.1, "later": np.nan}[name] for name in names}
    prior = Gaussian([0, 0], sd, names=["a", "b"])
    return Problem(forward, observed, 0.1, prior, fitted=[name != "later" for name in names], **keywords)


def prior_range(result):
    columns = result.outlook.columns(result.outlook.forecast_rows)
    return [columns["prior_5"][0], columns["prior_95"][0]]


def test_the_prior_s_real_ranges_outlast_a_resume_and_a_further_reuse(tmp_path):
    prior = sample(growth(), out=tmp_path / "prior")
    real = prior.observation_table().loc["later", ["prior_5", "prior_95"]].tolist()
    solve(growth(), reuse=tmp_path / "prior", out=tmp_path / "1", max_runs=2)
    assert prior_range(resume(tmp_path / "1", growth(), max_runs=100)) == real
    assert prior_range(load_result(tmp_path / "1")) == real
    assert not any("leave out" in each for each in load_result(tmp_path / "1").warnings)
    assert prior_range(solve(growth(names=("later", "v", "u")), reuse=tmp_path / "1")) == real
    assert solve(growth(sd=2), reuse=tmp_path / "1").prior_outputs is None


@pytest.mark.parametrize(
    ("arguments", "change"),
    [
        ({}, {"sd": 2}),
        ({}, {"constraints": ["a <= b"]}),
        ({"draws": 10}, {}),
        ({"table": np.random.default_rng(0).normal(size=(30, 2))}, {}),
    ],
)
def test_other_samples_give_their_runs_but_no_ranges(tmp_path, arguments, change):
    sample(growth(), out=tmp_path, **arguments)
    alone, reusing = solve(growth(**change)), solve(growth(**change), reuse=tmp_path)
    assert reusing.prior_outputs is None and reusing.loss == pytest.approx(alone.loss, abs=0.05)
    assert not any("sample" in warning for warning in reusing.warnings)


def test_the_runs_make_the_fit_cheaper(tmp_path):
    problem = generated("linear, 20", 0)
    sample(problem, out=tmp_path)
    alone, reusing = solve(problem), solve(problem, reuse=tmp_path)
    assert reusing.runs < 0.7 * alone.runs and reusing.loss < alone.loss + 0.05


def test_a_field_s_fit_is_no_dearer_and_its_simulator_is_still_checked(tmp_path):
    problem = generated("rough field, 64", 0)
    sample(problem, 20, out=tmp_path / "prior")
    alone, reusing = solve(problem), solve(problem, reuse=tmp_path / "prior", out=tmp_path / "fit")
    assert reusing.runs < 1.5 * alone.runs and reusing.loss < alone.loss + 0.1
    assert reusing.prior_outputs.draws == 20 and reusing.warnings == alone.warnings
    assert resume(tmp_path / "fit", problem).runs == reusing.runs
    before = problem.simulator
    problem.simulator = lambda k: before(k) + 0.5
    with pytest.raises(InputError, match="simulator has changed"):
        solve(problem, reuse=tmp_path / "prior")


def test_a_changed_simulator_is_noticed_by_its_outputs_and_by_its_files(tmp_path):
    sample(growth(), 20, out=tmp_path / "prior")
    with pytest.raises(InputError, match="simulator has changed"):
        solve(growth(factor=2), reuse=tmp_path / "prior")
    project = Project(tmp_path)
    sample(load_problem(project.file), 5, out=project.out)
    with (project.folder / "model.py").open("a") as model:
        model.write("# changed\n")
    with pytest.raises(InputError, match="is not the one that made the runs"):
        solve(load_problem(project.file), reuse=project.out)


def test_it_says_so_if_the_runs_are_of_no_use(tmp_path):
    sample(growth(names=("u", "later")), 20, out=tmp_path)
    result = solve(growth(), reuse=tmp_path)
    assert any("lacks outputs" in warning for warning in result.warnings) and result.prior_outputs
    with pytest.raises(InputError, match="other parameters"):
        solve(Problem(lambda x: x, [0], 1, Gaussian([0], 1)), reuse=tmp_path)


@pytest.mark.parametrize("fails", [True, False])
def test_ranges_that_leave_draws_out_are_warned_of_in_every_fit_that_has_them(tmp_path, fails):
    def forward(x):
        if fails and x[1] > 0.5:
            raise ValueError("diverged")
        return {"u": x[0], "v": x[0] + x[1], "later": np.nan if x[1] > 0.5 else x[1]}

    problem = Problem(forward, {"u": 0.3, "v": 0.1}, 0.1, growth().prior, forecast=["later"])
    lost = np.sum(sample(problem, out=tmp_path / "prior").parameters[:, 1] > 0.5)
    first = solve(problem, reuse=tmp_path / "prior", out=tmp_path / "1")
    for result in (first, load_result(tmp_path / "1"), solve(problem, reuse=tmp_path / "1")):
        assert any(f"leave out {lost} of the reused sample's 50 draws" in each for each in result.warnings)


def test_another_order_of_the_parameters_is_called_that(tmp_path):
    sample(growth(), 20, out=tmp_path)
    turned = Problem(lambda x: x, [0, 0], 1, Gaussian([0, 0], 1, names=["b", "a"]))
    with pytest.raises(InputError, match="same parameters in another order"):
        solve(turned, reuse=tmp_path)
