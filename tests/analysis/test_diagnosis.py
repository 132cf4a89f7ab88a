import html

import numpy as np
import pytest
from scipy.signal import lfilter

from deki_dist import Gaussian, Noise, Parameter, Problem, load_result, solve
from deki_dist.analysis.diagnosis import diagnose
from deki_dist.analysis.voice import worded
from deki_dist.store.records import Caller
from tests.problem.noise.linear import linear_problem, settled

PRIOR = Gaussian([1, 1], 1)


def decay_problem(errors, noise, **more):
    times = np.linspace(0, 4, len(errors))
    return Problem(
        lambda x: x[0] * np.exp(-x[1] * times), 2 * np.exp(-times / 2) + errors, noise, PRIOR, **more
    )


def correlated(size):
    errors = lfilter([1], [1, -0.85], np.random.default_rng(0).standard_normal(size))
    return 0.05 * errors / errors.std()


def the_one(warnings, words):
    (found,) = [text for text in warnings if words in text]
    return found


def diagnosed(gain, observed, noise, **more):
    found = diagnose(*settled(linear_problem(gain, observed, noise, **more), gain), at_rest=True)
    return [f"{each.sentence} {worded(each.remedy, Caller())}" for each in found]


def test_serial_correlation_is_warned_of_until_it_is_estimated():
    ignored = solve(decay_problem(correlated(1000), 0.05))
    (warning,) = ignored.warnings
    assert "lag-1 correlation of 0.8" in warning and 'Noise(correlation_time="estimate")' in warning
    mended = solve(decay_problem(correlated(1000), Noise("estimate", correlation_time="estimate")))
    assert mended.warnings == []
    assert mended.uncertainty.sd / ignored.uncertainty.sd == pytest.approx(np.sqrt(1.85 / 0.15), rel=0.2)


def test_one_bad_reading_is_named_and_outliers_discounts_it():
    errors = np.where(np.arange(20) == 5, -9999 - 2 * np.exp(-10 / 19), 0)
    for budget in (10, 1000):
        warnings = solve(decay_problem(errors, 0.01), max_runs=budget).warnings
        assert "1 observation: 'y5' (-9999," in the_one(warnings, "contradict")
    assert "starts=8" in the_one(warnings, "too large for the stated noise")
    mended = solve(decay_problem(errors, Noise(0.01, outliers=True)))
    assert mended.parameters == pytest.approx([2, 0.5], abs=1e-3)
    (warning,) = mended.warnings
    assert "discounted 1 outlier: 'y5'" in warning


def test_wrong_readings_that_the_fit_absorbs_are_named():
    random = np.random.default_rng(0)
    gain = random.standard_normal((30, 100))
    observed = (
        gain @ random.standard_normal(100) + 0.1 * random.standard_normal(30) + 80 * (np.arange(30) < 3)
    )
    result = solve(linear_problem(gain, observed, 0.1))
    assert result.misfit < 1
    assert all(
        text in the_one(result.warnings, "contradict") for text in ("3 observations", "'y0'", "'y1'", "'y2'")
    )
    assert "outliers=True" in the_one(result.warnings, "conflict with the prior")


@pytest.mark.parametrize(
    ("observed", "sd", "bound"), [(-0.3, 0.02, "lower = 0"), (1.5, 0.1, "upper = 1"), (0.003, 1e-4, None)]
)
def test_a_parameter_that_is_pressed_on_a_bound_is_named(observed, sd, bound):
    result = solve(Problem(lambda x: x, [observed], sd, [Parameter("share", lower=0, upper=1)]))
    assert result.uncertainty.informed == pytest.approx(1 - 12 * result.uncertainty.sd**2, abs=1e-3)
    if bound:
        assert f"'share' ({bound})" in the_one(result.warnings, "against a bound")
    else:
        assert result.warnings == []


def test_a_parameter_far_from_its_prior_is_named():
    gain = np.tile(np.eye(30), (3, 1))
    (warning,) = diagnosed(gain, gain @ (6 * np.eye(30)[4]), 0.1)
    assert "range: 'p4' (5.98, against -1.645 to 1.645)." in warning


def test_a_group_is_blamed_only_if_its_noise_is_more_understated_than_the_others():
    groups, errors = np.repeat(list("abc"), 40), np.random.default_rng(1).standard_normal(120)
    (warning,) = diagnosed(np.ones((120, 1)), errors * np.where(groups == "b", 5, 1), 1, groups=groups)
    assert "1 group" in warning and "'b' (" in warning
    assert diagnosed(np.ones((120, 1)), 5 * errors, 1, groups=groups) == []


def test_correlation_is_sought_along_each_series_and_its_group_is_named():
    random = np.random.default_rng(2)
    errors = np.column_stack([0.05 * random.standard_normal(200), correlated(200)]).ravel()
    (warning,) = diagnosed(np.ones((400, 1)), errors, 0.05, groups=["white", "slow"] * 200)
    assert "in 'slow' (0.8" in warning and "white" not in warning


def test_an_estimated_sd_does_not_excuse_a_bad_model_or_too_few_data():
    wave = np.sin(np.arange(100) / 4) + 0.01 * np.random.default_rng(3).standard_normal(100)
    assert "--starts" in the_one(
        diagnosed(np.ones((100, 1)), wave, Noise(correlation_time="estimate")), "their mean"
    )
    assert the_one(diagnosed(np.eye(8), np.full(8, 0.1), "estimate"), "say little of the noise")
    line = np.arange(30.0)
    assert the_one(diagnosed(np.ones((30, 1)), line, Noise(correlation_time="estimate")), "missing trend")
    assert the_one(diagnosed(line[:, None], line, "estimate"), "no noise to estimate")


@pytest.mark.parametrize(("size", "unknowns"), [(12, 2), (100, 10), (30, 60)])
def test_clean_linear_problems_are_left_alone(size, unknowns):
    gain = np.cos(np.pi * np.outer(np.linspace(0, 1, size), np.arange(unknowns))) / np.arange(1, unknowns + 1)
    random, groups = np.random.default_rng(4), np.arange(size) % 3
    data = random.standard_normal((60, unknowns)) @ gain.T + 0.1 * random.standard_normal((60, size))
    assert sum(bool(diagnosed(gain, observed, 0.1, groups=groups)) for observed in data) <= 3


def test_the_result_the_folder_and_the_report_agree_on_the_noise_and_the_warnings(tmp_path):
    errors = correlated(200) + 2 * np.eye(200)[17]
    problem = decay_problem(errors, Noise("estimate", outliers=True), fitted=np.arange(200) < 190)
    result = solve(problem, out=tmp_path)
    page, loaded = (
        html.unescape((tmp_path / "report.html").read_text(encoding="utf-8")),
        load_result(tmp_path),
    )
    assert len(result.warnings) == 2 and loaded.warnings == result.warnings
    assert all(warning in page for warning in result.warnings)
    assert "no evidence of a good model" in page and "agrees with the noise" not in page
    (sd,) = loaded.noise_table().sd
    assert sd == pytest.approx(0.05, rel=0.2) and f"<td>{sd:.3g}</td>" in page
    table = loaded.observation_table()
    assert table.noise_sd[["y0", "y199"]].tolist() == [sd, sd]
    assert table.index[table.discounted].tolist() == ["y17"]
