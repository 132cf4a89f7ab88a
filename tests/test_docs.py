"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The pages on executables, problem files and PEST need files of their own, and are run by those parts' tests.
RUNNABLE = [
    "README.md",
    "docs/again.md",
    "docs/coarse.md",
    "docs/constraints.md",
    "docs/explain.md",
    pytest.param("docs/forecasts.md", marks=pytest.mark.package("arviz")),
    "docs/sample.md",
    "docs/scenarios.md",
    pytest.param("docs/tutorial.md", marks=pytest.mark.package("swmm")),
    "docs/python.md",
    "docs/running.md",
    "docs/methods.md",
    "docs/time-series.md",
    "docs/noise.md",
]


@pytest.mark.parametrize("page", RUNNABLE)
def test_the_examples_run(page, tmp_path):
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.S | re.M)
    shell = [
        line
        for kind, text in blocks
        if kind == "sh"
        for line in text.splitlines()
        if line.startswith("deki ")
    ]
    python = "".join(text for kind, text in blocks if kind == "python")
    assert shell or python
    commands = [[sys.executable, "-m", "deki_dist", *shlex.split(line, comments=True)[1:]] for line in shell]
    for command in (*commands, [sys.executable, "-c", python]):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stderr


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\((docs/[\w-]+\.md)\)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert {ROOT / page for page in listed} == set(PAGES[1:])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]
