"""Learning which outputs a Python simulator has, from its first run.

A calibration knows its outputs before it starts. So the first run goes through one of its own, with a single output,
and sends what it really returned as a file.
"""

import copy
import io
import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError, SimulatorError
from deki_dist.problem.labels import labels_of
from deki_dist.problem.names import Coded, Numbered, checked_names
from deki_dist.problem.observations.arguments import stated_readings
from deki_dist.problem.observations.returned import is_pair
from deki_dist.problem.observations.schedule import Schedule, ScheduledNames
from deki_dist.problem.simulator import Forward, Outputs, Simulator
from deki_dist.runtime.pools.worker import OutputSpec
from deki_dist.times.axis import Times

FILE = "outputs.npz"


def named_spec(names: Any) -> OutputSpec:
    return OutputSpec(checked_names("The outputs' names", names, len(names)), np.ones(len(names), dtype=bool))


def series_spec(schedule: Schedule) -> OutputSpec:
    sites = schedule.sites
    names = (
        Numbered("y", len(sites))
        if schedule.implicit and not schedule.shape
        else ScheduledNames(sites, schedule.times)
    )
    return OutputSpec(names, schedule.needed, schedule)


def spec_like(example: Any) -> OutputSpec:
    """The outputs of a simulator that returns this: series, named values, or values in order."""
    if readings := stated_readings({"": example} if is_pair(example) else example, {}):
        schedule = Schedule(readings.sites, readings.times, np.ones(len(readings.sites), dtype=bool))
        return series_spec(
            replace(
                schedule,
                implicit=readings.implicit,
                shape=readings.shape,
                quantities=readings.quantities or None,
            )
        )
    if labels := labels_of(example):
        return named_spec(labels)
    if np.ndim(example) > 1 or not np.size(example):
        raise InputError(
            f"Outputs must be a 1-D array, a dict or series, but have shape {np.shape(example)}."
        )
    return named_spec(Numbered("y", np.size(example)))


class FirstRun(Simulator):
    def __init__(self, simulator: Simulator, model: Mapping[str, str]) -> None:
        self._simulator, self._model = simulator, model
        self.resources, self.folder = simulator.resources, simulator.folder
        self.timeout, self.enforces_timeout = simulator.timeout, simulator.enforces_timeout

    def files(self) -> list[Path]:
        return self._simulator.files()

    def build(self) -> Forward:
        simulator = copy.copy(self._simulator)
        vars(simulator).update(folder=self.folder, timeout=self.timeout, pinned=self._model)
        return _Describing(simulator.build())


class _Describing:
    def __init__(self, forward: Forward) -> None:
        self._forward = forward
        self.close = getattr(forward, "close", None)

    def __call__(self, parameters: Array) -> Outputs:
        returned = self._forward(parameters)
        returned = returned.values if isinstance(returned, Outputs) else returned
        try:
            spec = spec_like(returned)
        except InputError as error:
            raise SimulatorError(f"the simulator's outputs cannot be read\n{error}") from None
        arrays: dict[str, Any] = {"values": replace(spec, must_be_finite=False).read(returned)}
        if (schedule := spec.schedule) is not None:
            arrays |= {"sites": schedule.sites.labels, "codes": schedule.sites.codes}
            arrays |= {"times": schedule.times.values, "kind": schedule.times.kind}
            arrays |= {"implicit": schedule.implicit, "shape": schedule.shape or ()}
            arrays["stated"] = json.dumps(schedule.stated(), default=np.ndarray.tolist)
        elif not isinstance(spec.names, Numbered):
            arrays["names"] = spec.names
        np.savez(file := io.BytesIO(), **arrays)
        return Outputs(np.zeros(1), {FILE: file.getvalue()})


def read_first_run(content: bytes) -> tuple[OutputSpec, Array]:
    with np.load(io.BytesIO(content)) as arrays:
        values = arrays["values"]
        if "sites" not in arrays:
            return named_spec(
                arrays["names"].tolist() if "names" in arrays else Numbered("y", values.size)
            ), values
        sites, times = (
            Coded(arrays["sites"].tolist(), arrays["codes"]),
            Times(arrays["times"], arrays["kind"].item()),
        )
        stated = json.loads(arrays["stated"].item()) if "stated" in arrays else {"times": {}}
        stated["times"] = {
            key: np.array(own) if isinstance(own, list) else own for key, own in stated["times"].items()
        }
        schedule = Schedule(sites, times, np.ones(len(sites), dtype=bool)).with_stated(stated)
        shape = tuple(arrays["shape"].tolist()) or None
        return series_spec(replace(schedule, implicit=bool(arrays["implicit"]), shape=shape)), values
