"""How a calibration is run: its budgets, its patience and where its workers are."""

from dataclasses import dataclass, fields

from deki_dist.checks import positive_number, whole_number
from deki_dist.errors import InputError, suggestion

BACKENDS = ("serial", "local", "ray")


@dataclass(frozen=True, kw_only=True)
class Options:
    """Everything that a resume may change. `solve` explains each."""

    max_runs: int | None = None
    max_steps: int | None = None
    max_time: float | None = None
    backend: str = "serial"
    address: str | None = None
    workers: int | None = None
    timeout: float | None = None
    retries: int = 1
    duplicates: bool = True
    keep_failures: int = 20
    max_wait: float = 3600.0

    def __post_init__(self) -> None:
        for name, least in {
            "max_runs": 1,
            "max_steps": 1,
            "workers": 1,
            "retries": 0,
            "keep_failures": 0,
        }.items():
            whole_number(name, getattr(self, name), least)
        for name in ("max_time", "timeout", "max_wait"):
            positive_number(name, getattr(self, name))
        if not isinstance(self.duplicates, bool):
            raise InputError(f"duplicates must be true or false, but got {self.duplicates!r}.")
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


OPTION_NAMES = [option.name for option in fields(Options)]
