"""The user's own first guess: names and values, in Python or in a table such as an earlier parameters.csv."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.checks import finite_array, vector
from deki_dist.errors import InputError, suggestion
from deki_dist.files.table import Table
from deki_dist.findings import listed
from deki_dist.problem.priors.constraints.constraints import Constraints, region_of, usual_start
from deki_dist.problem.priors.constraints.parser import quoted
from deki_dist.problem.priors.prior import Prior

#: A fixed parameter may be given, if it has its value to within this share.
_SAME = 1e-5


def read_start(path: Path) -> dict[str, float]:
    """The table has the columns name and either estimate or value. Any others are passed over."""
    if not path.is_file():
        raise InputError(f"The start {path} is no file. Give a table with the columns name and value.")
    refusals = []
    for heading in ("value", "estimate"):
        try:
            table = Table(path, "start", ("name", "value"), headings={"value": heading})
            table.require("value")
        except InputError as error:
            refusals.append(error)
            continue
        return dict(zip(table.names(), table.numbers("value")[0].tolist(), strict=True))
    raise refusals[0]


def start_values(prior: Prior, constraints: Constraints | None, given: Any, where: str) -> Array:
    """All parameters in the user's units. Those that are not named stay where a calibration starts by default."""
    usual, names = usual_start(prior, constraints), prior.names
    if not (isinstance(given, Mapping) or hasattr(given, "items")):
        values = vector(where, given, usual.size)
    else:
        exact: dict[str, Any] = {name: place for place, name in enumerate(names)}
        exact |= {name: place for name, (place, _) in prior.fields().items()}
        # parameters.csv puts an apostrophe before a name that a spreadsheet would run, and PEST ignores case.
        places = {name.lower(): place for name, place in exact.items()} | exact
        values = usual.copy()
        for name, value in given.items():
            spelt = next(
                (each for each in (name, str(name).removeprefix("'"), str(name).lower()) if each in places),
                None,
            )
            if spelt is None:
                raise InputError(
                    f"{where} names {name!r}, which is no parameter. {suggestion(str(name), exact)}"
                )
            numbers, place = finite_array(f"{name!r} in {where}", value), places[spelt]
            filled = vector(
                f"{name!r} in {where}", numbers.ravel() if numbers.ndim else numbers, values[place].size
            )
            values[place] = filled.reshape(values[place].shape)
    lower, upper = prior.bounds()
    fixed = np.equal(*(prior.to_user(np.full(prior.size, side)) for side in (-0.5, 0.5)))
    for wrong, complaint in (
        (
            fixed & ~np.isclose(values, usual, _SAME, 0),
            "but it is fixed at {usual:g}. Leave it out, or free it",
        ),
        (
            ~fixed & ((values < lower) | (values > upper)),
            "outside its bounds [{lower:g}, {upper:g}]. Move it inside",
        ),
    ):
        if wrong.any():
            at = int(np.argmax(wrong))
            facts = complaint.format(usual=usual[at], lower=lower[at], upper=upper[at])
            raise InputError(f"{where} puts {names[at]!r} at {values[at]:g}, {facts}.")
    if (region := region_of(constraints)) and (broken := region.inequalities.broken(values)).any():
        rules, row = region.inequalities, int(broken.argmax())
        places = rules.named_by([row]).tolist()
        raise InputError(
            f"{where} breaks the constraint {quoted(rules.texts[row])}, with "
            f"{listed((f'{names[at]} = {values[at]:.12g}' for at in places), len(places))}. "
            "Give values for these that keep to it."
        )
    return values
