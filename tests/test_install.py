"""The package as users get it: installed outside the checkout, with nothing but its own dependencies."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, **keywords):
    done = subprocess.run(command, capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.linux_program
def test_an_installed_copy_runs_the_transport_example(tmp_path, source):
    checkout, work = tmp_path / "checkout", tmp_path / "work"
    for name in ("deki_dist", "simulators"):
        shutil.copytree(ROOT / name, checkout / name)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, checkout)
    if source == "wheel":
        run("uv", "build", "--wheel", "--python", sys.executable, cwd=checkout)
        requirement = next(checkout.glob("dist/*.whl"))
    else:
        git = ("git", "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false")
        for arguments in (["init"], ["add", "."], ["commit", "-m", "Test"]):
            run(*git, *arguments, cwd=checkout)
        requirement = f"git+{checkout.as_uri()}"
    run("uv", "venv", "--python", sys.executable, work)
    run("uv", "pip", "install", "--python", work, "--constraint", ROOT / "constraints.txt", requirement)
    shutil.rmtree(checkout)

    environment = os.environ | {"PATH": f"{work / 'bin'}:{os.defpath}"}
    shown = run("sh", "-c", "deki example transport x && deki run x/problem.toml", cwd=work, env=environment)
    assert "It converged" in shown
    assert (work / "x/runs/1/report.html").exists()
