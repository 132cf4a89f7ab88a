"""Workers as Ray actors.

A worker that does not fit yet stays a pending actor. Ray's autoscaler sees it as demand, and Ray places it as
soon as a node joins or another job lets go.
"""

import hashlib
import pickle
import time
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import ray
from ray.exceptions import RayError

from deki_dist.arrays import Array
from deki_dist.problem.simulator import Simulator
from deki_dist.runtime.pools.pool import CLOSING_SECONDS, Done, Event, Lost, Pool, Ready
from deki_dist.runtime.pools.shipping import Parcel
from deki_dist.runtime.pools.worker import OutputSpec
from deki_dist.runtime.ray import model_transfer
from deki_dist.runtime.ray.session import capacity, live_nodes
from deki_dist.runtime.ray.worker_actor import Built, WorkerActor, WorkerRecipe

#: Coordinators are named actors here, so that each can count the others.
NAMESPACE = "deki-dist"
_SURVEY_SECONDS = 2.0


class RayPool(Pool):
    streams = False  # a message costs too much

    def __init__(self, simulator: Simulator, spec: OutputSpec, workers: int | None) -> None:
        self._simulator, self._needs, self._workers = simulator, simulator.resources, workers
        home = ray.get_runtime_context().get_node_id()
        self._recipe = ray.put(
            WorkerRecipe(Parcel.of((simulator, spec)), self._needs, home, model_transfer.stamp(simulator))
        )
        actor_class: Any = ray.remote(WorkerActor)
        self._actor_class = actor_class.options(
            num_cpus=self._needs.total_cores,
            num_gpus=self._needs.gpus,
            memory=int(self._needs.memory or 0),
            enable_task_events=False,
        )
        self._actors: dict[int, Any] = {}
        self._node_of: dict[int, str] = {}
        self._calls: dict[Any, int] = {}
        self._survey()

    def _survey(self) -> None:
        self._nodes = live_nodes()
        named: Any = ray.util.list_named_actors(all_namespaces=True)
        self._jobs = sum(actor["namespace"] == NAMESPACE for actor in named)
        self._next_survey = time.monotonic() + _SURVEY_SECONDS

    def limit(self) -> int | None:
        """The number asked for; or else no limit when alone, and an equal share among several calibrations."""
        if self._workers or self._jobs <= 1:
            return self._workers
        # One over the share where that starves no job, so that the autoscaler still sees demand.
        share = capacity(self._nodes, self._needs) // self._jobs
        return max(share, 1) + (share >= self._jobs)

    def obstacle(self) -> str:
        needs = self._needs
        asked = f"{needs.total_cores} core(s), {needs.gpus} GPU(s) and {(needs.memory or 0) / 1e9:g} GB"
        if not capacity(self._nodes, needs):
            return (
                f"A run needs {asked}, and no node of the cluster has that. Add such a node, or ask for less."
            )
        if ray.available_resources().get("CPU", 0) < needs.total_cores:
            return "The workers are still building their simulator, or other jobs hold the cluster's cores."
        return f"The workers are still starting, or no node has {asked} free."

    def start(self, worker: int) -> None:
        self._actors[worker] = self._actor_class.remote()
        self._calls[self._actors[worker].build.remote(self._recipe, None)] = worker

    @cached_property
    def _archive(self) -> tuple[str, Any]:
        packed = model_transfer.pack(self._simulator)
        return hashlib.sha256(packed).hexdigest()[:24], ray.put(packed)

    def submit(self, worker: int, chunk: Sequence[Array]) -> None:
        self._calls[self._actors[worker].run.remote(pickle.dumps(chunk))] = worker

    def wait(self, timeout: float) -> list[Event]:
        calls = list(self._calls)
        if not calls:
            time.sleep(timeout)
        finished = ray.wait(calls, timeout=timeout)[0] if calls else []
        if finished and len(calls) > 2:
            finished = ray.wait(calls, num_returns=len(calls), timeout=0)[0]
        events = [event for call in finished if (event := self._event(call))]
        if time.monotonic() >= self._next_survey:
            self._survey()
        if not events:  # with a call pending, a worker on a dead node fails by itself; an idle one would not
            gone = [worker for worker, node in self._node_of.items() if node not in self._nodes]
            return [self._lose(worker, "") for worker in gone]
        return events

    def _event(self, call: Any) -> Event | None:
        worker = self._calls.pop(call)
        try:
            answer = ray.get(call)
        except RayError as error:
            self._survey()
            return self._lose(worker, str(error))
        if not isinstance(answer, Built):
            return Done(worker, pickle.loads(answer))
        self._node_of[worker] = answer.node
        if answer.needs_files:
            self._calls[self._actors[worker].build.remote(self._recipe, self._archive)] = worker
            return None
        if answer.error is not None:
            self.dismiss(busy=[worker])
            return Lost(worker, f"{answer.error}\n(on {answer.host})")
        return Ready(worker, answer.host)

    def _lose(self, worker: int, detail: str) -> Lost:
        node_left = worker in self._node_of and self._node_of[worker] not in self._nodes
        self.dismiss(busy=[worker])
        cause = "the worker's node left the cluster" if node_left else "the worker died"
        return Lost(worker, f"{cause}\n{detail}".rstrip(), blameless=node_left)

    def dismiss(self, idle: Sequence[int] = (), busy: Sequence[int] = ()) -> None:
        if closing := [self._actors[worker].close.remote() for worker in idle]:
            ray.wait(closing, num_returns=len(closing), timeout=CLOSING_SECONDS)
        for worker in (*idle, *busy):
            ray.kill(self._actors.pop(worker))
            self._node_of.pop(worker, None)
        self._calls = {call: worker for call, worker in self._calls.items() if worker in self._actors}
