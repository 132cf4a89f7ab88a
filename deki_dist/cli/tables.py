"""Tables for a terminal."""

import re
from collections.abc import Sequence

from deki_dist.cli.streams import as_shown


def table(headings: Sequence[str], rows: Sequence[Sequence[str]], total: int) -> str:
    cells = [[as_shown(printable(cell)) for cell in row] for row in (headings, *rows)]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = [
        "  ".join(["", name.ljust(first), *map(str.rjust, rest, widths)]).rstrip() for name, *rest in cells
    ]
    return "\n".join(lines + [f"  and {total - len(rows):,} more"] * (total > len(rows)))


def printable(text: str) -> str:
    """Without the control characters by which a file could steer the terminal."""
    return re.sub(r"[\x00-\x08\x0a-\x1f\x7f-\x9f]", "?", text)
