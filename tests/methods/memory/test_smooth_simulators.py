"""Smooth models with sharp bends, which must never be taken for rough, and a slice of the proving ground."""

import numpy as np
import pytest
from scipy.special import expit, ndtri

from benchmarks.ground import report
from benchmarks.ground.attempts import attempt
from benchmarks.ground.cases import FLAWS, HALVES, WALLS, twin_of
from deki_dist import Parameter, Problem, solve

TIMES = np.linspace(0.5, 30, 60)


def pulsing(rates):
    """A fading oscillation behind a steep Hill function, with a drift that two parameters share."""
    floor, height, frequency, depth, half, hill, fading, rise, drift, spare = rates
    swing = 4 * depth / (1 + depth) * np.exp(-fading * TIMES) * np.sin(frequency * TIMES)
    active = expit(hill * (swing - np.log(half)))
    return np.log10(floor - height * np.expm1(-rise * TIMES) * active + drift / (1 + spare) * TIMES)


def gating(k):
    """A gate that opens and then shuts, at three doses."""
    dose, times = np.array([[0.1], [1], [10]]), TIMES[::3]
    opening = dose * (k[0] * dose + k[1]) / (dose + k[2] / k[3])
    total = opening + k[6] + k[4] * dose / (k[5] + dose)
    shutting = k[7] * dose / (1 + dose * k[8] / k[9])
    return ((-opening / total * np.expm1(-total * times) * np.exp(-shutting * times)) ** 4).ravel()


MODELS = {
    "pulsing": (pulsing, [-1, 0.5, -0.2, 0.3, 0, 0.3, -2, -0.7, -3, 0], 0.05),
    "gating": (gating, [0, -0.5, 1, 2.5, -1, 0, -2, -1.5, 1, 1.5], 0.01),
}


def fitted(name, seed):
    """The result, the least loss of any run, and the truth's loss. Odd seeds start near the truth."""
    (model, truth, sd), rng, losses = MODELS[name], np.random.default_rng(seed), []
    observed = model(10.0 ** np.array(truth)) + sd * rng.standard_normal(60)
    near = np.minimum(truth + 0.3 * rng.standard_normal(10), 2.9)

    def simulator(logs):
        with np.errstate(all="ignore"):
            outputs = model(10.0**logs)
            losses.append((np.sum(((outputs - observed) / sd) ** 2) + np.sum(ndtri((logs + 5) / 8) ** 2)) / 2)
        return outputs

    problem = Problem(simulator, observed, sd, [Parameter(f"p{i}", lower=-5, upper=3) for i in range(10)])
    result = solve(problem, seed=seed, max_runs=400, start=near if seed % 2 else None)
    least = np.nanmin(losses)
    simulator(np.array(truth, dtype=float))
    return result, least, losses[-1]


@pytest.mark.parametrize(("name", "seeds"), [("pulsing", (2, 7, 11)), ("gating", (0, 3, 5))])
def test_the_best_run_is_returned_and_the_model_is_not_blamed(name, seeds):
    good = 0
    for seed in seeds:
        result, least, at_truth = fitted(name, seed)
        assert result.loss == pytest.approx(least, rel=1e-9)
        assert not {each.kind for each in result.verdict.findings} & {"simulator_noise", "wall"}
        assert not [warning for warning in result.warnings if "simulator" in warning]
        good += result.loss < at_truth + 1
    assert good >= 2  # from the prior's mean, the pulses' frequency often settles in another minimum


def slice_of(flaw, seeds):
    return [attempt("1", f"{family}/{flaw}/{seed}") for family in HALVES["tuning"] for seed in seeds]


def test_generated_smooth_problems_are_solved_and_break_no_invariant():
    attempts = slice_of("smooth", range(4))
    assert {each.case: report.faults(each) for each in attempts if report.faults(each)} == {}
    assert sum(map(report.is_solved, attempts)) >= 16
    assert sum(each.verdict == "converged" for each in attempts) >= 16


@pytest.mark.parametrize("flaw", FLAWS)
def test_generated_rough_problems_keep_their_best_run_and_get_near(flaw):
    attempts = slice_of(flaw, [3])
    assert all(each.returned <= each.least_run * (1 + 1e-9) + 1e-6 for each in attempts)
    assert sum(bool(report.faults(each)) for each in attempts) <= 1
    assert sum(each.final < each.least + (10 if flaw == "many_switches" else 2) for each in attempts) >= 3
    if flaw in WALLS:
        assert sum("wall" in each.blamed for each in attempts) >= 3


def test_noise_that_drowns_the_first_line_does_not_fix_the_relevance_too_low():
    """With the relevance left as the survey guessed it, each of these takes 600 to 900 runs."""
    cases = ["curves/solver_error/0", "networks/solver_error/12", "oscillators/solver_error/8"]
    attempts = [attempt("1", case) for case in cases]
    assert np.median([each.runs for each in attempts]) < 350
    assert all(each.blamed == ["noise"] for each in attempts)


@pytest.mark.package("dfols")
def test_a_flaw_is_added_to_its_twin():
    assert twin_of("curves/switch/3") == "curves/smooth/7"
    rough, smooth = (attempt("SciPy", name) for name in ("curves/switch/3", "curves/smooth/7"))
    assert rough.progress[0] == smooth.progress[0]
    assert rough.least > smooth.least
