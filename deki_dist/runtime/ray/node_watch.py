"""Heartbeats for the workers on a Ray cluster, and for their nodes.

Ray takes a minute to give up on a silent node, and never gives up on a frozen actor. A worker cannot be asked,
since its run may hold the interpreter. So each further node gets a small actor, the lookout, which looks at
that node's workers from outside. Its answer is the node's own heartbeat.
"""

import math
import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.exceptions import ActorUnavailableError, RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from deki_dist.processes.heartbeat import Heartbeat, is_frozen
from deki_dist.processes.owners import is_gone


@dataclass(frozen=True)
class Place:
    """Where a worker's process is."""

    node: str
    host: str
    pid: int


@dataclass(frozen=True)
class Sighting:
    frozen: Collection[int] = ()
    gone: Collection[int] = ()


class Lookout:
    def look(self, pids: list[int]) -> Sighting:
        return Sighting(list(filter(is_frozen, pids)), list(filter(is_gone, pids)))


@dataclass
class _Post:
    """One node's lookout, and the question that it has yet to answer."""

    actor: Any
    call: Any = None
    asked: float = 0.0
    #: When the last question that it answered was asked. Until there is one, it may just be slow to start.
    answered: float = -math.inf
    sighting: Sighting = field(default_factory=Sighting)


class NodeWatch:
    def __init__(self, home: str, patience: float) -> None:
        #: Nodes that have stopped answering, though Ray may still list them. They leave this set when they answer.
        self.silent: set[str] = set()
        #: Workers that have been frozen for too long, and those whose process has ended.
        self.frozen: set[Place] = set()
        self.gone: set[Place] = set()
        self._home = home
        self._heartbeat: Heartbeat[str | Place] = Heartbeat(patience)
        self._posts: dict[str, _Post] = {}
        self._heard: set[str] = set()

    def due(self) -> bool:
        return self._heartbeat.due()

    def hear(self, node: str) -> None:
        """Take note of another sign of life, such as a worker's answer."""
        self._heard.add(node)

    def answered_since(self, node: str, moment: float) -> bool:
        return node in self._posts and self._posts[node].answered >= moment

    def beat(self, places: Collection[Place], live: Iterable[str]) -> None:
        """Read the lookouts' answers, and ask again. It never waits."""
        pids: dict[str, list[int]] = {node: [] for node in self.silent}
        for place in places:
            pids.setdefault(place.node, []).append(place.pid)
        sightings = {self._home: Lookout().look(pids.pop(self._home, []))}
        watched = pids.keys() & set(live)
        self.silent &= watched
        for node in self._posts.keys() - watched:  # or the autoscaler would never find the node idle
            ray.kill(self._posts.pop(node).actor)
        missing = [
            node for node in watched if self._misses_beat(node, pids[node]) and node not in self._heard
        ]
        self._heard.clear()
        sightings |= {node: post.sighting for node, post in self._posts.items()}
        seen = {place: sightings[place.node] for place in places if place.node in sightings}
        overdue = self._heartbeat.beat(
            [*missing, *(place for place in seen if place.pid in seen[place].frozen)]
        )
        self.silent.update(watched.intersection(overdue))
        self.frozen = seen.keys() & overdue
        self.gone = {place for place in seen if place.pid in seen[place].gone}

    def _misses_beat(self, node: str, pids: list[int]) -> bool:
        if node not in self._posts:
            there = NodeAffinitySchedulingStrategy(node, soft=False)
            lookout: Any = ray.remote(Lookout)
            options = lookout.options(num_cpus=0, scheduling_strategy=there, enable_task_events=False)
            self._posts[node] = _Post(options.remote())
        post, missed = self._posts[node], True
        if post.call is not None and ray.wait([post.call], timeout=0)[0]:
            call, post.call = post.call, None
            try:
                post.sighting, post.answered, missed = ray.get(call), post.asked, False
                self.silent.discard(node)
            except ActorUnavailableError:  # the link is down
                pass
            except RayError:  # the lookout was killed, perhaps for memory, so the next beat posts another
                ray.kill(self._posts.pop(node).actor)
                return False
        if post.call is None:
            post.call, post.asked = post.actor.look.remote(pids), time.monotonic()
        return missed and post.answered > -math.inf
