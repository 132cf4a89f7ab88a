"""The minima that several starts found, as the summary and the report show them."""

from collections.abc import Sequence

import numpy as np

from deki_dist.problem.outcomes import Minimum

_MOST_MINIMA, _MOST_PARAMETERS = 10, 4


def minima_cells(minima: Sequence[Minimum], names: Sequence[str]) -> list[list[str]]:
    """The headings, and a row for each of the best minima, with the parameters in which they differ most."""
    if not minima:
        return []
    values = np.array([each.parameters for each in minima])
    differences = np.ptp(values, axis=0) / (np.abs(values).max(axis=0) + 1e-300)
    shown = sorted(np.argsort(-differences, kind="stable")[:_MOST_PARAMETERS].tolist())
    rows = [
        [
            f"{number}" if each.at_rest else f"{number} (unfinished)",
            f"{each.loss:.5g}",
            f"{each.starts}",
            *(f"{each.parameters[place]:.5g}" for place in shown),
        ]
        for number, each in enumerate(minima[:_MOST_MINIMA], 1)
    ]
    return [["minimum", "loss", "starts", *(names[place] for place in shown)], *rows]
