"""A coarse model in the runtime: the journal, resuming, the workers and ask/tell."""

import os
import random
import shutil
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from deki_dist import (
    AskTell,
    InputError,
    Noise,
    Resources,
    Simulator,
    load_problem,
    load_result,
    resume,
    solve,
)
from deki_dist.models.commands.command import Command
from deki_dist.runtime.pools.pair import Pair
from deki_dist.store.calibration_folder import CalibrationFolder
from tests.methods.coarse.models import Models
from tests.runtime.coordination.test_durability import kill_whole_job
from tests.runtime.project import Project, answer

pytestmark = pytest.mark.usefixtures("no_report")

COARSE = """
def coarse(x):
    note("start", -x - 1)
    time.sleep({seconds})
    {extra}
    note("end", -x - 1)
    return np.tanh(MATRIX @ x / 3.2)
"""


def paired(root, seconds=(0, 0), extra="", keys=""):
    """The ledger has a coarse run at x under the point −x − 1."""
    project = Project(root, seconds[0])
    with (project.folder / "model.py").open("a") as model, project.file.open("a") as file:
        model.write(COARSE.format(seconds=seconds[1], extra=extra))
        file.write(f'[coarse]\npython = "model.py:coarse"\n{keys}')
    return project


@pytest.mark.parametrize("noise", [0.02, Noise("estimate")], ids=["stated", "estimated"])
@pytest.mark.parametrize("checkpoint", [True, False])
def test_a_calibration_in_pieces_ends_as_a_whole_one_and_repeats_no_run(tmp_path, checkpoint, noise):
    whole, models = (
        solve(Models(outputs=60).problem(noise=noise), coarse_cost=0.02, draws=6),
        Models(outputs=60),
    )
    problem = models.problem(noise=noise)
    result = solve(problem, coarse_cost=0.02, max_steps=1, out=tmp_path / "out")
    while result.stop_reason == "max_steps":
        if not checkpoint:
            (result.folder / "checkpoint.npz").unlink()
        result = resume(result.folder, problem, max_steps=result.steps + 13)
    result = resume(result.folder, problem, draws=6)
    assert result.draws.parameters.tolist() == whole.draws.parameters.tolist()
    assert set(models.calls.values()) == {1}
    stored = load_result(result.folder)
    assert (stored.runs, stored.coarse_runs) == (whole.runs, whole.coarse_runs)


def test_kills_lose_no_slow_run_of_either_model_and_measured_costs_are_replayed(deki, tmp_path):
    project, chance = paired(tmp_path, (0.8, 0.25)), random.Random(0)
    command = ("run", project.file, "--out", project.out, "--max-runs", 6, "--workers", 2, "--no-duplicates")
    for _ in range(4):
        job = deki.start(*command)
        project.wait_for_runs(chance.randint(3, 5))
        time.sleep(chance.random() * 0.2)
        began = time.time()
        kill_whole_job(job)
        with CalibrationFolder(project.out).journal() as journal:
            kept = journal.run_count() + journal.run_count(coarse=True)
        assert kept >= len({point for point, _, ended in project.ledger("end") if ended < began - 0.2})
        command = ("resume", project.out)
    final = answer(deki(*command, "--json"))
    assert final["coarse_runs"] > 6
    assert final["runs"] + final["coarse_runs"] == len(project.points("end"))


def test_the_cost_is_measured(tmp_path):
    slow_coarse, slow_real = (paired(tmp_path / str(seconds), seconds) for seconds in ((0, 0.05), (0.1, 0)))
    dropped, used = (solve(load_problem(each.file), max_runs=8) for each in (slow_coarse, slow_real))
    assert (dropped.coarse_runs, any("hardly cheaper" in each for each in dropped.warnings)) == (3, True)
    assert used.coarse_runs > 10
    assert used.loss < dropped.loss


@pytest.mark.parametrize(
    ("extra", "keys", "cause"),
    [
        ("time.sleep(60)", "timeout = 0.2\n", "timed out after"),
        ("os._exit(3)", "", "exited with status 3"),
    ],
)
def test_a_coarse_model_that_hangs_or_kills_its_worker_costs_no_real_run(tmp_path, extra, keys, cause):
    problem = load_problem(paired(tmp_path, extra=extra, keys=keys).file)
    result = solve(problem, backend="local", workers=2, coarse_cost=0.01)
    alone = solve(problem, workers=2, max_coarse_runs=0)
    assert (result.parameters.tolist(), result.runs, result.failures) == (
        alone.parameters.tolist(),
        alone.runs,
        {},
    )
    assert any(cause in each for each in result.warnings)


def test_one_that_cannot_be_built_leaves_the_real_simulator_at_work():
    class Unlicensed(Simulator):
        def build(self):
            raise OSError("no licence")

    result = solve(Models().problem(coarse=Unlicensed()), coarse_cost=0.01)
    assert result.stop_reason == "converged"
    assert any("could not be set up: OSError: no licence" in each for each in result.warnings)


def test_a_worker_that_fails_every_coarse_run_is_not_taken_for_a_failing_model(tmp_path):
    first = str(tmp_path / "first")
    extra = (
        f"open({first!r}, 'a').write(f'{{os.getpid()}} '); "
        f"assert open({first!r}).read().split()[0] != str(os.getpid()); time.sleep(0.02)"
    )
    problem = load_problem(paired(tmp_path, (0.1, 0), extra).file)
    result = solve(problem, backend="local", workers=2, ensemble_size=8, coarse_cost=0.01)
    assert result.stop_reason == "converged"
    assert not any("fails too often" in each for each in result.warnings)


@pytest.mark.ray
def test_each_command_gets_its_own_cores_and_folder(tmp_path):
    from deki_dist.runtime.ray import model_transfer

    models, log = Models(unknowns=2, outputs=3), tmp_path / "log"
    commands = {}
    for name, cores in (("real", 2), ("coarse", 1)):
        (folder := tmp_path / name).mkdir()
        (folder / "run.sh").write_text(f"echo {name} $OMP_NUM_THREADS >> {log}; echo 1 2 3 4 > out.txt")
        commands[name] = Command(
            "sh run.sh", folder=folder, outputs=["out.txt"], resources=Resources(cores=cores)
        )
    problem = models.problem(coarse=commands["coarse"])
    problem.simulator = commands["real"].for_problem(problem)
    problem.simulator.steps.append(
        "awk -F'[:,]' '{s += $2} END {printf \"%.15g 2 3 4\", s}' parameters.json > out.txt"
    )
    solve(problem, backend="local", workers=1, coarse_cost=0.1, max_runs=5)
    assert set(log.read_text().splitlines()) == {"real 2", "coarse 1"}

    pair = Pair(problem.simulator, problem.coarse)
    model_transfer.move(
        pair, model_transfer.unpack_once(tmp_path / "node", lambda: model_transfer.pack(pair))
    )
    assert [(each.folder / "run.sh").read_text().split()[1] for each in (pair.real, pair.coarse)] == [
        "real",
        "coarse",
    ]
    assert pair.coarse.folder.is_relative_to(tmp_path / "node")


def test_ray_gives_the_same_result_with_both_models_on_the_same_workers(ray_cluster, tmp_path):
    project, settings = paired(tmp_path / "ray"), {"workers": 2, "coarse_cost": 0.01}
    result = solve(load_problem(project.file), backend="ray", **settings)
    here = solve(load_problem(paired(tmp_path / "here").file), **settings)
    assert (result.parameters.tolist(), result.coarse_runs) == (here.parameters.tolist(), here.coarse_runs)
    assert len({pid for _, pid, _ in project.ledger()} - {os.getpid()}) <= 2


def test_a_resume_refuses_a_changed_coarse_model_and_can_go_on_without_it(tmp_path, caplog):
    project = paired(tmp_path)
    solve(load_problem(project.file), coarse_cost=0.01, max_runs=4, out=project.out)
    text = project.file.read_text()
    project.file.write_text(text.replace("model.py:coarse", "model.py:forward"))
    with pytest.raises(InputError, match="The coarse model is not the one"):
        resume(project.out, max_runs=500)
    before = load_result(project.out).coarse_runs
    shutil.copytree(project.out, tmp_path / "copy")
    project.file.write_text(text.replace("model.py:coarse", "gone.py:coarse"))
    results = [resume(tmp_path / "copy", max_runs=500, max_coarse_runs=0)]
    project.file.write_text(text[: text.index("[coarse]")])
    results.append(resume(project.out, max_runs=500))
    assert [(each.stop_reason, each.coarse_runs) for each in results] == 2 * [("converged", before)]

    solve(load_problem(project.file), max_runs=4, out=tmp_path / "plain")
    project.file.write_text(text)
    assert resume(tmp_path / "plain", max_runs=9).coarse_runs == 0
    assert "began without a coarse model" in caplog.text


def test_reuse_takes_the_real_runs_and_no_coarse_one(tmp_path):
    models = Models()
    first = solve(models.problem(), coarse_cost=0.01, out=tmp_path / "first")
    models.observed = models.observed + 0.02 * np.random.default_rng(1).standard_normal(41)
    for how in ({"coarse_cost": 0.01}, {"max_coarse_runs": 0}):
        again = solve(models.problem(), reuse=first.folder, **how)
        assert (again.stop_reason, again.loss) == ("converged", pytest.approx(models.minimum()[0], abs=0.1))
        assert again.outputs.tolist() == models.exact(again.parameters).tolist()
        assert again.runs < first.runs


def test_ask_tell_names_the_models_takes_the_steps_of_solve_and_can_be_saved_at_each(tmp_path):
    models, file = Models(bend=0.4), Path(tmp_path, "saved")
    whole = solve(models.problem(), coarse_cost=0.05, workers=6, draws=10)
    search = AskTell(problem := models.problem(coarse=None), coarse_cost=0.05, workers=6, draws=10)
    while not search.done:
        search.tell(
            [getattr(models, model)(x) for x, model in zip(search.ask(), search.models(), strict=True)]
        )
        search.save(file)
        search = AskTell.load(file, problem)
    result = search.result()
    assert result.draws.parameters.tolist() == whole.draws.parameters.tolist()
    assert (result.runs, result.coarse_runs) == (whole.runs, whole.coarse_runs)


@pytest.mark.parametrize("seed", range(3))
def test_ask_tell_takes_both_models_answers_in_any_order(seed):
    models, chance, running, counts = Models(seed), random.Random(seed), [], Counter()
    search = AskTell(models.problem(), asynchronous=True, workers=5, draws=5)
    while not search.done:
        while len(running) < 5 and (job := search.ask_one()):
            running.append(job)
            counts[search.model_of(job[0])] += 1
        ticket, x = running.pop(chance.randrange(len(running)))
        search.tell_one(ticket, getattr(models, search.model_of(ticket))(x))
    result = search.result()
    assert (result.stop_reason, result.loss) == ("converged", pytest.approx(models.minimum()[0], abs=0.1))
    assert (result.runs, result.coarse_runs, len(result.draws)) == (counts["real"], counts["coarse"], 5)
