"""Progress on standard error: a bar on a terminal or in a notebook with ipywidgets, and plain lines anywhere else."""

import contextlib
import importlib.util
import logging
import time
from collections.abc import Callable, Iterator

from deki_dist.store.records import TABLE_JOBS, Status, duration

Watch = Callable[[Status], None]

logger = logging.getLogger("deki_dist")


def summary(status: Status) -> str:
    parts = [
        f"step {status.steps}",
        f"runs {status.runs}" + (f"/{status.max_runs}" if status.max_runs else ""),
    ]
    if status.coarse_runs:
        parts.append(f"coarse {status.coarse_runs}")
    if status.loss is not None and status.method not in TABLE_JOBS:
        parts.append(f"loss {status.loss:.6g}")
    if status.phi is not None:
        parts.append(f"Φ {status.phi:.6g}")
    if status.failures:
        parts.append(f"failed {sum(status.failures.values())}")
    if status.restarts:
        parts.append(f"restarts {status.restarts}")
    parts.append(f"elapsed {duration(status.wall_time)}")
    if status.time_left is not None:
        parts.append(f"left ≤ {duration(status.time_left)}")
    return "  ".join(parts)


@contextlib.contextmanager
def watching(*, show: bool) -> Iterator[Watch]:
    """Give a function to call with each status. What holds the run up is logged even if nothing is shown."""
    told: set[str] = set()
    with _display() if show else contextlib.nullcontext(lambda status: None) as display:

        def watch(status: Status) -> None:
            restart = (
                status.restarts and f"The coordinator was killed, and Ray made restart {status.restarts}."
            )
            for news in (restart, status.message):
                if news and news not in told:
                    told.add(news)
                    logger.warning("%s", news)
            for cause in status.failures:
                if show and cause not in told:
                    told.add(cause)
                    logger.warning("A run failed: %s", cause)
            with contextlib.suppress(OSError):  # the job goes on if its output's reader has gone
                display(status)

        yield watch


@contextlib.contextmanager
def _display() -> Iterator[Watch]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    console = Console(stderr=True)
    if importlib.util.find_spec("ipywidgets") if console.is_jupyter else console.is_terminal:
        columns = (BarColumn(bar_width=14), TextColumn("{task.description}", markup=False))
        with Progress(*columns, console=console, redirect_stdout=False) as bar:
            task = bar.add_task("starting", total=None)

            def draw(status: Status) -> None:
                left = 0.0 if status.state == "finished" else status.time_left
                total = None if left is None else status.wall_time + left
                bar.update(task, description=summary(status), total=total, completed=status.wall_time)

            yield draw
        return

    due, shown = 0.0, (0, 0)

    def write(status: Status) -> None:
        """A line when there is news, ever more seldom, so that the log of a long job stays short."""
        nonlocal due, shown
        news = (status.steps, status.runs) != shown
        if (news and time.monotonic() >= due) or status.stop_reason:
            due, shown = (
                time.monotonic() + min(max(1, status.wall_time / 10), 300),
                (status.steps, status.runs),
            )
            print(summary(status), file=console.file, flush=True)

    yield write
