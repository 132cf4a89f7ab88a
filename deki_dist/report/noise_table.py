"""What a calibration has learnt of its noise, as tables. `learnt` is `Result.scoring`."""

from typing import Any

import numpy as np

from deki_dist.analysis.learnt import NO_EVIDENCE, Learnt, is_estimated
from deki_dist.arrays import Mask

_MOST_SHOWN = 40


def noise_rows(learnt: Learnt) -> list[dict[str, Any]]:
    """A record for each group. There are none if the problem states its noise in full."""
    return [dict(row) for row in (learnt or {}).get("groups", ())]


def discounted_column(learnt: Learnt) -> dict[str, Mask]:
    """A column for the table of observations, if the problem allows for outliers."""
    if not learnt or all(row["discounted"] is None for row in learnt["groups"]):
        return {}
    return {"discounted": np.isin(np.arange(learnt["noise_sd"].size), learnt["discounted"])}


def noise_cells(learnt: Learnt) -> list[list[str]]:
    """The headings and then the first groups, as texts, without the columns that say nothing."""
    rows = noise_rows(learnt)[:_MOST_SHOWN]
    keys = [key for key in (rows[0] if rows else ()) if any(row[key] is not None for row in rows)]
    cells = [[_text(row[key]) if key != "group" else row[key] or "all" for key in keys] for row in rows]
    return [[key.replace("_", " ") for key in keys], *cells] if rows else []


def noise_lines(learnt: Learnt) -> list[str]:
    """The table for a terminal, under a blank line and a title."""
    if not (cells := noise_cells(learnt)):
        return []
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    table = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    more = len(noise_rows(learnt)) - _MOST_SHOWN
    return [
        "",
        "Noise:",
        *table,
        *[f"  and {more:,} more"] * (more > 0),
        *[NO_EVIDENCE] * is_estimated(learnt),
    ]


def _text(value: Any) -> str:
    return "" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)
