"""The runs that an origin asks for before the method begins.

They are the queries that an `AskTell` of an older release was waiting for, or a repeat of a reused run, which
checks that the simulator is still the same.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.methods.method import Batch, Info, Method, Setup
from deki_dist.problem.problem import Problem
from deki_dist.runtime.coordination.stage import Stage
from deki_dist.store.origin import Origin

#: Another processor or library may change an output by this share of its size.
_ROUND_OFF = 1e-8
#: A random simulator is the same if its repeats differ from the old run by at most this many times as much as from
#: each other.
_SCATTER = 5.0
_REMEDY = (
    "Start again in a new run folder: without reuse, or with --accept-model-change if that does not matter."
)


@dataclass(frozen=True, kw_only=True)
class _Given(Method[Array]):
    name: ClassVar[str] = "given"

    def start(self, setup: Setup) -> Array:
        return np.empty((0, setup.unknowns))

    def ask(self, state: Array) -> Array:
        return state

    def tell(self, state: Array, batch: Batch) -> tuple[Array, Info]:
        return state[:0], Info(estimate=None, loss=np.inf, spread=0.0)


def stage(origin: Origin) -> Stage | None:
    if origin.given is None:
        return None
    tickets = None if origin.tickets is None else dict(enumerate(origin.tickets.tolist()))
    return Stage(_Given(), origin.given, origin.step, tickets=tickets)


def answered(origin: Origin, outputs: Array, problem: Problem) -> Origin:
    """The origin with the outputs of its given runs among its earlier ones."""
    if origin.given is None:
        return origin
    if origin.expected is not None and not _is_confirmed(origin.expected, outputs[0], problem):
        return replace(
            origin, expected=np.vstack([origin.expected, outputs])
        )  # once more, to see if it is random
    given, is_repeat = origin.given[: len(outputs)], origin.expected is not None
    origin = replace(origin, given=None, tickets=None, expected=None, repeated=None)
    if origin.points is None or origin.outputs is None:
        return replace(origin, points=given, outputs=outputs)
    if is_repeat:
        return replace(
            origin, outputs=np.where((origin.points == given).all(axis=1)[:, None], outputs, origin.outputs)
        )
    return replace(
        origin, points=np.vstack([origin.points, given]), outputs=np.vstack([origin.outputs, outputs])
    )


def _is_confirmed(expected: Array, outputs: Array, problem: Problem) -> bool:
    """`expected` has the old run's outputs, and those of a repeat that differed. Raises for a changed simulator."""
    if not np.isfinite(outputs[problem.fitted]).all():
        raise InputError(
            f"A repeat of the best run to be reused failed, so the simulator has changed. {_REMEDY}"
        )
    shared = np.flatnonzero(np.isfinite(expected[0]) & np.isfinite(outputs))
    old, new = expected[0, shared], outputs[shared]
    scale = np.fmax(problem.scoring.sd[shared], 1e-3 * np.abs(old) + 1e-300)
    if (change := np.linalg.norm((new - old) / scale)) <= _ROUND_OFF * np.linalg.norm(old / scale):
        return True
    if len(expected) == 1:
        return False
    if change <= _SCATTER * (1 + 10 / shared.size**2) * np.linalg.norm((new - expected[1, shared]) / scale):
        return True
    worst = int(np.argmax(np.abs(new - old) / scale))
    raise InputError(
        f"The simulator has changed since the runs to be reused were made. At their best point, "
        f"{problem.observation_names[int(shared[worst])]!r} was {old[worst]:.10g}, and is now "
        f"{new[worst]:.10g}. {_REMEDY}"
    )
