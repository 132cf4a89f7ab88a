import datetime

import numpy as np
import pandas as pd
import pytest

from deki_dist import Gaussian, InputError, Noise, Problem, load_problem
from tests.problem.noise.linear import correlation

PRIOR = Gaussian([0], 1)
VALUES = np.array([1.0, 2.5, 2, 4, 3.5, 6])
DAYS = np.array([0, 1, 2, 5, 6, 9])
DATED = pd.Series(VALUES, pd.Timestamp("2024-01-01") + pd.to_timedelta(DAYS, "D"))


def problem(noise, observed=VALUES, **more):
    return Problem(None, observed, noise, PRIOR, **more)


def test_noise_that_is_stated_in_full_is_the_same_problem_either_way():
    plain, wrapped = problem(0.1, relative_noise=0.2), problem(Noise(0.1, relative_sd=0.2))
    assert wrapped.fingerprint() == plain.fingerprint()
    assert not wrapped.scoring.learns
    assert wrapped.residuals(2 * VALUES).tolist() == plain.residuals(2 * VALUES).tolist()


def test_every_setting_changes_the_fingerprint():
    settings = [
        {},
        {"outliers": True},
        {"log": True},
        {"correlation_time": 2},
        {"correlation_time": "estimate"},
    ]
    noises = [Noise(sd, **setting) for sd in (0.1, "estimate") for setting in settings]
    assert len({problem(noise).fingerprint()["the noise"] for noise in noises}) == len(noises)


@pytest.mark.parametrize(
    ("time", "observed", "more"),
    [
        (3, pd.Series(VALUES, DAYS), {}),
        ("72 h", pd.Series(VALUES, DAYS), {"time_unit": "d"}),
        ("3 days", DATED, {}),
        (datetime.timedelta(days=3), DATED, {}),
        (72, DATED, {"time_unit": "h"}),
    ],
)
def test_a_stated_correlation_time_is_its_covariance_matrix(time, observed, more):
    fit = problem(Noise(0.5, correlation_time=time), observed, **more)
    dense = problem(None, covariance=0.25 * correlation(DAYS, 3))
    assert not fit.scoring.learns
    assert fit.residuals(VALUES**2) == pytest.approx(dense.residuals(VALUES**2))


def test_logarithms_are_fitted_by_group_and_a_simulated_zero_still_has_a_residual():
    fit = problem(Noise({"a": 0.1, "b": 2}, log={"a": True}), groups=list("aaabbb"))
    assert fit.residuals(2 * VALUES) == pytest.approx([*[10 * np.log(2)] * 3, *VALUES[3:] / 2])
    assert fit.noise_sd == pytest.approx([*0.1 * VALUES[:3], 2, 2, 2])
    falling = fit.residuals(np.outer([1e-3, 1e-7, 0, -1], VALUES))[:, 0]
    assert np.isfinite(falling).all() and (np.diff(falling) < 0).all()


@pytest.mark.parametrize(
    ("noise", "more", "message"),
    [
        (Noise("guess"), {}, 'sd must be a number or "estimate"'),
        (Noise(-1, outliers=True), {}, "sd must be finite and not negative"),
        (Noise([1, 2], outliers=True), {}, "one number or 6 numbers"),
        (Noise(0, outliers=True), {}, "'y0' has no noise"),
        (Noise(1, outliers="yes"), {}, "outliers must be True or False"),
        (Noise(1, correlation_time=-1), {}, "correlation_time must be"),
        (Noise(1, correlation_time="3 d"), {}, "no times with a unit"),
        (Noise(1, correlation_time=3), {"observed": DATED}, 'write it as "3 d"'),
        (Noise(1, log=True), {"observed": VALUES - 2}, "'y0' is not above zero"),
        (Noise(relative_sd=0.1, log=True), {}, "already relative"),
        (Noise(relative_sd=0.1), {"relative_noise": 0.1}, "given twice"),
        (Noise({"wier": "estimate"}), {"groups": ["weir"] * 6}, "'wier', which is no group.*weir"),
        (
            Noise("estimate"),
            {"groups": list("aaaabb")},
            "group 'b' needs at least 3 fitted readings, but has 2",
        ),
        (Noise(1, correlation_time="estimate"), {"groups": list("aaabbb")}, "at least 5"),
        (Noise(outliers=True), {"covariance": np.eye(6)}, "states the noise in full"),
        (Noise(1, correlation_time=2), {"inequality": [0, 0, 1, 0, 0, 0]}, "'y2' is one-sided"),
        (Noise("estimate"), {"inequality": [0, 0, 1, 1, 1, 1]}, "at least 3"),
        (Noise(1, log=-1), {}, "an offset above zero"),
    ],
)
def test_a_bad_setting_is_refused_with_its_remedy(noise, more, message):
    with pytest.raises(InputError, match=message):
        problem(noise, **more)


def from_file(folder, keys):
    rows = [
        f"{site},{day},{value},{sd}" for site, sd in (("a", ""), ("b", 0.5)) for day, value in DATED.items()
    ]
    (folder / "gauges.csv").write_text("\n".join(["site,time,value,sd", *rows]))
    (folder / "problem.toml").write_text(
        'parameters = { k = { mean = 1, sd = 1 } }\nsimulator = { command = "true", outputs = ["out.csv"] }\n'
        f'[observations]\nfile = "gauges.csv"\n{keys}'
    )
    return load_problem(folder)


def test_a_problem_file_gives_the_same_noise_as_python(tmp_path):
    keys = 'sd = "estimate"\ncorrelation_time = { a = "estimate", b = "2 d" }\noutliers = true\nlog = { a = true }'
    noise = Noise(
        {"a": "estimate", "b": 0.5},
        correlation_time={"a": "estimate", "b": "2 d"},
        outliers=True,
        log={"a": True},
    )
    expected = problem(noise, {"a": DATED, "b": DATED})
    assert from_file(tmp_path, keys).fingerprint()["the noise"] == expected.fingerprint()["the noise"]
    with pytest.raises(InputError, match=r'sd in \[observations\] must be a number, "estimate"'):
        from_file(tmp_path, 'sd = "estimated"')
