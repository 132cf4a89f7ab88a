"""What a table states of its values: their units, whether they are means or totals, and their detection limits."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from deki_dist.arrays import Array
from deki_dist.files.exports import OTHER_STATISTIC
from deki_dist.files.table import Table
from deki_dist.headings import SIDES
from deki_dist.notes import Notes
from deki_dist.problem.names import Coded
from deki_dist.problem.observations.quantity import PLAIN, Quantity
from deki_dist.problem.observations.units import conversion
from deki_dist.times.axis import Times

_BELOW_A_LIMIT = re.compile(r"< ?(lod|loq|dl|mdl|rl|ql|ld|lq)|bdl", re.I)
_MAYBE_A_LIMIT = re.compile(
    r"[<>≤≥].*|n\.?d\.?|u|non-?detect.*|not detected|(below|above) .*(limit|detection).*", re.I
)


def sides_of(table: Table, keys: Sequence[str], notes: Notes) -> Array:
    """−1, 0 or +1 for each cell of these columns, from a sign before its number or among its row's remarks."""
    sides = np.column_stack([table.take_signs(key) for key in keys])
    if "remark" not in table:
        return sides.ravel()
    remarks = Coded.of(table.texts("remark"))
    signs = np.array([SIDES.get(text, -bool(_BELOW_A_LIMIT.fullmatch(text))) for text in remarks.labels])
    signs *= len(keys) == 1
    for text, sign in zip(remarks.labels, signs.tolist(), strict=True):
        if not sign and (_MAYBE_A_LIMIT.fullmatch(text[:100]) or _BELOW_A_LIMIT.fullmatch(text)):
            notes.doubt(
                f"{table.place(table.lines[remarks.index(text)])}: values with the remark {text[:40]!r} are fitted as "
                "measurements. If they are detection limits, write them as <0.05."
            )
            break
    return np.where(sides == 0, signs[remarks.codes][:, None], sides).ravel()


def quantities_of(
    table: Table,
    columns: Mapping[str, tuple[str, str]],
    times: Times,
    keys: Mapping[str, Quantity],
    notes: Notes,
) -> dict[str, Quantity]:
    """`columns` gives each site's column, and the site's name in the file. `keys` holds what the user has said."""
    found = {}
    for site, (key, name) in columns.items():
        stated, notes.site = dict(table.stated(key, name)), site
        unit = stated.pop("unit", "") or table.unit(key)
        said = keys.get(site, PLAIN)
        if (
            stated.get("stamp") and not said.period
        ):  # a logger's period is its usual step, whatever gaps it has
            steps, counts = np.unique(np.diff(np.unique(times.values)), return_counts=True)
            stated = (
                stated | {"period": f"{steps[counts.argmax()]} s"}
                if steps.size
                else {"aggregate": OTHER_STATISTIC}
            )
        if stated.get("aggregate") == OTHER_STATISTIC and not said.aggregate:
            notes.doubt(
                f"{table.path} holds maxima, minima or the like, or means of no known period, but each was compared "
                "with the model's value at its time. "
                'If that is meant, set aggregate = "instant". For means or totals, '
                "give aggregate and period."
            )
        if stated.get("aggregate") in (OTHER_STATISTIC, "instant"):
            stated = {}
        if unit or stated:
            found[site] = Quantity.of(unit or None, **stated)
    notes.site = ""
    return found


def sd_scales(table: Table, units: Sequence[str | None], notes: Notes) -> Array | None:
    """The factor from the unit in the heading of sd to each of `units`, if that is another and all are known."""
    own = table.unit("sd")
    if not own or own == "%" or set(units) <= {own, None}:
        return None
    changes = [conversion(own, unit or own) for unit in units]
    if None in changes:
        notes.doubt(f"{table.path}: sd is in {own}, which is not the values' unit, and was used as it is.")
        return None
    notes.tell(f"The column sd was converted from {own} to the unit of the values.")
    return np.array([change.scale for change in changes if change])
