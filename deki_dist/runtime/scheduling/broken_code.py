"""Telling code that is simply broken from a simulator that fails at some parameters.

No error proves it alone: a misspelt name may lie in a branch, and a solver that diverges may write no file. So code is
only *suspected* by the kind of its error. It is taken as broken once a few *scouts*, which are runs spread over the
prior, have met the same.
"""

import re
from collections.abc import Iterable

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.method import Setup, stream
from deki_dist.store.records import Run, cause_of, ticket_of

#: The points whose failure raises the suspicion, and the scouts whose failure confirms it.
_POINTS, _SCOUTS = 2, 4

_EXCEPTION = re.compile(
    r"(Name|UnboundLocal|Import|ModuleNotFound|Syntax|Indentation|Tab|Attribute|Type|Key|Index|FileNotFound"
    r"|NotImplemented)Error: "
    r"|ValueError: (too many values to unpack|not enough values to unpack|.*could not (be )?broadcast|matmul: )"
    r"|.*: can't open file "
)
#: What is often left of a result when a solver gives up.
_EMPTY_RESULT = re.compile(r"'NoneType'|with size 0")
_MISMATCH = re.compile(
    r"could not be started|\((program not found|not executable)\)|ended without writing|there is no value for"
    r"|values, but \d+ are expected| the \d+ values expected"
    r"|the simulator (returned shape|returned no output|did not return real numbers)"
    r"|the series of .* cannot be matched: "
)


def fault_in(error: str) -> str | None:
    """The part of an error that points to a fault in the code, if one does. A command's is in its last words."""
    lines = error.splitlines() or [""]
    if _MISMATCH.search(lines[0]):
        return cause_of(error)
    line = lines[-1].strip() if "Its standard error ends:" in lines else lines[0]
    return cause_of(line) if _EXCEPTION.match(line) and not _EMPTY_RESULT.search(line) else None


class Suspicion:
    """It lasts while every run has failed with one fault. A scout is a run with a negative query number.

    `excused` has errors that the user chose to go on with. `spread`: the queries lie far apart, and need no scouts.
    """

    def __init__(
        self, *, has_worked: bool = False, excused: Iterable[str] = (), spread: bool = False
    ) -> None:
        self.cleared, self.failed_scouts = has_worked, 0
        self._excused, self._spread = set() if has_worked else set(map(fault_in, excused)), spread
        self._fault: str | None = None
        self._failed: set[int] = set()

    def note(self, run: Run) -> None:
        is_scout = run.query < 0
        if self.cleared or run.verdict == "lost" or (run.verdict == "unused" and not is_scout):
            return
        fault = fault_in(run.error or "")
        self.cleared = fault is None or fault in self._excused or self._fault not in (None, fault)
        self._fault = fault
        if is_scout:
            self.failed_scouts += 1
        else:
            self._failed.add(ticket_of(run.step, run.query))

    @property
    def raised(self) -> bool:
        """Whether enough points have met the fault that another point tells more than a retry."""
        return not self.cleared and len(self._failed) >= _POINTS

    @property
    def confirmed(self) -> bool:
        return (
            self.raised and (len(self._failed) - _POINTS if self._spread else self.failed_scouts) >= _SCOUTS
        )

    @property
    def wants_scout(self) -> bool:
        return self.raised and not (self._spread or self.confirmed)


def scout_point(setup: Setup, number: int) -> Array:
    """A whitened point that is ½ to 1 prior standard deviations from the mean in every unknown, or later 1 to 2.

    Scouts come in opposite pairs, so that one of them escapes a branch that takes half of the prior.
    """
    random = stream(setup.seed, number // 2, purpose=0x5C)
    sides = (-1) ** number * random.choice([-1, 1], setup.unknowns)
    point = sides * random.uniform(0.5, 1, setup.unknowns) * (1 if number < 2 else 2)
    point *= 1 if setup.scales is None else setup.scales
    return point if setup.lower is None else np.clip(point, setup.lower, setup.upper)
