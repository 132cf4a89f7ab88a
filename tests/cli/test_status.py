import json
import os
import signal
import time

import pytest

from deki_dist.cli.inspect_folder import status
from deki_dist.store import lease
from tests.conftest import wait_until
from tests.runtime.project import Project


@pytest.mark.posix
def test_the_status_has_its_age_and_tells_a_frozen_coordinator_from_a_busy_one(
    deki, tmp_path, capsys, monkeypatch
):
    def shown():
        status(project.out, as_json=True)
        status(project.out)
        data, text = capsys.readouterr().out.split("\n", 1)
        return json.loads(data), text

    project = Project(tmp_path, seconds=500)
    job = deki.start("run", project.file, "--out", project.out, "--backend", "serial")
    project.wait_for_runs(1)
    os.utime(project.out / "status.json", (time.time() - 3600,) * 2)
    data, text = shown()
    assert (data["state"], data["frozen"], data["age"] >= 3600) == ("running", False, True)
    assert "This was written 1:0" in text and "serial run" in text and "frozen" not in text.split(": ", 1)[1]

    job.send_signal(signal.SIGSTOP)
    wait_until(lambda: shown()[0]["frozen"])
    assert ": frozen, " in shown()[1]

    monkeypatch.setattr(lease, "process_table", lambda: "elsewhere")
    data, text = shown()
    assert data["frozen"] is None and ": running, " in text and "on its host" in text
