import functools

import numpy as np
import pytest

from deki_dist import InputError, Parameter, Problem, predict, solve
from deki_dist.problem.near_names import near_miss
from tests.models.projects import write

A = Parameter("a", 1, 1)


@pytest.fixture(scope="module")
def result():
    prior = [A, Parameter("rain1", 1, fixed=True), Parameter("perm", 1, fixed=True, shape=2)]
    return solve(Problem(lambda x: x[:1], [2], 0.1, prior), draws=5)


def scenario(folder, parameters):
    text = f'[parameters]\n{parameters}\n[simulator]\npython = "model.py:forward"'
    return write(folder, {"wet.toml": text, "model.py": "def forward(x): return x"}) / "wet.toml"


@pytest.mark.parametrize(
    "pair",
    [
        "Rain/rain",
        "rian/rain",
        "rai/rain",
        "rainn/rain",
        "ra1n/rain",
        "rain_1/rain1",
        "rain01/rain1",
        "K/k",
        "ksat/k_sat",
        "k_st/k_sat",
        "roh/rho",
        "rainl/rain1",
        "percipitaton/precipitation",
        "parkPaved/park_paved",
    ],
)
def test_slips_are_near(pair):
    first, second = pair.split("/")
    assert near_miss(first, ["other", second]) == second and near_miss(second, [first]) == first


@pytest.mark.parametrize(
    "pair",
    [
        "rain2/rain1",
        "rain2/rain",
        "rain10/rain1",
        "a/b",
        "kx/ky",
        "k1_2/k12",
        "perm_x/perm_y",
        "perm_x/perm",
        "depth_min/depth_max",
        "inflow/outflow",
        "tmin/tmax",
        "snow/rain",
    ],
)
def test_members_of_a_family_are_not(pair):
    first, second = pair.split("/")
    assert not near_miss(first, [second]) and not near_miss(second, [first])


@pytest.mark.parametrize(
    ("name", "more", "message"),
    [
        ("Rain1", "", "has 'rain1'"),
        ("prem", ", shape = 2", "has 'perm'"),
        ("perm", "", "shape"),
        ("perm", ", shape = [1, 2]", "shape"),
    ],
)
def test_a_value_that_would_be_passed_over_is_refused_unless_it_is_meant(
    result, tmp_path, name, more, message
):
    file = scenario(tmp_path, f"{name} = {{ mean = 7, fixed = true{more} }}")
    with pytest.raises(InputError, match=f"{message}.*--new-parameter {name}"):
        predict(result, file)
    assert (predict(result, file, new_parameters=[name])[:, 4:] == 7).all()


def test_a_problem_is_checked_too(result):
    wet = Problem(lambda x: x, [0, 0], 1, [A, Parameter("rian1", 7, fixed=True)])
    with pytest.raises(InputError, match=r"'rian1' is new.*'rain1'"):
        predict(result, wet)


def test_a_sibling_and_a_name_beside_its_like_are_added(result, tmp_path):
    listed = "\n".join(f"{name} = {{ mean = 7, fixed = true }}" for name in ("rain2", "Rain1", "rain1"))
    assert predict(result, scenario(tmp_path, listed))[0, 1:].tolist() == [7, 1, 1, 7, 7]


def test_the_flag_vouches_and_few_draws_give_no_range(deki, no_report, tmp_path):
    solve(Problem(lambda x: x, [2], 0.1, A), draws=5, out=tmp_path / "run")
    file = scenario(tmp_path / "model", "A = { mean = 7, fixed = true }")
    done = deki("predict", tmp_path / "run", file, "--new-parameter", "A", "--backend", "serial")
    assert "A 90% range takes 19 draws" in done.stderr and "%" not in done.stdout
    table = np.genfromtxt(tmp_path / "run/predictions/wet/forecasts.csv", delimiter=",", names=True)
    assert np.isnan(table["posterior_95"]).all() and table["posterior_50"][1] == 7


@pytest.mark.parametrize(("name", "warned"), [("Q_pump", True), ("pump_rate", False)])
def test_a_scenario_that_changes_no_output_is_warned_of(caplog, name, warned):
    def model(*, a, pump_rate=1, **_):
        return [a * pump_rate]

    result = solve(Problem(model, [2], 0.1, [A, Parameter("pump_rate", 1, fixed=True)]), draws=5)
    predict(result, model)
    assert "every output is the same" not in caplog.text
    predict(result, Problem(model, [0], 1, [A, Parameter(name, 5, fixed=True)]))
    assert (f"sets '{name}', but every output is the same" in caplog.text) == warned


def test_a_value_that_a_parameter_would_replace_is_refused(result):
    with pytest.raises(InputError, match=r"'rain1' bound by functools\.partial"):
        predict(result, functools.partial(lambda a, rain1, perm: [a * rain1], rain1=5))
