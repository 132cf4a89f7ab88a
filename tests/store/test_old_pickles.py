"""Objects that release 02a15bd pickled must load and go on in every later one. Never regenerate them."""

import contextlib
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from deki_dist import AskTell, Result

pytestmark = pytest.mark.posix  # they hold its paths

PICKLES = Path(__file__).parent / "released/format-1/pickles"
RECORDED = json.loads((PICKLES / "recorded.json").read_text())
#: What is computed again can differ in its last bits on another processor. What is only read back cannot.
LAST_BITS = 16 * np.finfo(float).eps


def unpickled(name):
    return pickle.loads((PICKLES / f"{name}.pickle").read_bytes())


def outputs(case, x):
    decay = x[0] * np.exp(-x[1] * np.arange(4))
    return np.append(decay, x[1]) if case == "pest" else decay  # PEST's prior information follows


@pytest.mark.parametrize("case", [name for name in RECORDED if name != "result"])
def test_an_ask_tell_takes_the_answers_that_it_was_waiting_for_and_goes_on(case, tmp_path):
    search, then = unpickled("ask_tell")[case], RECORDED[case]
    assert isinstance(search, AskTell)
    if then["runs"]:
        assert search.result().runs == then["runs"]
        assert search.result().loss == pytest.approx(then["loss"], rel=LAST_BITS, abs=0)
    assert search.done == (then["asked"] is None)
    if not search.done:
        np.testing.assert_allclose(search.ask(), then["asked"], rtol=1e-12)
    search.save(tmp_path / "saved")
    search = AskTell.load(tmp_path / "saved", search.__getstate__()["problem"])
    while not search.done:
        search.tell([outputs(case, x) for x in search.ask()])
    assert search.result().loss < then["final loss"] + 0.01


@pytest.mark.parametrize("case", ["command", "python", "pest"])
def test_the_simulator_in_a_pickled_problem_still_runs(case):
    simulator = unpickled("ask_tell")[case].__getstate__()["problem"].simulator
    simulator.folder = PICKLES / "project"
    with contextlib.closing(simulator.build()) as forward:
        returned = forward(np.array([2, 0.5]))
    np.testing.assert_allclose(getattr(returned, "values", returned), outputs(case, [2, 0.5]))


def test_a_result_is_whole():
    result, then = unpickled("result"), RECORDED["result"]
    assert isinstance(result, Result)
    assert result.parameters.tolist() == then["parameters"]
    assert result.uncertainty.sd.tolist() == then["sd"]
    assert (result.runs, result.steps, result.history[-1].runs) == (then["runs"], then["steps"], then["runs"])
    assert (result.stop_reason, result.warnings) == ("converged", [])
    assert "converged" in repr(result)
