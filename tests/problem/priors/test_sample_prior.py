import pickle

import numpy as np
import pandas as pd
import pytest

from deki_dist import InputError, Problem, SamplePrior, load_problem, solve

COVARIANCE = np.array([[1, 0, 0.6], [0, 1, -0.6], [0.6, -0.6, 1]]) * np.outer([1, 2, 3], [1, 2, 3])
MEMBERS = np.random.default_rng(0).multivariate_normal([10, 20, 30], COVARIANCE, 40).round(4)


def factor_of(prior):
    return (prior.to_user(np.eye(prior.size)) - prior.to_user(np.zeros(prior.size))).T


def test_many_members_give_their_mean_and_covariance():
    samples = np.random.default_rng(0).multivariate_normal([1, 2, 3], COVARIANCE, 20_000)
    for order in ([0, 1, 2], [2, 0, 1], [1, 2, 0]):
        prior = SamplePrior(samples[:, order])
        assert prior.to_user(np.zeros(3)) == pytest.approx(samples.mean(axis=0)[order])
        assert factor_of(prior) @ factor_of(prior).T == pytest.approx(COVARIANCE[order][:, order], abs=0.15)


def test_few_members_give_full_rank_and_few_spurious_correlations():
    places = np.arange(300)
    exact = np.exp(-np.abs(places[:, None] - places) / 15) * (places[:, None] // 200 == places // 200)
    exact[200:, 200:] = np.eye(100)
    samples = np.random.default_rng(1).normal(size=(50, 300)) @ np.linalg.cholesky(exact).T
    factor = factor_of(SamplePrior(samples)) / samples.std(axis=0, ddof=1)[:, None]
    estimate, plain = factor @ factor.T, np.corrcoef(samples.T)
    assert np.linalg.matrix_rank(factor) == 300
    assert np.diag(estimate) == pytest.approx(1)
    assert np.linalg.norm(estimate - exact) < 0.6 * np.linalg.norm(plain - exact)
    assert np.mean(np.abs(estimate[exact == 0]) > 0.2) < 0.01 < 0.1 < np.mean(np.abs(plain[exact == 0]) > 0.2)


def test_a_large_prior_keeps_its_sd_and_stays_small():
    from scipy.ndimage import gaussian_filter

    samples = gaussian_filter(np.random.default_rng(2).normal(size=(30, 54, 54)), (0, 2, 2))
    prior = SamplePrior(samples, "k")
    draws = prior.to_user(np.random.default_rng(3).normal(size=(400, prior.size)))
    assert draws.std(axis=0) == pytest.approx(samples.std(axis=0, ddof=1).ravel(), rel=0.25)
    assert prior.fields() == {"k": (slice(0, 54**2), (54, 54))}
    assert len(pickle.dumps(prior)) < 400 * prior.size


def test_logs_bounds_copies_and_constants():
    table = pd.DataFrame(MEMBERS, columns=list("abc")).assign(copy=MEMBERS[:, 0] * 2, still=7.0)
    prior = SamplePrior(table, log=[False, True, False, False, True], upper=[11, 99, 99, 99, 99], lower=1)
    assert (list(prior.names), prior.size) == (list(table), 4)
    assert prior.to_user(np.zeros(4))[1] == pytest.approx(np.exp(np.log(table.b).mean()))
    whitened = np.random.default_rng(0).normal(size=(200, 4))
    points = prior.to_user(whitened * np.logspace(0, 200, 200)[:, None])
    assert np.all((points >= 1) & (points <= [11, 99, 99, 99, 99]) & (points[:, 4:] == 7))
    assert prior.to_whitened(points := prior.to_user(whitened / 5)) == pytest.approx(whitened / 5, abs=1e-8)
    assert points[:, 3] == pytest.approx(2 * points[:, 0], rel=1e-3)


def test_a_fit_leaves_the_span_of_the_members():
    samples, truth = np.random.default_rng(0).normal(size=(6, 12)), np.linspace(-1, 1, 12)
    result = solve(Problem(lambda x: x, truth, 1e-3, SamplePrior(samples)), max_runs=80)
    assert result.parameters == pytest.approx(truth, abs=0.01)


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (MEMBERS[:4], {}, "at least 5 members"),
        (MEMBERS * [1, np.nan, 1], {}, "finite"),
        (np.ones((9, 2)), {}, "all are the same"),
        (-MEMBERS, {"log": True}, r"above zero where log is set, but 'p\[0\]'"),
        (MEMBERS, {"upper": 15}, "within the bounds"),
        (MEMBERS, {"mean": [1, 2]}, r"shape \(3,\)"),
        (MEMBERS, {"names": ["a", "b"]}, "3"),
    ],
)
def test_faulty_samples_are_refused(samples, options, message):
    with pytest.raises(InputError, match=message):
        SamplePrior(samples, **options)


def load(folder, parameters):
    (folder / "problem.toml").write_text(
        f'[parameters]\n{parameters}\n[observations]\nvalues = [1.0]\nsd = 1.0\n[simulator]\ncommand = "true"'
    )
    return load_problem(folder).prior


@pytest.mark.parametrize(
    ("title", "options"),
    [
        ("", {}),
        ("", {"index": False}),
        ("", {"index_label": False}),
        ("", {"sep": ";", "decimal": ",", "index_label": "real_name"}),
        ("Members of site 3\n\n", {"sep": "\t", "index": False}),
    ],
)
def test_a_problem_file_takes_a_table_as_people_save_it(tmp_path, title, options):
    table = pd.DataFrame(MEMBERS, columns=list("abc"))
    (tmp_path / "m.csv").write_text(title + table.to_csv(**options))
    prior = load(tmp_path, 'samples = "m.csv"\nlog = true')
    assert list(prior.names) == list("abc")
    assert prior.to_user(np.ones(3)).tolist() == SamplePrior(table, log=True).to_user(np.ones(3)).tolist()


def test_a_problem_file_takes_arrays_beside_other_parameters(tmp_path):
    np.save(tmp_path / "m.npy", MEMBERS.reshape(20, 2, 3))
    np.savetxt(tmp_path / "m.txt", MEMBERS.reshape(20, 6))
    for entry in ('samples = "m.npy"', 'samples = "m.txt", shape = [2, 3]'):
        prior = load(tmp_path, f"s = {{ mean = 1.0, sd = 1.0 }}\nk = {{ {entry} }}")
        assert prior.fields() == {"k": (slice(1, 7), (2, 3))}
        assert prior.to_user(np.zeros(7))[1:] == pytest.approx(MEMBERS.reshape(20, 6).mean(axis=0))
    (tmp_path / "m.csv").write_text("a,b\n1,2\n3,4\n5,x\n")
    with pytest.raises(InputError, match=r"m\.csv, line 4, b: 'x' is not a number"):
        load(tmp_path, 'samples = "m.csv"')
