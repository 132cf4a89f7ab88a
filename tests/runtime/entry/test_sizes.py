import tracemalloc

import numpy as np
import psutil
import pytest

from deki_dist import AskTell, Gaussian, InputError, Problem, RunError, predict, resume, solve
from deki_dist.processes.control_groups import ControlGroups
from deki_dist.runtime.entry import sizes


def problem(unknowns, outputs, calls=None):
    def forward(x):
        if calls is not None:
            calls.append(x)
        return x[np.arange(outputs) % unknowns]

    return Problem(forward, np.ones(outputs), 0.1, Gaussian(np.zeros(unknowns), 1))


@pytest.fixture
def small_container(monkeypatch):
    monkeypatch.setattr(ControlGroups, "memory", lambda _: 1e7)
    monkeypatch.setattr(psutil, "swap_memory", lambda: type("Swap", (), {"total": 0}))


@pytest.mark.parametrize(
    ("shape", "arguments"),
    [
        ((2, 1000), {"draws": 1000}),
        ((1000, 2), {"draws": 1000}),
        ((2, 2), {"method": "eki", "ensemble_size": 10**200}),
        ((10**5, 2), {"method": "deki"}),
        ((10**4, 2), {"starts": 200}),
    ],
)
def test_a_calibration_beyond_the_container_s_memory_is_refused(small_container, tmp_path, shape, arguments):
    calls = []
    with pytest.raises(InputError, match="GB of memory"):
        solve(problem(*shape, calls), out=tmp_path / "run", **arguments)
    with pytest.raises(InputError, match="GB of memory"):
        AskTell(problem(*shape), **arguments)
    assert not calls and not (tmp_path / "run").exists()


def test_a_refused_resume_leaves_the_folder_usable(small_container, no_report, tmp_path):
    solve(wide := problem(2, 100), out=tmp_path)
    with pytest.raises(InputError, match="100,000 draws"):
        resume(tmp_path, wide, draws=100_000)
    assert resume(tmp_path, wide).stop_reason == "converged"


def test_a_prediction_is_refused_as_soon_as_its_outputs_are_known(small_container):
    result, calls = solve(problem(2, 2), draws=50), []
    wide = problem(2, 10**4, calls)
    for simulator, outputs in ((wide.simulator, 10**30), (wide, None)):
        with pytest.raises(InputError, match="fewer outputs"):
            predict(result, simulator, outputs=outputs)
    assert not calls
    with pytest.raises(InputError, match="fewer outputs"):
        predict(result, wide.simulator)
    assert len(calls) == 1


@pytest.mark.posix
def test_the_limit_on_address_space_counts():
    import resource

    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, before[1]))
    try:
        with pytest.raises(InputError, match=r"can have (0\.9|1\.0) GB"):
            solve(problem(2, 1000), draws=50_000)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parametrize(
    "job",
    [
        lambda: solve(problem(2, 5000), draws=40),
        lambda: solve(problem(2, 5000), draws=40, asynchronous=True),
        lambda: predict(solve(problem(2, 2), draws=40), problem(2, 5000)),
        lambda: solve(problem(20_000, 2), starts=20, max_runs=1),
        *(
            lambda method=method, shape=shape, size=size: solve(
                problem(*shape), method, ensemble_size=size, max_steps=1
            )
            for method in ("eki", "deki", "leki")
            for shape, size in (((10_000, 2), 20), ((2, 10_000), 20), ((2, 2), 200))
        ),
    ],
)
def test_no_estimate_exceeds_what_is_used(job, monkeypatch):
    estimates = []
    monkeypatch.setattr(sizes, "room", lambda wanted: estimates.append(wanted) or wanted)
    tracemalloc.start()
    try:
        job()
        assert 0 < max(estimates) < tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_running_out_all_the_same_is_explained(monkeypatch):
    monkeypatch.setattr("deki_dist.runtime.entry.launch._run_here", lambda *_: np.empty(2**58))
    with pytest.raises(RunError, match="ran out of memory"):
        solve(problem(2, 2))
