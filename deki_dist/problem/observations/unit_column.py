"""A long table whose column of units gives one site several."""

from collections.abc import Mapping, Sequence

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.notes import Notes
from deki_dist.problem.names import Coded
from deki_dist.problem.observations.quantity import PLAIN, Quantity
from deki_dist.problem.observations.units import SAME, conversion
from deki_dist.problem.observations.uses import USUAL_CODES


def in_one_unit(
    sites: Coded, units: Coded, keys: Mapping[str, Quantity], notes: Notes
) -> tuple[Array, Array, dict[str, Quantity]]:
    """Each row's scale and offset to its site's unit, and those units.

    A site with several takes the one that `keys` states, or else its commonest. A row with none is in that.
    """
    scale, offset, found = np.ones(len(sites)), np.zeros(len(sites)), {}
    for site, rows in sites.rows().items():
        codes, first, counts = np.unique(units.codes[rows], return_index=True, return_counts=True)
        own = [
            units.labels[code] for code in codes[np.lexsort((first, -counts))].tolist() if units.labels[code]
        ]
        if not own:
            continue
        chosen, notes.site = keys.get(site, PLAIN).unit, site
        target = chosen or own[0]
        found[site] = Quantity(unit=target)
        for unit in own:
            if (change := conversion(unit, target)) is None and len(own) > 1:
                who = f"The site {site!r}" if site else "The series"
                raise InputError(
                    f"{who} has values in {unit!r:.60} and in {target!r:.60}, "
                    "which cannot be converted. Give different quantities different sites, or mend the unit."
                )
            if change and change != SAME:
                mine = rows[units.codes[rows] == units.labels.index(unit)]
                scale[mine], offset[mine] = change
                remedy = (
                    f" So an sd that is not in their rows counts in {target}. To choose the unit, set unit."
                )
                notes.tell(
                    f"The readings in {unit} were converted to {target}." + remedy * (not chosen),
                    is_doubt=not chosen,
                )
    return scale, offset, found


def rescaled(values: Array, scale: Array, offset: Array, codes: Sequence[float]) -> Array:
    """A no-data code has no unit, and stays as it is, to be known later."""
    return np.where(np.isin(values, [*codes, *USUAL_CODES]), values, values * scale + offset)
