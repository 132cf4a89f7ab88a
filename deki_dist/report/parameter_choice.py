"""Which parameters a table or a picture shows. A field's cells are kept apart, so that they crowd out no other."""

from collections.abc import Mapping, Sequence

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.problem.names import Indexed

#: An array with no more entries than this, such as a rate for each month, counts as so many single parameters.
SMALL_ARRAY = 12


def field_cells(names: Sequence[str], fields: Mapping[str, Array]) -> Mask:
    """True for the parameters that are the cells of one of these fields."""
    grids = (Indexed(name, image.shape) for name, image in fields.items() if image.size > SMALL_ARRAY)
    by_first_cell = {grid[0]: grid for grid in grids}
    cells, place = np.zeros(len(names), dtype=bool), 0
    while by_first_cell and place < cells.size:
        grid = by_first_cell.pop(names[place], None)
        if grid and (end := place + len(grid)) <= cells.size and names[end - 1] == grid[-1]:
            cells[place:end], place = True, end
        else:
            place += 1
    return cells


def telling(among: Mask, score: Array, most: int, urgent: Mask | None = None) -> Indices:
    """All of a few, in their order. Of many: up to a third that are `urgent`, and then those that score highest."""
    if (rows := np.flatnonzero(among)).size <= most:
        return rows
    first = [] if urgent is None else rows[urgent[rows]][: most // 3].tolist()
    best = rows[np.argsort(-score[rows], kind="stable")[:most]].tolist()
    return np.array(list(dict.fromkeys(first + best))[:most])
