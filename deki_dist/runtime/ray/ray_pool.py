"""Workers as Ray actors.

A worker that does not fit yet stays a pending actor. Ray's autoscaler sees it as demand, and Ray places it as
soon as a node joins or another job lets go.
"""

import hashlib
import pickle
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import ray
from ray.exceptions import ActorDiedError, ActorUnavailableError, OutOfMemoryError, RayError

from deki_dist.arrays import Array
from deki_dist.problem.simulator import Simulator
from deki_dist.runtime.pools.pool import CLOSING_SECONDS, FROZE, Done, Event, Lost, Pool, Ready
from deki_dist.runtime.pools.shipping import Parcel
from deki_dist.runtime.pools.worker import OutputSpec
from deki_dist.runtime.ray import model_transfer
from deki_dist.runtime.ray.node_watch import NodeWatch, Place
from deki_dist.runtime.ray.private_interfaces import draining_nodes
from deki_dist.runtime.ray.session import capacity, live_nodes
from deki_dist.runtime.ray.worker_actor import Built, WorkerActor, WorkerRecipe

#: Coordinators are named actors here, so that each can count the others.
NAMESPACE = "deki-dist"
_SURVEY_SECONDS = 2.0
#: A node's processes end within this long of one another. One that answers later has outlived its worker.
_OUTLIVING_SECONDS = 2.0
#: By then Ray itself would have given up on the node.
_LONGEST_DOUBT_SECONDS = 90.0


@dataclass(frozen=True)
class _Doubt:
    """A worker's death, which is not reported until it is known whether its node died too.

    That takes seconds, so it is done only where the simulator would be blamed: in its build, or at a run's second loss.
    """

    loss: Lost
    since: float


class RayPool(Pool):
    streams = False  # a message costs too much

    def __init__(self, simulator: Simulator, spec: OutputSpec, workers: int | None, patience: float) -> None:
        self._simulator, self._needs, self._workers = simulator, simulator.resources, workers
        home = self._home_node = ray.get_runtime_context().get_node_id()
        self.home = ray.util.get_node_ip_address()
        self._recipe = ray.put(
            WorkerRecipe(Parcel.of((simulator, spec)), self._needs, home, model_transfer.stamp(simulator))
        )
        self._actor_class: Any = ray.remote(WorkerActor)
        self._actors: dict[int, Any] = {}
        self._places: dict[int, Place] = {}
        self._calls: dict[Any, int] = {}
        self._doubts: dict[int, _Doubt] = {}
        #: Hashes of the chunk that each worker was last sent, and of those whose worker died.
        self._last_sent: dict[int, int] = {}
        self._deadly: set[int] = set()
        self._watch = NodeWatch(home, patience)
        self._survey()

    def _survey(self) -> None:
        self._nodes, self._draining = live_nodes(), draining_nodes()
        named: Any = ray.util.list_named_actors(all_namespaces=True)
        self._jobs = sum(actor["namespace"] == NAMESPACE for actor in named)
        self._next_survey = time.monotonic() + _SURVEY_SECONDS

    def room(self) -> list[int]:
        leaving = self._draining | self._watch.silent
        staying = ({node: has} for node, has in self._nodes.items() if node not in leaving)
        return [count for node in staying if (count := capacity(node, self._needs))]

    def limit(self) -> int | None:
        """The number asked for; or else no limit when alone, and an equal share among several calibrations."""
        if self._workers or self._jobs <= 1:
            return self._workers
        # One over the share where that starves no job, so that the autoscaler still sees demand.
        share = sum(self.room()) // self._jobs
        return max(share, 1) + (share >= self._jobs)

    def obstacle(self) -> str:
        needs = self._needs
        asked = f"{needs.total_cores} core(s), {needs.gpus} GPU(s) and {(needs.memory or 0) / 1e9:g} GB"
        if not self.room():
            return (
                f"A run needs {asked}, and no node of the cluster has that. Add such a node, or ask for less."
            )
        if ray.available_resources().get("CPU", 0) < needs.total_cores:
            return "The workers are still building their simulator, or other jobs hold the cluster's cores."
        return f"The workers are still starting, or no node has {asked} free."

    def start(self, worker: int) -> None:
        silent = ",".join(self._watch.silent)
        self._actors[worker] = self._actor_class.options(
            num_cpus=self._needs.total_cores,
            num_gpus=self._needs.gpus,
            memory=int(self._needs.memory or 0),
            scheduling_strategy="SPREAD",  # or a small job could have all its workers on one bad node
            label_selector={"ray.io/node-id": f"!in({silent})"} if silent else None,
            # Short of memory, Ray kills the actors that it may restart first, and of those the newest. This puts
            # the workers before the coordinator. A worker that dies is still replaced by a new actor.
            max_restarts=1,
            enable_task_events=False,
        ).remote()
        self._calls[self._actors[worker].locate.remote()] = worker

    @cached_property
    def _archive(self) -> tuple[str, Any]:
        packed = model_transfer.pack(self._simulator)
        return hashlib.sha256(packed).hexdigest()[:24], ray.put(packed)

    def submit(self, worker: int, chunk: Sequence[Array]) -> None:
        pickled = pickle.dumps(chunk)
        self._last_sent[worker] = hash(pickled)
        self._calls[self._actors[worker].run.remote(pickled)] = worker

    def wait(self, timeout: float) -> list[Event]:
        calls = list(self._calls)
        if not calls:
            time.sleep(timeout)
        finished = ray.wait(calls, timeout=timeout)[0] if calls else []
        if finished and len(calls) > 2:
            finished = ray.wait(calls, num_returns=len(calls), timeout=0)[0]
        events = self._events(finished)
        if time.monotonic() >= self._next_survey:
            self._survey()
        if self._watch.due():
            events += self.arrived()  # no worker is given up on while its answer is waiting to be read
            events += self._beat()
        return events + self._vacate()

    def arrived(self) -> list[Event]:
        calls = list(self._calls)
        return self._events(ray.wait(calls, num_returns=len(calls), timeout=0)[0] if calls else [])

    def _events(self, finished: Sequence[Any]) -> list[Event]:
        return [event for call in finished if (event := self._event(call))]

    def _event(self, call: Any) -> Event | None:
        worker = self._calls.pop(call)
        try:
            answer = ray.get(call)
        except RayError as error:
            return self._died(worker, error)
        match answer:
            case bytes():
                self._watch.hear(self._places[worker].node)
                return Done(worker, pickle.loads(answer))
            case Place():
                self._places[worker] = answer
                self._calls[self._actors[worker].build.remote(self._recipe, None)] = worker
            case Built(needs_files=True):
                self._calls[self._actors[worker].build.remote(self._recipe, self._archive)] = worker
            case Built(error=None):
                self._places[worker] = answer.place
                return Ready(worker, answer.place.host)
            case Built():
                return self._end(Lost(worker, f"{answer.error}\n(on {answer.place.host})"))
            case _:
                return self._end(Lost(worker, "the worker died", blameless=True))
        return None

    def _died(self, worker: int, error: RayError) -> Lost | None:
        if isinstance(error, OutOfMemoryError):
            reason = f"the worker was killed because its node ran out of memory\n{error}"
            return self._end(Lost(worker, reason, out_of_memory=True))
        reason, place = f"the worker died\n{error}", self._places.get(worker)
        if place is None:  # it never got to the simulator, so only a fault of the installation counts
            vanished = (
                isinstance(error, ActorDiedError | ActorUnavailableError) and not error.actor_init_failed
            )
            return self._end(Lost(worker, reason, blameless=vanished))
        if (chunk := self._last_sent.get(worker)) is not None and chunk not in self._deadly:
            self._deadly.add(chunk)
            return self._end(Lost(worker, reason))
        if place.node == self._home_node:
            return self._end(Lost(worker, reason))
        ray.kill(self._actors[worker])
        self._doubts[worker] = _Doubt(Lost(worker, reason), time.monotonic())
        return None

    def _beat(self) -> list[Event]:
        silent = set(self._watch.silent)
        self._watch.beat(list(self._places.values()), self._nodes)
        if not self._nodes.keys() >= {place.node for place in self._places.values()}:
            self._survey()  # the node may be newer than the last survey
        called = set(self._calls.values())
        losses = [self._verdict(worker, place, worker in called) for worker, place in self._places.items()]
        if silent != self._watch.silent:  # those that are still to be placed must learn where not to go
            unplaced = self._actors.keys() - self._places.keys()
            losses += [Lost(worker, "the cluster's nodes changed", blameless=True) for worker in unplaced]
        return [self._end(loss) for loss in losses if loss]

    def _verdict(self, worker: int, place: Place, called: bool) -> Lost | None:
        if place.node not in self._nodes:
            return Lost(worker, "the worker's node left the cluster", blameless=True)
        if place.node in self._watch.silent:
            return Lost(worker, f"the worker's node stopped answering\n({place.host})", blameless=True)
        if doubt := self._doubts.get(worker):
            outlived = self._watch.answered_since(place.node, doubt.since + _OUTLIVING_SECONDS)
            return doubt.loss if outlived or time.monotonic() > doubt.since + _LONGEST_DOUBT_SECONDS else None
        if place in self._watch.frozen:
            return Lost(worker, f"{FROZE}\n(on {place.host})")
        if place in self._watch.gone and not called:  # a call would fail by itself, and say why
            return Lost(worker, "the worker died", blameless=True)
        return None

    def _vacate(self) -> list[Event]:
        """End the idle workers of nodes that are draining. The busy ones follow when their runs end."""
        if not self._draining:
            return []
        there = {worker for worker, place in self._places.items() if place.node in self._draining}
        idle = sorted(there - set(self._calls.values()) - self._doubts.keys())
        self.dismiss(idle)
        return [Lost(worker, "the worker's node is draining", blameless=True) for worker in idle]

    def _end(self, loss: Lost) -> Lost:
        self.dismiss(busy=[loss.worker])
        return loss

    def dismiss(self, idle: Sequence[int] = (), busy: Sequence[int] = ()) -> None:
        if closing := [self._actors[worker].close.remote() for worker in idle]:
            ray.wait(closing, num_returns=len(closing), timeout=CLOSING_SECONDS)
        for worker in (*idle, *busy):
            ray.kill(self._actors.pop(worker))
            for known in (self._places, self._doubts, self._last_sent):
                known.pop(worker, None)
        self._calls = {call: worker for call, worker in self._calls.items() if worker in self._actors}
