"""Errors whose size depends on the value, in a way that the noise does not allow for."""

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from deki_dist.analysis.residuals import FALSE_ALARM, Residuals
from deki_dist.arrays import Array, Indices
from deki_dist.findings import Finding, Gravity, Kind, listed

#: Errors are uneven if, in one of these shares of a group at one end, they are this many times those of its other half.
_SHARES, _UNEVEN = (0.5, 0.2, 0.05), 2.5
#: The end needs this many readings, and values that differ from the other half's by this factor.
_FEWEST, _LARGER = 8, 1.5
#: Noise is rough, and a stretch of wrong readings is not. So the errors' bends must differ by this factor too.
_ROUGHER = 1.8
#: Errors below this share of an estimated sd are those of exact data.
_EXACT = 0.1
_EFFECT = "The noise does not allow for that, so the error bars are false, and real readings look wrong."


def uneven_errors(residuals: Residuals) -> Iterator[Finding]:
    """In logarithms, the lowest values are tested, and otherwise the highest."""
    groups, model, observed = (
        residuals.groups,
        residuals.model,
        residuals.problem.observations[residuals.rows],
    )
    # A reading is at an end only if it and the model both are, so that a dropout to zero is no high value.
    lesser, greater = np.sort(np.abs([observed, residuals.simulated]), axis=0)
    errors, labels = residuals.without.errors / residuals.sd, residuals.problem.groups.labels
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups)))
    members = [rows for rows in members if rows.size >= 2 * _FEWEST]
    bar = -NormalDist().inv_cdf(FALSE_ALARM / len(_SHARES) / max(len(members), 1))
    found: dict[str, list[tuple[float, str, float]]] = {"log": [], "absolute": [], "relative": []}
    for rows in members:
        first, kind = residuals.rows[rows[0]], "absolute"
        if model and (model.log[first] or np.isnan(model.relative[first])):
            kind = "log" if model.log[first] else "relative"
        sizes = greater if kind == "log" else lesser
        rows = rows[np.argsort(sizes[rows] * (1 if kind == "log" else -1), kind="stable")]
        # Errors that are within their sd may be as uneven as they like, unless that is their own average.
        least = _EXACT if kind != "relative" and residuals.estimated[rows].any() else 1.0
        if (ratio := _ratio(errors, sizes, rows, bar, least)) > _UNEVEN:
            found[kind].append(
                (ratio, labels[groups[rows[0]]], float(np.median(sizes[rows[: rows.size // 2]])))
            )
    for kind, own in found.items():
        if own:
            names, (ratio, _, low) = (
                [repr(label) for _, label, _ in sorted(own, reverse=True) if label],
                max(own),
            )
            whose = "The errors" + f" of {listed(names, len(names))}" * bool(names)
            sentence = f"{whose} grow with the value: at the highest values they are {ratio:,.0f} times "
            sentence += "those of the lower half."
            remedy = (
                "Use {relative_sd}."
                if kind == "absolute"
                else "Look for what the model lacks at high values."
            )
            if kind == "log":
                sentence = f"{whose}, in logarithms, are {ratio:,.0f} times as large at the lowest values as elsewhere."
                remedy = f"Give log a larger offset, such as {low:.1g}."
            yield Finding(Kind.UNEVEN_ERRORS, Gravity.DOUBT, f"{sentence} {_EFFECT}", remedy)


def _ratio(errors: Array, sizes: Array, rows: Indices, bar: float, least: float) -> float:
    """That of the errors of the leading rows to those of the other half, if Mann and Whitney's test passes `bar`."""
    ratio, other = 0.0, rows[-(rows.size // 2) :]
    for end in (rows[: max(int(share * rows.size), _FEWEST)] for share in _SHARES):
        ranks, both = (
            1 + np.argsort(np.argsort(np.abs(errors[np.append(other, end)])))[other.size :],
            end.size + other.size,
        )
        score = (ranks.mean() - (both + 1) / 2) / np.sqrt((both + 1) * other.size / (12 * end.size))
        low, high = np.sort([np.median(sizes[end]), np.median(sizes[other])])
        large, small = (float(np.median(np.abs(errors[part]))) for part in (end, other))
        is_smooth = _roughness(errors, end) < _ROUGHER * _roughness(errors, other)
        if score > bar and high > _LARGER * low and large > least and not is_smooth:
            ratio = max(ratio, large / max(small, 1e-300))
    return ratio


def _roughness(errors: Array, rows: Indices) -> float:
    """The median bend of the errors at those of these rows that lie between two others, or NaN if few do."""
    inner = rows[np.isin(rows - 1, rows) & np.isin(rows + 1, rows)]
    bends = np.abs(errors[inner - 1] - 2 * errors[inner] + errors[inner + 1])
    return float(np.median(bends)) if 2 * inner.size >= _FEWEST else np.nan
