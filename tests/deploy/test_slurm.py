"""The batch script's requeueing, with the real `deki` and signals, and stand-ins for Slurm and Ray."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.runtime.project import Project

pytestmark = pytest.mark.posix

SCRIPT = Path(__file__).parents[2] / "deploy/slurm.sbatch"
TOOLS = {
    "ray": "",
    "srun": 'echo "Ray runtime started"; while [ -d "/proc/$PPID" ]; do sleep 0.1; done',
    "scontrol": "case $1 in show) echo node ;; requeue) touch requeued ;; esac",
    "deki": """
        [ "$1" = run ] && set -- "$1" "$2" "$3" "$4" "$5" --backend serial
        exec "$PYTHON" -m deki_dist "$@"
    """,
}


@pytest.fixture
def allocation(tmp_path):
    (tools := tmp_path / "tools").mkdir()
    for name, script in TOOLS.items():
        (tools / name).write_text(f"#!/bin/sh\n{script}\n")
        (tools / name).chmod(0o755)
    variables = {"SLURM_JOB_NODELIST": "node", "SLURMD_NODENAME": "node", "SLURM_JOB_ID": "1"}
    variables |= {"HEAD_IP": "127.0.0.1", "PYTHON": sys.executable, "PATH": f"{tools}:{os.environ['PATH']}"}

    def run(project, runs):
        """Let the time end when so many runs have begun. Tells whether the job was requeued, and what it said."""
        command, marker = ["bash", SCRIPT, project.file, project.out], tmp_path / "requeued"
        marker.unlink(missing_ok=True)
        with (
            (tmp_path / "log").open("w") as log,
            subprocess.Popen(command, cwd=tmp_path, env=os.environ | variables, stderr=log) as job,
        ):
            try:
                project.wait_for_runs(runs)
            finally:
                job.send_signal(signal.SIGUSR1)
        return marker.exists(), (tmp_path / "log").read_text()

    return run


def test_an_allocation_is_requeued_only_if_a_run_finished_in_it(tmp_path, allocation):
    # All runs but the first last until the time limit's signal, and end with it.
    lines = [
        "import signal; stop = signal.getsignal(signal.SIGTERM).__self__",
        f"if len(open({str(tmp_path / 'ledger')!r}).readlines()) > 1:",
        "    while not stop.requested: time.sleep(0.02)",
        "    raise TimeoutError",
    ]
    project = Project(tmp_path, extra="\n    ".join(lines))
    assert allocation(project, 2)[0]
    requeued, said = allocation(project, 1)
    assert not requeued and "no run finished within the time limit" in said
