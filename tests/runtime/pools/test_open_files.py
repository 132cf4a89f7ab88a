import os
import subprocess
import sys

import psutil
import pytest

from deki_dist import RunError, solve
from deki_dist.runtime.pools import local_pool
from deki_simulators.transport import transport_problem

# It tries soft and hard limits of so many files more than are open.
LIMITED = """
import resource, sys, psutil
from deki_dist import InputError
from deki_dist.runtime.pools.machine import within_open_files
taken = psutil.Process().num_fds()
for soft, hard in ((5, 500), (5, 22), (5, 10)):
    resource.setrlimit(resource.RLIMIT_NOFILE, (taken + soft, taken + hard))
    try:
        print(within_open_files(100), resource.getrlimit(resource.RLIMIT_NOFILE)[0] - taken)
    except InputError as error:
        print(error)
"""


@pytest.mark.posix
def test_the_soft_limit_is_raised_and_the_hard_one_is_named():
    done = subprocess.run([sys.executable, "-c", LIMITED], capture_output=True, text=True, check=True)
    raised, fewer, none = done.stdout.splitlines()
    assert (raised, fewer) == ("100 216", "3 22")
    assert "ulimit -n" in none and "ulimit -n" in done.stderr and "Only 3 will be used" in done.stderr


@pytest.mark.posix
def test_a_calibration_gets_by_with_what_it_has_raised_the_limit_to(no_report, tmp_path):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + 4, limits[1]))
    try:
        result = solve(transport_problem(4), "eki", max_steps=1, backend="local", workers=2, out=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert result.steps == 1 and not result.failures


def test_a_worker_that_cannot_be_started_gives_its_cause(monkeypatch):
    def refusing(*_):
        raise BlockingIOError(11, os.strerror(11))

    monkeypatch.setattr(local_pool, "ProcessGroup", refusing)
    with pytest.raises(RunError, match=r"could not be started.*temporarily unavailable"):
        solve(transport_problem(4), backend="local", workers=3)
