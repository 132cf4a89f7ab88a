import tempfile
from pathlib import Path

import pytest

from deki_dist import load_problem, load_result, solve
from deki_dist.store.calibration_folder import CalibrationFolder
from tests.conftest import wait_until
from tests.deploy.hosts import Network, namespaces_allowed

pytestmark = pytest.mark.ray

# It runs slowly until the file "hurry" exists, and fails once, on the third host.
MODEL = """#!/bin/sh
host=$(basename "$HOME")
echo "$host" >> {root}/ledger
[ -e {root}/hurry ] || sleep 0.7
if [ "$host" = 10.77.0.3 ] && mkdir {root}/failed 2>/dev/null; then echo "disk on fire" >&2; exit 3; fi
tr -c '0-9.eE+-' ' ' < parameters.json | awk -f data/model.awk > outputs.txt
"""
SLOW_BUILD = """
import pathlib, time

class Model:
    def __init__(self):
        pathlib.Path("{root}/building").touch()
        while not pathlib.Path("{root}/built").exists():
            time.sleep(0.1)

    def __call__(self, x):
        return x
"""
DRAIN = """
import ray, subprocess
ray.init("{head}:6379")
node = next(node["NodeID"] for node in ray.nodes() if node["NodeManagerAddress"] == "{host}")
why = ["--reason=DRAIN_NODE_REASON_PREEMPTION", "--reason-message=test", "--deadline-remaining-seconds=900"]
subprocess.run(["ray", "drain-node", "--address={head}:6379", "--node-id", node, *why], check=True)
"""


@pytest.fixture
def network(tmp_path):
    if not namespaces_allowed():
        pytest.skip("network namespaces are not allowed here")
    with tempfile.TemporaryDirectory(dir="/tmp") as short:  # Ray's socket paths have a length limit
        hosts = Network(tmp_path / "hosts", Path(short))
        yield hosts
        hosts.close()


def write_problem(root):
    folder = root / "model"
    (folder / "data").mkdir(parents=True)
    (folder / "model.sh").write_text(MODEL.format(root=root))
    (folder / "model.sh").chmod(0o755)
    (folder / "data/model.awk").write_text(
        '{ for (i = 1; i <= NF; i++) x[++n] = $i }\nEND { printf "%.17g %.17g\\n", x[1] + x[2], x[1] * x[2] + x[1] }'
    )
    (folder / "parameters.csv").write_text("name,mean,sd\na,1,1\nb,1,1\n")
    (folder / "observations.csv").write_text("name,value,sd\nsum,3.5,0.01\nproduct,4.5,0.01\n")
    (folder / "problem.toml").write_text(
        'parameters = "parameters.csv"\nobservations = "observations.csv"\n'
        '[simulator]\ncommand = "./model.sh"\noutputs = ["outputs.txt"]\n'
        '[run]\nmethod = "deki"\nensemble_size = 3\nmax_steps = 60\nsettings.tolerance = 0\n'
    )
    return folder / "problem.toml"


def lose_the_only_host_while_its_workers_build(network, root, head, host):
    """Returns the run folder of a calibration that is then waiting for another host."""
    problem = write_problem(root)
    command = 'command = "./model.sh"\noutputs = ["outputs.txt"]'
    problem.write_text(problem.read_text().replace(command, 'python = "slow.py:Model"'))
    (problem.parent / "slow.py").write_text(SLOW_BUILD.format(root=root))
    folder = CalibrationFolder(root / "out")
    network.shell(
        head,
        f"deki run {problem} --out {folder.path} --address {head}:6379 --detach --workers 2 --max-steps 1",
    )
    wait_until((root / "building").exists)
    network.kill(host)
    wait_until(lambda: "no node of the cluster" in (folder.status().message or ""))
    (root / "built").touch()
    return folder


@pytest.mark.timeout(600)
def test_calibrations_outlive_hosts_that_are_killed_drained_or_cut_off_and_take_up_new_ones(
    network, tmp_path
):
    problem, out, ledger = write_problem(tmp_path), tmp_path / "out", tmp_path / "ledger"
    ledger.touch()
    head = network.add_host()
    first, doomed, drained, severed, newcomer = (network.add_host(hidden=problem.parent) for _ in range(5))
    assert network.shell(doomed, f"ls {problem.parent}; ip route show default") == ""
    small = "--object-store-memory=100000000"
    options = {"HEAD_OPTIONS": f"--num-cpus=0 {small}", "WORKER_OPTIONS": f"--num-cpus=2 {small}"}
    network.hosts_script("up", head, first, **options)
    waiting = lose_the_only_host_while_its_workers_build(network, tmp_path / "slow", head, first)
    network.hosts_script("add", head, doomed, severed, **options)
    wait_until(lambda: waiting.status().state == "finished")
    network.hosts_script("add", head, drained, WORKER_OPTIONS=f"--num-cpus=1 {small}")
    network.shell(head, f"deki run {problem} --out {out} --address {head}:6379 --detach")

    def runs_on(host):
        return ledger.read_text().split().count(host)

    def status():
        return CalibrationFolder(out).status()

    wait_until(lambda: min(runs_on(doomed), runs_on(severed)) >= 4 and status().workers == 5)
    assert len(network.shell(severed, "ls -d $RAY_TMPDIR/ray/session_2*/deki-models/*/").split()) == 1
    network.shell(head, f"python - <<'END'{DRAIN.format(head=head, host=drained)}END")
    wait_until(lambda: status().workers == 4)
    runs_when_drained = runs_on(drained)
    network.kill(doomed)
    wait_until(lambda: status().workers == 2)
    network.cut_off(severed)
    wait_until(lambda: status().workers == 0 and "no node of the cluster" in (status().message or ""), 150)
    (tmp_path / "hurry").touch()
    network.hosts_script("add", head, newcomer, **options)
    wait_until(lambda: status().state == "finished", 200)

    result = load_result(out)
    assert runs_on(newcomer) > 0
    assert runs_on(drained) == runs_when_drained
    assert "the worker's node stopped answering" in result.failures
    assert result.parameters.tolist() == solve(load_problem(problem)).parameters.tolist()
    assert any("disk on fire" in path.read_text() for path in out.glob("failures/*/*") if path.is_file())
    network.hosts_script("down", newcomer, head)
    assert wait_until(lambda: "raylet" not in network.shell(head, "cat /proc/[0-9]*/comm || true"))
