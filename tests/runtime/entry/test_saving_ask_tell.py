"""An `AskTell` that is saved and loaded goes on exactly as one that was not."""

import pickle

import numpy as np
import pytest

from deki_dist import AskTell, Gaussian, InputError, Problem, load_problem
from tests.runtime.project import Project


def decay(x):
    return x[0] * np.exp(-x[1] * np.arange(4))


PROBLEM = Problem(None, decay([2, 0.5]), 0.01, Gaussian([1, 1], 1))


@pytest.mark.parametrize("method", ["auto", "deki"])
def test_saving_after_every_step_changes_nothing(tmp_path, method):
    plain, saved = (AskTell(PROBLEM, method, seed=2, max_runs=90, workers=3) for _ in range(2))
    while not plain.done:
        saved.save(tmp_path / "state")
        saved = pickle.loads(pickle.dumps(AskTell.load(tmp_path / "state", PROBLEM)))
        np.testing.assert_array_equal(saved.ask(), plain.ask())
        answers = [None if row == 2 else decay(x) for row, x in enumerate(plain.ask())]
        plain.tell(answers)
        saved.tell(answers)
    assert saved.done
    for name in ("loss", "runs", "steps", "failures", "stop_reason"):
        assert getattr(saved.result(), name) == getattr(plain.result(), name)


def test_a_problem_file_is_found_again(tmp_path):
    search = AskTell(load_problem(Project(tmp_path).file))
    search.save(tmp_path / "state")
    np.testing.assert_array_equal(AskTell.load(tmp_path / "state").ask(), search.ask())


def test_wrong_files_and_problems_are_refused(tmp_path):
    path = tmp_path / "state"
    with pytest.raises(InputError, match="Cannot read"):
        AskTell.load(path, PROBLEM)
    with pytest.raises(InputError, match="Cannot write"):
        AskTell(PROBLEM).save(path / "below")
    AskTell(PROBLEM).save(path)
    with pytest.raises(InputError, match=r"load\(path, problem\)"):
        AskTell.load(path)
    with pytest.raises(InputError, match="Changed: the noise"):
        AskTell.load(path, Problem(None, decay([2, 0.5]), 0.02, Gaussian([1, 1], 1)))
    for content in (path.read_bytes()[:200], pickle.dumps(AskTell(PROBLEM)), b""):
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"not written by AskTell\.save"):
            AskTell.load(path, PROBLEM)
