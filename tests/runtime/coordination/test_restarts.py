import pytest

from deki_dist import RunError, load_result, solve
from deki_dist.runtime.coordination.restarts import MOST_FRUITLESS_RESTARTS, count_restart
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_simulators.transport import transport_problem
from tests.runtime.project import Project, answer


def test_restarts_that_lead_nowhere_fail_the_calibration(no_report, tmp_path):
    solve(transport_problem(4), max_runs=2, out=tmp_path)
    folder = CalibrationFolder(tmp_path)
    for _ in range(MOST_FRUITLESS_RESTARTS):
        count_restart(folder)
    with pytest.raises(RunError, match="killed 21 times in a row"):
        count_restart(folder)
    assert (folder.status().state, folder.status().restarts) == ("failed", 21)


def test_a_resubmitted_command_line_resumes_with_its_new_options(deki, tmp_path):
    project = Project(tmp_path)
    command = (
        "run",
        project.file,
        "--out",
        project.out,
        "--resume",
        "--backend",
        "serial",
        "--method",
        "deki",
    )
    command += ("--ensemble-size", 3, "--json")
    deki(*command, "--seed", 1, "--max-steps", 1)
    assert answer(deki(*command, "--seed", 1, "--max-steps", 3))["steps"] == 3
    assert "started with seed 1" in deki(*command, "--seed", 2, status=2).stderr
    assert load_result(project.out).runs == len(project.ledger())
