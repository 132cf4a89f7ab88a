import json
import re
import shutil

import pytest

from deki_dist import InputError, load_problem, solve
from tests.loading.pest.projects import COMMAND, MODEL, TRUTH, write_project
from tests.runtime.coordination.test_two_models import paired
from tests.runtime.project import answer

ROUGH = MODEL.replace("math.exp(-b * i / 3)", "(1 + b / 12) ** (-4 * i)")


def test_check_runs_both_and_shows_their_times_and_their_difference(deki, tmp_path):
    project = paired(tmp_path, (0, 0.05))
    project.file.write_text(project.file.read_text() + "[run]\nstart = { x0 = 1 }\n")
    shown = deki("check", project.file).stdout
    problem = load_problem(project.file)
    real, coarse = (
        each.build()(problem.prior.to_user(0 * problem.observations[:6] + [1, 0, 0, 0, 0, 0]))
        for each in (problem.simulator, problem.coarse)
    )
    apart = float(re.search(r"differ by (\S+) noise sd", shown)[1])
    assert apart == pytest.approx((((real - coarse) / 0.01) ** 2).mean() ** 0.5, rel=0.01)
    assert re.search(r"The coarse run took \S+ s", shown)
    assert "spares nothing if it costs more" in shown


def test_check_says_which_model_failed(deki, tmp_path):
    failed = deki("check", paired(tmp_path, extra="1 / 0").file, status=1)
    assert "The coarse run failed: ZeroDivisionError" in failed.stderr


def test_the_summary_the_status_and_the_report_count_each_model(deki, tmp_path):
    project = paired(tmp_path)
    shown = deki(
        "run", project.file, "--out", project.out, "--coarse-cost", 0.01, "--backend", "serial"
    ).stdout
    status = answer(deki("status", project.out, "--json"))
    assert status["runs"] + status["coarse_runs"] == len(project.ledger())
    assert f"after {status['runs']} real and {status['coarse_runs']} coarse runs" in shown
    page = " ".join(re.sub("<[^>]*>", " ", (project.out / "report.html").read_text("utf-8")).split())
    assert f"real {status['runs']} 0 " in page
    assert f"coarse {status['coarse_runs']} 0 " in page


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("timout = 3\n", r"\[coarse\] has the unknown key 'timout'. Did you mean 'timeout'"),
        ("cost = 0.1\n", r"belong under \[run\], as coarse_cost"),
        ('command = "true"\n', r"\[coarse\] has python, so it cannot have command"),
    ],
)
def test_a_wrong_table_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        load_problem(paired(tmp_path, keys=keys).file)


@pytest.mark.parametrize("form", ["command", "folder", "control file"])
def test_a_pest_project_takes_a_second_model_and_a_resume_finds_it_after_a_move(deki, tmp_path, form):
    (home := tmp_path / "study" / "fine").mkdir(parents=True)
    control, other = write_project(home, weight=100), home.parent / "coarse"
    shutil.copytree(home, other)
    (other / "model.py").write_text(ROUGH)
    (other / "model.pst").rename(other / "small.pst")
    (home / "rough.py").write_text(ROUGH)
    flags = {
        "command": ("--coarse-command", COMMAND.replace("model.py", "rough.py")),
        "folder": ("--coarse", other),
        "control file": ("--coarse", other / "small.pst"),
    }[form]
    assert "The two differ by" in deki("check", control, *flags).stdout
    first = deki("run", control, *flags, "--coarse-cost", 0.01, "--max-runs", 4, "--workers", 1, "--json")
    moved = home.parent.rename(tmp_path / "moved")
    final = answer(deki("resume", moved / "fine" / "runs" / "1", "--max-runs", 200, "--json"))
    assert (final["stop_reason"], final["parameters"]) == ("converged", pytest.approx(TRUTH, abs=2e-3))
    assert final["coarse_runs"] > json.loads(first.stdout)["coarse_runs"] > 3
    assert not any("coarse" in each for each in final["warnings"])


def test_a_coarse_pest_model_may_ignore_a_parameter_and_an_observation_without_weight(tmp_path):
    (home := tmp_path / "fine").mkdir()
    control, other = write_project(home), tmp_path / "coarse"
    control.write_text(re.sub(r"(?m)^(h11 \S+) \S+", r"\1 0", control.read_text()))
    shutil.copytree(home, other)
    (other / "model.ins").write_text((home / "model.ins").read_text().replace("l1 w !h11!\n", ""))
    (other / "model.tpl").write_text(re.sub("~c *~", "1", (home / "model.tpl").read_text()))
    result = solve(load_problem(control, coarse=other), coarse_cost=0.01)
    assert (result.stop_reason, result.failures) == ("converged", {})
    assert result.parameters == pytest.approx(list(TRUTH.values()), abs=1e-3)
    assert not any("failed" in each for each in result.warnings)


def test_a_coarse_pest_model_that_is_missing_or_reads_too_little_is_refused(tmp_path):
    (home := tmp_path / "fine").mkdir()
    control, other = write_project(home), tmp_path / "coarse"
    with pytest.raises(InputError, match=r"is missing\. Name its control file or its folder"):
        load_problem(control, coarse=other)
    shutil.copytree(home, other)
    (other / "model.ins").write_text("pif @\nl2 w !h0!\n")
    with pytest.raises(InputError, match=r"(?s)coarse model.*'h1'.*is read by no instruction file"):
        load_problem(control, coarse=other)
    with pytest.raises(InputError, match=r"Give it a \[coarse\] table"):
        load_problem(paired(tmp_path).file, coarse=other)
