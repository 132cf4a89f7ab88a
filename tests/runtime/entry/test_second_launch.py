"""A launch that is refused changes nothing, even if it comes before the first one's coordinator has the folder."""

import numpy as np
import pytest

from deki_dist import Gaussian, InputError, Problem, load_problem, predict, resume, solve
from deki_dist.runtime.coordination.coordinator import Coordinator
from deki_dist.runtime.entry.launch import launch
from deki_dist.runtime.entry.resuming import new_or_resumed, resumed_calibration
from deki_dist.store import lease
from deki_dist.store.calibration_folder import CalibrationFolder
from tests.runtime.project import Project

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture
def rivals(monkeypatch):
    """Lets these launches come just before a function is called, and checks that each leaves the folder as it was."""
    monkeypatch.setenv("DEKI_FROZEN_SECONDS", "4")
    monkeypatch.setattr(lease, "_CLAIM_PATIENCE", 0)

    def arrange(owner, name, folder, launches):
        function = getattr(owner, name)

        def contents():
            return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

        def after_rivals(*arguments, **keywords):
            monkeypatch.setattr(owner, name, function)
            before = contents()
            while launches:
                with pytest.raises(InputError, match="in use by another coordinator"):
                    launches.pop()()
                assert contents() == before
            return function(*arguments, **keywords)

        monkeypatch.setattr(owner, name, after_rivals)
        return launches

    return arrange


def test_a_resume_is_refused_before_a_new_or_resumed_coordinator_has_begun(tmp_path, rivals):
    project = Project(tmp_path)
    problem = load_problem(project.file)

    def run_or_resume():
        given = {"out": project.out, "max_runs": 50, "backend": "serial"}
        launch(new_or_resumed(problem, given, accept_model_change=False), progress=False)

    left = rivals(Coordinator, "run", project.out, [run_or_resume])
    assert solve(problem, max_runs=3, out=project.out).runs == 3 and not left
    left = rivals(Coordinator, "run", project.out, [lambda: resume(project.out, max_runs=50)])
    assert resume(project.out, max_runs=5).runs == resume(project.out).runs == 5 and not left


def test_a_resume_is_refused_while_ray_starts_the_coordinator(ray_cluster, tmp_path, rivals):
    from deki_dist.runtime.ray import driver

    project = Project(tmp_path)
    solve(load_problem(project.file), max_runs=3, out=project.out)
    settings = {"max_runs": 3, "backend": "ray", "workers": 1}

    def detach():
        folder = CalibrationFolder(project.out)
        given = settings | {"address": ray_cluster}
        driver.run_detached(resumed_calibration(folder, None, given, accept_model_change=False))

    left = rivals(driver, "_start", project.out, [detach, lambda: resume(project.out, max_runs=50)])
    assert resume(project.out, **settings).runs == 3 and not left


def test_another_prediction_does_not_clear_a_folder_whose_first_runs_are_yet_to_come(tmp_path, rivals):
    result = solve(Problem(lambda x: x, [0.5], 0.1, Gaussian([0], 1)), draws=3)
    left = rivals(
        Coordinator, "run", tmp_path, [lambda: predict(result, np.sin, outputs=["b"], out=tmp_path)]
    )
    assert np.isfinite(predict(result, lambda x: x, outputs=["a"], out=tmp_path)).all() and not left
