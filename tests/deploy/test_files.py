"""The deployment files that cannot be run here, held against schemas and linters."""

import json
import re
import subprocess
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

import pytest

pytestmark = pytest.mark.linux_program

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def test_the_launcher_file_follows_rays_schema():
    import jsonschema
    import yaml

    schema = json.loads((files("ray") / "autoscaler/ray-schema.json").read_text())
    cluster = yaml.safe_load((DEPLOY / "ray-cluster.yaml").read_text())
    jsonschema.validate(cluster, schema)
    assert cluster["auth_mode"] == "token"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_rayjobs_pods_follow_the_kubernetes_schema():
    import kubernetes_validate
    import yaml

    job = yaml.safe_load((DEPLOY / "kuberay.yaml").read_text())["spec"]
    cluster = job["rayClusterSpec"]
    for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "pod"}} | group["template"]
        kubernetes_validate.validate(pod, "1.31", strict=True)
    assert cluster["authOptions"] == {"mode": "token"}
    assert "--resume" in job["entrypoint"].split()


def test_all_files_name_the_ray_that_is_tested():
    for name, pattern in {
        "Dockerfile": r"ray==([\d.]+)",
        "kuberay.yaml": r'rayVersion: "([\d.]+)"',
        "ray-cluster.yaml": r"rayproject/ray:([\d.]+)",
    }.items():
        assert re.findall(pattern, (DEPLOY / name).read_text()) == [version("ray")], name


def test_the_dockerfile_parses_and_copies_what_exists():
    subprocess.run(["hadolint", "--failure-threshold", "error", DEPLOY / "Dockerfile"], check=True)
    copies = [
        line.split()[1:-1] for line in (DEPLOY / "Dockerfile").read_text().splitlines() if line[:4] == "COPY"
    ]
    assert all((ROOT / source).exists() for sources in copies for source in sources)


def test_the_shell_scripts_pass_shellcheck():
    scripts = [DEPLOY / "hosts.sh", DEPLOY / "slurm.sbatch", ROOT / ".ci/run", *ROOT.glob("scripts/*.sh")]
    checked = subprocess.run(["shellcheck", *scripts], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
