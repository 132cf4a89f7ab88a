"""The method's promises to the coordinator, and what it achieves on well-behaved problems."""

import numpy as np
import pytest

from deki_dist import DekiMemory, Gaussian, InputError, Problem, solve
from deki_dist.methods.memory.state import MemoryState
from deki_dist.methods.method import Setup
from deki_dist.store.saving import load_tree, record_of, save_tree, tree_of
from tests.methods.memory.harness import (
    DATA,
    START,
    answer,
    decay,
    decay_residual,
    drive,
    least_decay_loss,
    linear,
    loss,
)


@pytest.mark.parametrize("workers", [1, 2, 16, 500])
def test_reaches_scipys_minimum_and_stops(workers):
    run = drive(decay_residual(), 3, workers=workers)
    assert run.verdict == "converged"
    assert loss(decay_residual(), run.estimate) == pytest.approx(least_decay_loss(), abs=1e-3)


def test_auto_picks_it_and_reports_uncertainty():
    result = solve(Problem(decay, DATA, 0.01, Gaussian(START, 2.0)))
    assert (result.method, result.stop_reason, result.uncertainty.explored) == ("deki-memory", "converged", 1)
    assert result.loss == pytest.approx(least_decay_loss(), abs=1e-3)


@pytest.mark.parametrize(
    ("unknowns", "observations"), [(1, 1), (1, 30), (12, 1), (12, 5), (30, 45), (4, 3000)]
)
def test_linear_posterior_matches_the_closed_form(unknowns, observations):
    residual, mean, covariance = linear(unknowns, observations)
    run = drive(residual, unknowns, observations)
    posterior, sd = DekiMemory().posterior(run.state), np.sqrt(np.diag(covariance))
    root = posterior.transform(np.eye(unknowns)) - posterior.mean
    assert posterior.explored == 1
    assert np.abs((run.estimate - mean) / sd).max() < 0.01
    np.testing.assert_allclose(root.T @ root / sd / sd[:, None], covariance / sd / sd[:, None], atol=0.01)


def test_no_more_directions_leave_the_prior_than_were_probed():
    run = drive(linear(40, 60)[0], 40, 60, budget=15)
    posterior = DekiMemory().posterior(run.state)
    kept = np.linalg.svd(posterior.transform(np.eye(40)) - posterior.mean, compute_uv=False)
    assert 0.2 < posterior.explored <= 14 / 40
    np.testing.assert_allclose(kept[: 40 - 14], 1, atol=1e-6)


def test_error_bars_hold_under_a_prior_far_too_wide():
    def sd(width):
        return width * DekiMemory().posterior(drive(decay_residual(width), 3).state).sd()

    np.testing.assert_allclose(sd(5e9), sd(100.0), rtol=0.02)


def test_finds_a_few_parameters_among_many_in_fewer_runs_than_unknowns():
    inner, mean, _ = linear(6, 12)
    places = np.random.default_rng(1).permutation(400)[:6]
    run = drive(lambda u: inner(u[places]), 400, 12, budget=60)
    assert set(np.argsort(-run.state.beliefs.relevance)[:6]) == set(places)
    np.testing.assert_allclose(run.estimate[places], mean, atol=0.01)


def test_first_batch_names_an_estimate_and_the_loss_never_rises():
    method, residual = DekiMemory(), decay_residual()
    state, losses = method.start(Setup(unknowns=3, observations=20, seed=0, workers=8)), []
    for step in range(5):
        batch = answer(residual, method.ask(state))
        state, info = method.tell(state, batch)
        assert step or info.estimate is not None
        losses += [] if info.estimate is None else [batch.loss(info.estimate)]
    assert losses == sorted(losses, reverse=True)
    assert losses[0] < loss(residual, np.zeros(3))


@pytest.mark.parametrize("size", [1, 2, 5])
def test_given_ensemble_size_ignores_the_workers(size):
    one, many = (drive(decay_residual(), 3, method=DekiMemory(ensemble_size=size), workers=n) for n in (1, 7))
    assert (one.verdict, one.runs) == ("converged", many.runs)
    assert max(len(batch.queries) for batch in one.batches) <= max(size, 3)
    np.testing.assert_array_equal(one.estimate, many.estimate)


def read_only(tree):
    if isinstance(tree, np.ndarray):
        tree.flags.writeable = False
    for value in tree.values() if isinstance(tree, dict) else ():
        read_only(value)
    return tree


def test_saved_state_continues_bit_for_bit_and_is_never_mutated(tmp_path):
    def residual(u):
        return decay_residual()(u) * (np.nan if int(abs(u.sum()) * 1e12) % 5 == 1 else 1)

    method, whole = DekiMemory(), drive(residual, 3, workers=2)
    state = method.start(Setup(unknowns=3, observations=20, seed=0, workers=2))
    for batch in whole.batches:
        save_tree(tmp_path / "state.npz", tree_of(state))
        state = record_of(MemoryState, read_only(load_tree(tmp_path / "state.npz")))
        np.testing.assert_array_equal(method.ask(state), batch.queries)
        state, info = method.tell(state, batch)
    assert info.verdict == whole.verdict == "converged"


@pytest.mark.parametrize("rows", [1, 2, 5])
def test_goes_on_after_batches_cut_short(rows):
    method, residual = DekiMemory(), decay_residual()
    state = method.start(Setup(unknowns=3, observations=20, seed=0, workers=8))
    for step in range(20):
        state, info = method.tell(state, answer(residual, method.ask(state)[: None if step % 2 else rows]))
        assert np.isfinite(method.posterior(state).sd()).all()
    assert info.loss == pytest.approx(least_decay_loss(), abs=1e-3)


def test_memory_cap_holds_and_the_loss_still_falls():
    residual, cap = linear(40, 10)[0], 20 * 8 * 50
    run = drive(residual, 40, 10, method=DekiMemory(memory=cap), budget=250, workers=64)
    assert run.state.runs.points.nbytes + run.state.runs.residuals.nbytes <= cap
    assert loss(residual, run.estimate) < 1e-3 * loss(residual, np.zeros(40))


@pytest.mark.parametrize(
    "settings", [{"memory": 0}, {"memory": "1 GB"}, {"memory": None}, {"ensemble_size": 0}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        DekiMemory(**settings)


def test_it_goes_on_where_the_fast_svd_does_not_converge(monkeypatch):
    def failing(*_, **__):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "svd", failing)
    assert drive(decay_residual(), 3).verdict == "converged"


def test_too_little_memory_says_how_much_is_needed():
    with pytest.raises(InputError, match="at least 6,400"):
        DekiMemory(memory=1000).start(Setup(unknowns=90, observations=10, seed=0))
