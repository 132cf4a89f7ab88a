"""The minima that several starts found, as the summary and the report show them."""

from collections.abc import Sequence

import numpy as np

from deki_dist.problem.outcomes import Minimum
from deki_dist.report.number_formats import RowFormat

_MOST_MINIMA, _MOST_PARAMETERS = 10, 4


def minima_cells(minima: Sequence[Minimum], names: Sequence[str]) -> list[list[str]]:
    """The headings, and a row for each of the best minima, with the parameters in which they differ most."""
    if not minima:
        return []
    values = np.array([each.parameters for each in minima])
    differences = np.ptp(values, axis=0) / (np.abs(values).max(axis=0) + 1e-300)
    shown = sorted(np.argsort(-differences, kind="stable")[:_MOST_PARAMETERS].tolist())
    best = minima[:_MOST_MINIMA]
    labels = [f"{number}" + " (unfinished)" * (not each.at_rest) for number, each in enumerate(best, 1)]
    losses, starts = _column([each.loss for each in best]), [f"{each.starts}" for each in best]
    columns = (_column([each.parameters[place] for each in best]) for place in shown)
    rows = map(list, zip(labels, losses, starts, *columns, strict=True))
    return [["minimum", "loss", "starts", *(names[place] for place in shown)], *rows]


def _column(values: Sequence[float]) -> list[str]:
    """Here the numbers to compare stand one above another."""
    return list(map(RowFormat.of(values[0], values[0], *values).number, values))
