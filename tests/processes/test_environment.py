import json
import os

import pytest

from deki_dist import Gaussian, Problem, Resources, solve
from deki_dist.processes.environment import environment
from tests.models.projects import run_once
from tests.systems import WINDOWS

JOB = {
    "SLURM_JOBID": "7",
    "SLURM_NODELIST": "n[1-2]",
    "SLURMD_NODENAME": "n1",
    "PBS_NODEFILE": "/nodes",
    "HYDRA_BOOTSTRAP": "slurm",
    "PMI_FD": "99",
}
BINDING = "OMPI_MCA_hwloc_base_binding_policy"
#: Windows has the names in capitals.
SEEN = BINDING.upper() if WINDOWS else BINDING


@pytest.fixture
def in_a_job(monkeypatch):
    for name, value in (JOB | {"SLURM_TMPDIR": "/scratch"}).items():
        monkeypatch.setenv(name, value)


def test_a_command_sees_no_allocation_and_is_not_bound(in_a_job, tmp_path):
    run_once(
        tmp_path, None, steps=[f"{'set' if WINDOWS else 'env'} > {tmp_path / 'seen'}", "echo 1 2 3 > out.txt"]
    )
    seen = dict(line.partition("=")[::2] for line in (tmp_path / "seen").read_text().splitlines())
    assert seen.keys().isdisjoint(JOB)
    assert (seen[SEEN], seen["SLURM_TMPDIR"]) == ("none", "/scratch")


@pytest.mark.parametrize("backend", ["local", "ray"])
def test_a_python_worker_gets_the_same(ray_cluster, in_a_job, tmp_path, backend):
    def forward(x):
        (tmp_path / "seen").write_text(json.dumps(dict(os.environ)))
        return x

    solve(Problem(forward, [1], 1, Gaussian([0], 1)), backend=backend, workers=1, max_runs=1)
    seen = json.loads((tmp_path / "seen").read_text())
    assert seen.keys().isdisjoint(JOB)
    assert (seen[SEEN], seen["DEKI_RANKS"]) == ("none", "1")


@pytest.mark.posix
def test_the_user_has_the_last_word(in_a_job, monkeypatch):
    kept = environment(Resources(), {"DEKI_KEEP_ALLOCATION": "1"})
    assert JOB.keys() - kept.keys() == {"PMI_FD"}
    assert environment(Resources(), {BINDING: "socket"})[BINDING] == "socket"
    monkeypatch.setenv(BINDING, "core")
    monkeypatch.setenv("HYDRA_BOOTSTRAP", "fork")
    chosen = environment(Resources(), {})
    assert (chosen[BINDING], chosen["HYDRA_BOOTSTRAP"]) == ("core", "fork")
    assert "PRTE_MCA_hwloc_default_binding_policy" not in chosen
