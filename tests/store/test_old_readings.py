"""Folders of format 2 with time series go on, and a resume tells where that release read the series wrongly."""

import runpy
import tarfile
from pathlib import Path

import numpy as np
import pytest

from deki_dist import AskTell, InputError, load_result, resume
from tests.systems import on_posix

pytestmark = pytest.mark.usefixtures("no_report")

SOURCE = Path(__file__).parent / "released" / "format-2" / "series.py"
make = runpy.run_path(str(SOURCE))["make"]


@pytest.fixture
def old(tmp_path):
    """From a case's name to its run folder and its problem."""
    with tarfile.open(SOURCE.with_suffix(".tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return lambda name: (tmp_path / name, make(name, tmp_path / f"{name}-model"))


def about_the_release(result):
    return [warning for warning in result.warnings if "older release" in warning]


@pytest.mark.parametrize(
    ("name", "truth"), [on_posix("same-unit", [2, 3]), on_posix("packed", [2, 3]), ("python-metres", [2, 1])]
)
def test_what_was_read_rightly_goes_on_with_no_warning(old, name, truth):
    result = resume(*old(name), max_runs=60, backend="serial")
    assert (result.stop_reason, about_the_release(result)) == ("converged", [])
    np.testing.assert_allclose(result.parameters, truth, atol=0.03)
    assert resume(*old(name), backend="serial").runs == result.runs


@pytest.mark.posix
def test_a_best_run_that_now_reads_otherwise_is_refused_and_the_folder_still_opens(old):
    folder, problem = old("litres")
    with pytest.raises(InputError, match=r"read the model's series wrongly.*converted from m3/s to L/s"):
        resume(folder, problem, max_runs=10, backend="serial")
    assert load_result(folder).runs == 3
    assert about_the_release(resume(folder, problem, max_runs=6, backend="serial", accept_model_change=True))


def test_observations_that_now_read_otherwise_are_refused(old):
    with pytest.raises(InputError, match=r"read the observations wrongly.*detection limits"):
        resume(*old("limit"), max_runs=10, backend="serial")


@pytest.mark.parametrize(
    "name", [on_posix("daily"), "python-centimetres"]
)  # Windows rounds its cosines otherwise
def test_a_function_that_was_matched_wrongly_gets_a_warning_that_lasts(old, name):
    folder, problem = old(name)
    assert about_the_release(resume(folder, problem, max_runs=8))
    assert about_the_release(load_result(folder))
    assert about_the_release(resume(folder, problem, max_runs=12))


def test_an_ask_tell_whose_dates_were_taken_for_numbers_opens(old):
    folder, problem = old("packed")
    search = AskTell.load(folder / "ask_tell.npz", problem)
    while not search.done:
        search.tell(list(search.ask()))
    np.testing.assert_allclose(search.result().parameters, [2, 3], atol=0.03)
