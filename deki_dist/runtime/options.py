"""How a calibration is run: its budgets, its patience and where its workers are."""

import math
from dataclasses import dataclass, fields

from deki_dist.checks import positive_number, whole_number
from deki_dist.errors import InputError, suggestion

BACKENDS = ("serial", "local", "ray")
MOST_DRAWS = 100_000
#: A budget keeps this many runs for each draw, but no more than this share of itself unless one run a draw takes more.
_RUNS_A_DRAW, _DRAWS_SHARE = 6, 0.5


@dataclass(frozen=True, kw_only=True)
class Options:
    """Everything that a resume may change. `settings.py` explains each."""

    max_runs: int | None = None
    max_steps: int | None = None
    max_time: float | None = None
    backend: str = "serial"
    address: str | None = None
    workers: int | None = None
    timeout: float | None = None
    #: None stands for one, unless retries have not helped with the failure's cause.
    retries: int | None = None
    duplicates: bool = True
    keep_failures: int = 20
    max_wait: float = 3600.0
    draws: int = 0
    force_draws: bool = False
    asynchronous: bool = False
    coarse_cost: float | None = None
    max_coarse_runs: int | None = None

    def __post_init__(self) -> None:
        for name, least in {
            "max_runs": 1,
            "max_steps": 1,
            "workers": 1,
            "retries": 0,
            "keep_failures": 0,
            "draws": 0,
            "max_coarse_runs": 0,
        }.items():
            whole_number(name, getattr(self, name), least)
        for name in ("max_time", "timeout", "max_wait", "coarse_cost"):
            positive_number(name, getattr(self, name))
        for name in ("duplicates", "force_draws", "asynchronous"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, but got {getattr(self, name)!r}.")
        if self.draws > MOST_DRAWS:
            raise InputError(
                f"draws is {self.draws:,}, but the limit is {MOST_DRAWS:,}. A few hundred are usually enough."
            )
        if self.max_runs and self.draws >= self.max_runs:
            raise InputError(
                f"max_runs is {self.max_runs}, which must pay for the fit and at least one run for each of the "
                f"{self.draws} draws. Raise it, or ask for fewer draws."
            )
        if self.backend not in BACKENDS:
            raise InputError(f"Unknown backend {self.backend!r}. {suggestion(str(self.backend), BACKENDS)}")
        if self.address is None:
            return
        if self.backend != "ray":
            raise InputError(f"An address needs the backend 'ray', but the backend is {self.backend!r}.")
        if not isinstance(self.address, str) or "://" in self.address:
            raise InputError(
                f"address must be the Ray head's host:port or 'auto', but got {self.address!r}. Start the run "
                "on a node of the cluster, directly or through `ray job submit`."
            )

    def fit_budget(self) -> tuple[float, float]:
        """The runs and the seconds that are left to the fit once the draws have their share."""
        runs, seconds = self.max_runs or math.inf, self.max_time or math.inf
        if not self.draws:
            return runs, seconds
        reserved = min(_RUNS_A_DRAW * self.draws, max(_DRAWS_SHARE * runs, self.draws))
        return runs - (math.floor(reserved) if self.max_runs else 0), (1 - _DRAWS_SHARE) * seconds


def raised(budget: tuple[float, float], whole: tuple[float, float]) -> tuple[float, float] | None:
    """The fit's next budget, if it is still too bad for draws: half way to the whole. None once it has all.

    Where the whole has no limit, draws were added later, and nothing was kept back from the fit.
    """
    runs, seconds = (
        own if most == math.inf else (own + most) // 2 if own + 2 < 0.9 * most else max(own, most)
        for own, most in zip(budget, whole, strict=True)
    )
    return None if (runs, seconds) == tuple(budget) else (runs, seconds)


OPTION_NAMES = [option.name for option in fields(Options)]
