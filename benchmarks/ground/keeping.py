"""Measurements made in several processes, and kept under a digest of the code that made them."""

import hashlib
import json
import logging
import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

CHECKOUT = Path(__file__).parents[2]

Record = dict[str, Any]


def _use_checkout(checkout: Path | None) -> None:
    """Import the product from there, and quietly, in a process that has not yet imported it."""
    logging.getLogger("deki_dist").setLevel(logging.ERROR)
    sys.path[:0] = [str(checkout)] if checkout else []


def _digest(source: Path, checkout: Path | None) -> str:
    files = [path for path in source.glob("*.py") if path.name not in ("__main__.py", "report.py")]
    product = sorted((checkout / "deki_dist").rglob("*.py")) if checkout else []
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files) + product)).hexdigest()[:12]


def kept(
    label: str,
    measure: Callable[[str], Record],
    names: list[str],
    checkout: Path | None,
    *,
    source: Path,
    out: Path,
    jobs: int,
) -> list[Record]:
    """A record for each case, which names it under "case". `source` is the folder that defines the cases."""
    os.environ["OMP_NUM_THREADS"] = "1"
    out.mkdir(parents=True, exist_ok=True)
    with (out / f"{label}-{_digest(source, checkout)}.jsonl").open("a+", encoding="utf-8") as file:
        file.seek(0)
        known = {(record := json.loads(line))["case"]: record for line in file}
        with ProcessPoolExecutor(
            jobs, multiprocessing.get_context("spawn"), _use_checkout, (checkout,)
        ) as pool:
            for new in pool.map(measure, [name for name in names if name not in known]):
                known[new["case"]] = new
                print(json.dumps(new), file=file, flush=True)
    return [known[name] for name in names]
