"""The command line of a benchmark that has several parts, and keeps its measurements so that it can be interrupted."""

import argparse
from collections.abc import Callable, Mapping
from pathlib import Path

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the thread limit covers it)
from threadpoolctl import threadpool_limits

from benchmarks.peers.store import Store


def run_parts(name: str, description: str | None, parts: Mapping[str, Callable[[Store], str]]) -> None:
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=description)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; default: all")
    parser.add_argument("--out", type=Path, default=Path("runs", name), help=f"default: runs/{name}")
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in parts]:
        parser.error(f"there is no part {unknown[0]!r}")
    with threadpool_limits(1):
        for part in options.parts or parts:
            print(parts[part](Store(options.out)), end="\n\n", flush=True)
