"""The flags that several commands share."""

from collections.abc import Callable
from typing import Annotated

from typer import Option

from deki_dist.runtime.settings import spelt_out

AcceptModelChange = Annotated[
    bool,
    Option(
        "--accept-model-change",
        help="The model's files changed since the earlier runs, but its outputs did not.",
    ),
]
RetryFailed = Annotated[
    bool, Option("--retry-failed", help="Make the runs again that failed in an earlier go.")
]


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a flag for each of its `**settings`."""
    return spelt_out(command, lambda kind, meaning: Annotated[kind, Option(help=meaning)])
