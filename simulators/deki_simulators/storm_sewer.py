"""Synthetic gauge records for the SWMM example.

They are taken from SWMM's binary output, so they do not depend on how the calibration reads its text report.
"""

import datetime
import re
import subprocess
import sys
import tempfile
import tomllib
from importlib import resources, util
from pathlib import Path

import numpy as np

from deki_dist import InputError

_START, _REPORT_MINUTES = datetime.datetime(2024, 6, 14), 2


def gauge_records() -> dict[str, str]:
    """The gauges' table."""
    if not (util.find_spec("swmm") and util.find_spec("swmm.toolkit")):
        raise InputError(
            "This example needs SWMM. Install the extra `swmm`, or run `pip install swmm-toolkit`."
        )
    stored = resources.files("deki_simulators.examples") / "swmm"
    problem = tomllib.loads((stored / "problem.toml").read_text(encoding="utf-8"))
    template = (stored / "network.template").read_text(encoding="utf-8")
    network = re.sub(r"\{\{(\w+)\}\}", lambda name: str(problem["report"]["truth"][name[1]]), template)
    random, lines = np.random.default_rng(0), ["site,time,value"]
    for site, series in _simulated(network, (stored / "run_swmm.py").read_text(encoding="utf-8")).items():
        reported = _REPORT_MINUTES * np.arange(1, len(series) + 1)
        minutes = 5 + np.cumsum(random.integers(3, 14, 100))
        minutes = minutes[minutes < reported[-1]]
        values = np.interp(minutes, reported, series) + random.normal(
            0, problem["observations"]["sd"][site], minutes.size
        )
        values[random.choice(minutes.size, 2, replace=False)] = -9999
        for minute, value in zip(minutes.tolist(), values.tolist(), strict=True):
            lines.append(f"{site},{_START + datetime.timedelta(minutes=minute):%Y-%m-%d %H:%M},{value:.4g}")
    return {"gauges.csv": "\n".join(lines) + "\n"}


def _simulated(network: str, script: str) -> dict[str, list[float]]:
    from swmm.toolkit import output, shared_enum

    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder, f"network.{suffix}")) for suffix in ("inp", "rpt", "out")]
        Path(files[0]).write_text(network, encoding="utf-8")
        subprocess.run([sys.executable, "-c", script, *files], check=True, capture_output=True)
        handle = output.init()
        output.open(handle, files[2])
        try:
            last = output.get_times(handle, shared_enum.Time.NUM_PERIODS) - 1
            return {
                "trunk flow": output.get_link_series(handle, 1, shared_enum.LinkAttribute.FLOW_RATE, 0, last),
                "market depth": output.get_node_series(
                    handle, 0, shared_enum.NodeAttribute.INVERT_DEPTH, 0, last
                ),
            }
        finally:
            output.close(handle)
