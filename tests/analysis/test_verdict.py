"""One verdict, the gravest cause first, and one next step in the caller's words."""

import ast
import itertools
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import deki_dist
from benchmarks.ground.ranges.attempts import contradictions
from deki_dist import Gaussian, Noise, Problem, StopReason, solve
from deki_dist.analysis.expected_runs import expected_runs
from deki_dist.analysis.voice import worded
from deki_dist.findings import Finding, Gravity, Kind, Urge
from deki_dist.store.records import Caller

TIMES = np.linspace(0, 4, 30)


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES)


def with_noise(model, sd):
    return lambda x: (
        (y := model(x)) + sd * np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal(y.size)
    )


def test_remedies_never_contradict_each_other():
    observed = decay([2, 0.5]) + 0.02 * np.random.default_rng(0).standard_normal(30)
    simulators = (decay, with_noise(decay, 0.02), with_noise(lambda x: 0.01 * decay(x), 3))
    noises = (0.002, Noise("estimate", outliers=True))
    for simulator, noise, options in itertools.product(
        simulators, noises, ({}, {"max_runs": 14, "draws": 5})
    ):
        result = solve(
            Problem(simulator, observed, noise, Gaussian([1, 1], 1), forecast=TIMES > 3.8), **options
        )
        for reason in StopReason:
            verdict = replace(result, stop_reason=reason).verdict
            assert not contradictions([verdict.next_step, *map(str, verdict.findings)])


def test_the_first_cause_gives_the_next_step_and_a_note_gives_none():
    result = solve(Problem(decay, decay([2, 0.5]), 0.02, Gaussian([1, 1], 1)))
    note = Finding(Kind.WALL, Gravity.NOTE, "A note.", "Ignore it.")
    assert replace(result, found=(note,)).verdict.tone == "good"
    assert replace(result, found=(note,)).verdict.next_step == "Use the estimate."
    symptom = Finding(Kind.FEW_DRAWS, Gravity.DOUBT, "Few.", "Raise {max_runs}.", (Urge.MORE_RUNS,))
    cause = Finding(Kind.SIMULATOR_NOISE, Gravity.FAULT, "Noisy.", "Mend it.", (Urge.NO_MORE_RUNS,))
    assert replace(result, found=(note, symptom)).warnings == ["Few. Raise max_runs.", "A note. Ignore it."]
    both = replace(result, found=(symptom, cause), stop_reason=StopReason.MAX_RUNS)
    assert (both.verdict.tone, both.verdict.next_step, both.warnings) == (
        "bad",
        "Mend it.",
        ["Noisy. Mend it.", "Few."],
    )


def test_faint_noise_leaves_a_good_fit_green():
    gain, random = np.random.default_rng(0).standard_normal((2000, 3)) / 3, np.random.default_rng(1)
    observed = np.tanh(gain @ [1, -1, 0.5]) + 0.02 * random.standard_normal(2000)
    verdict = solve(
        Problem(
            with_noise(lambda x: np.tanh(gain @ x), 0.003 * 0.02), observed, 0.02, Gaussian(np.zeros(3), 1)
        )
    ).verdict
    assert (verdict.tone, verdict.next_step) == ("good", "Use the estimate.")
    assert verdict.headline.startswith("Converged")


@pytest.mark.parametrize(
    ("caller", "expected"),
    [
        (
            Caller(source="python", command_line=False, can_resume=False),
            'Calibrate again max_runs Noise(sd="estimate")',
        ),
        (Caller(source="file"), 'Resume --max-runs sd = "estimate"'),
        (Caller(source="pest"), "Resume --max-runs --sd estimate"),
        (
            Caller(source="pest", command_line=False),
            'Resume max_runs load_problem(..., noise=Noise(sd="estimate"))',
        ),
    ],
)
def test_a_remedy_names_settings_as_its_user_sets_them(caller, expected):
    assert worded("{Resume} {max_runs} {sd}", caller) == expected


def test_every_remedy_in_the_source_can_be_worded():
    files = [
        path
        for path in Path(deki_dist.__file__).parent.rglob("*.py")
        if "Finding(" in path.read_text("utf-8")
    ]
    texts = [
        node.value
        for path in files
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant)
        and isinstance(node.value, str)
        and node.value.count("{") == node.value.count("}") > 0
    ]
    assert len(texts) > 15
    assert not any(
        "{" in worded(text, Caller(source=source)) for text in texts for source in ("python", "file", "pest")
    )


def test_the_expected_runs_of_a_field_follow_its_data_and_not_its_embedding():
    prior = deki_dist.RandomField("k", 0, 1, shape=(12, 12), length=4)
    problem = Problem(lambda x: x[::24], np.linspace(-1, 1, 6), 0.1, prior)
    fewest, most = expected_runs(problem, 0)
    assert fewest <= solve(problem).runs <= most < prior.size / 2
