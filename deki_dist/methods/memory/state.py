"""What the default method carries from step to step."""

from dataclasses import dataclass, field, replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.methods.memory.box import Box
from deki_dist.methods.memory.convergence import Cycle, Progress
from deki_dist.methods.memory.frame import Frame
from deki_dist.methods.memory.queries import Plan, Queries
from deki_dist.methods.memory.roughness import Suspicion
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.surrogate import Beliefs
from deki_dist.methods.memory.survey import Findings, Survey
from deki_dist.methods.memory.trust import Trust
from deki_dist.methods.memory.walls import Walls
from deki_dist.methods.method import Setup
from deki_dist.methods.remembering import Prospect

_FEWEST_RUNS = 8
#: A step's arithmetic grows with the cube of the runs remembered.
_MOST_RUNS = 2500
#: Beyond a run for each unknown and as many again, this many more are enough to show the curvature.
_SPARE_RUNS = 300
#: With few unknowns there is room for the runs that determine every second derivative, up to this many.
_QUADRATIC_RUNS = 100


@dataclass(frozen=True, kw_only=True)
class MemoryState:
    """Each record belongs to the module that defines it. Field names are part of the run folder's format."""

    frame: Frame
    start: Array
    step: int = 0
    issued: int = 0  # the id of the next query
    runs: RunTree
    aside: RunTree  # a run that is better than the current point, or none: see `absorbing.py`
    queries: Queries
    survey: Survey | None  # None once it is over
    beliefs: Beliefs
    trust: Trust = field(default_factory=Trust)
    suspicion: Suspicion = field(default_factory=Suspicion)
    walls: Walls
    cycle: Cycle = field(default_factory=Cycle)
    progress: Progress = field(default_factory=Progress)
    prospect: Prospect = field(default_factory=Prospect)

    @classmethod
    def blank(cls, setup: Setup, memory: float, ensemble_size: int | None) -> "MemoryState":
        start = np.zeros(setup.unknowns) if setup.start is None else setup.start
        return cls.within(_frame(setup, memory, ensemble_size), start, setup.observations)

    @classmethod
    def within(cls, frame: Frame, start: Array, observations: int) -> "MemoryState":
        size = frame.unknowns
        return cls(
            frame=frame,
            start=start,
            runs=RunTree.empty(size, observations),
            aside=RunTree.empty(size, observations),
            queries=Queries.none(size),
            survey=Survey(),
            beliefs=first_beliefs(frame, Findings(gain=1e-3, noise=0.0)),
            walls=Walls.none(size),
        )

    @property
    def best(self) -> RunTree:
        """The tree whose root is the estimate."""
        return self.aside if len(self.aside) else self.runs

    def plan(self) -> Plan:
        return Plan(self.runs, self.frame.box, self.issued, self.queries)

    def asking(self, plan: Plan) -> "MemoryState":
        if not len(plan):
            return self
        return replace(self, queries=self.queries + plan.queries(), issued=self.issued + len(plan))


def first_beliefs(frame: Frame, findings: Findings, rounding: float = 0.0) -> Beliefs:
    """The survey's response, shared among the coordinates as the prior suggests."""
    shares = frame.strengths / np.sum(frame.strengths**2)
    return Beliefs(
        relevance=findings.gain**2 * shares / frame.scales**2,
        rounding=rounding,
        deviations=(findings.noise,),
    )


def _frame(setup: Setup, memory: float, ensemble_size: int | None) -> Frame:
    size, run_bytes = setup.unknowns, 8 * (setup.unknowns + setup.observations)
    room = min(int(memory // run_bytes), _MOST_RUNS)
    if room < _FEWEST_RUNS:
        raise InputError(
            f"memory is {memory:,.0f} bytes, too little to remember {_FEWEST_RUNS} runs of this problem. "
            f"Raise it to at least {_FEWEST_RUNS * run_bytes:,}."
        )
    width = min(ensemble_size or setup.workers, room // 2)
    quadratic = min(size * (size + 3) // 2 + 10, _QUADRATIC_RUNS)
    two_batches = 2 * min(width, 16 * size)
    return Frame(
        seed=setup.seed,
        width=width,
        capacity=min(room, size + max(quadratic, size + min(size + 10, _SPARE_RUNS), two_batches)),
        box=Box.of(setup),
        scales=np.ones(size) if setup.scales is None else setup.scales,
        strengths=np.ones(size) if setup.strengths is None else setup.strengths,
    )
