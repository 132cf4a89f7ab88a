"""Two calibrations' fits, and whether their χ² and their losses measure the same thing."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from deki_dist.analysis.scores import Score, scores
from deki_dist.analysis.shared_outputs import SharedOutputs
from deki_dist.arrays import Array, Indices, Mask
from deki_dist.findings import counted
from deki_dist.problem.priors.constraints.constraints import CONSTRAINTS
from deki_dist.report.comparison.comparison import Figures, Table, numbers, texts
from deki_dist.report.contents import load_result
from deki_dist.report.result import Result
from deki_dist.report.wording import without_empty
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.observed import Observed
from deki_dist.store.snapshot import Snapshot

OTHER_DATA, OTHER_NOISE = "other data", "other noise"


@dataclass(frozen=True)
class Fit:
    """A stored calibration."""

    folder: Path
    result: Result
    snapshot: Snapshot
    fingerprint: Mapping[str, str]

    @classmethod
    def read(cls, folder: Path) -> "Fit":
        stored, result = CalibrationFolder(folder), load_result(folder)
        snapshot = stored.snapshot(stored.description())
        assert snapshot is not None
        with stored.journal() as journal:
            return cls(folder, result, snapshot, journal.settings()["problem"])

    @property
    def observed(self) -> Observed:
        return self.result.outlook.observed

    @property
    def has_plain_noise(self) -> bool:
        """Whether its χ² is the sum of each residual's square, as it is not with correlations or logarithms."""
        residuals = self.snapshot.residuals
        return bool(np.isclose(residuals @ residuals, self.result.misfit, rtol=1e-9, atol=0))


class Likeness:
    """Which of two calibrations' data, and of their noise, are the same."""

    def __init__(self, a: Fit, b: Fit, shared: SharedOutputs) -> None:
        self._a, self._b, self._shared = a, b, shared
        first, second = shared.first, shared.second
        self._same_value = _alike(a.observed.observations[first], b.observed.observations[second])
        self._other_side = self._same_value & _other_sides(a, b, first, second)
        self._same_value &= ~self._other_side
        self._same_sd = _alike(
            a.observed.measurement_sd(a.result.outputs)[first],
            b.observed.measurement_sd(b.result.outputs)[second],
        )

    def difference(self, in_a: Mask, in_b: Mask) -> str:
        """How these rows of A differ from these of B: `OTHER_DATA`, `OTHER_NOISE`, or "" if they do not."""
        both = in_a[self._shared.first] & in_b[self._shared.second]
        if not in_a.sum() == in_b.sum() == (both & self._same_value).sum():
            return OTHER_DATA
        return "" if self._same_sd[both].all() else OTHER_NOISE

    def why_not_misfits(self) -> str | None:
        a, b = self._a, self._b
        in_a, in_b = a.observed.fitted, b.observed.fitted
        both = in_a[self._shared.first] & in_b[self._shared.second]
        if (found := self.difference(in_a, in_b)) == OTHER_DATA:
            sided = int((both & self._other_side).sum())
            return (
                f"they were fitted to other data: A to {counted(int(in_a.sum()), 'value')} and B to {in_b.sum():,}, "
                f"with {(both & self._same_value).sum():,} in common"
            ) + f" and {sided:,} one-sided in only one, or on another side" * bool(sided)
        if found:
            return f"the noise's sd differs at {(both & ~self._same_sd).sum():,} of the {both.sum():,} fitted data"
        is_same_model = a.fingerprint["the noise"] == b.fingerprint["the noise"] and _same_levels(a, b)
        if not (is_same_model or (a.has_plain_noise and b.has_plain_noise)):
            return "the noise differs in more than its sd, as in its correlations"
        return None

    def why_not_losses(self) -> str | None:
        a, b = self._a, self._b
        if why := self.why_not_misfits():
            return why
        if a.fingerprint["the prior"] != b.fingerprint["the prior"]:
            ours, theirs = list(a.result.names), list(b.result.names)
            if ours != theirs and set(ours) == set(theirs):
                return "they list their parameters in another order, which hides whether their priors are the same"
            return "their priors or their parameters differ"
        if a.fingerprint.get(CONSTRAINTS) != b.fingerprint.get(CONSTRAINTS):
            return "their constraints differ, and those are part of the prior"
        return None


def _other_sides(a: Fit, b: Fit, first: Indices, second: Indices) -> Mask:
    """The data that are a limit in only one, or another limit. An older folder shows only the limits that are met."""
    if a.observed.inequality is not None and b.observed.inequality is not None:
        return np.asarray(a.observed.inequality[first] != b.observed.inequality[second])
    (off_a, waived_a), (off_b, waived_b) = _errors(a, first), _errors(b, second)
    return (off_a * off_b > 0) & (waived_a != waived_b)


def _errors(fit: Fit, rows: Indices) -> tuple[Array, Mask]:
    """The signs of the fitted rows' errors, and which of them cost nothing because the datum is only a limit."""
    observed = fit.observed
    signs = np.sign(
        np.where(observed.fitted, fit.result.outputs, 0) - np.where(observed.fitted, observed.observations, 0)
    )
    return signs[rows], fit.snapshot.residuals[rows] == 0


def _alike(first: Array, second: Array) -> Mask:
    return np.isclose(first, second, rtol=1e-9, atol=0, equal_nan=True)


def _same_levels(a: Fit, b: Fit) -> bool:
    """Of what was learnt about the noise."""
    ours, theirs = ((fit.result.scoring or {}).get("levels", {}) for fit in (a, b))
    return ours.keys() == theirs.keys() and all(
        np.shape(ours[key]) == np.shape(theirs[key])
        and _alike(np.asarray(ours[key], dtype=float), np.asarray(theirs[key], dtype=float)).all()
        for key in ours
    )


def totals_table(a: Fit, b: Fit, likeness: Likeness) -> Table:
    columns = {
        "name": texts(["fitted data", "χ²", "loss", "runs"]),
        **{
            side: np.array([result.fitted_observations, result.misfit, result.loss, result.runs], dtype=float)
            for side, result in (("a", a.result), ("b", b.result))
        },
        "comparable": np.array([True, not likeness.why_not_misfits(), not likeness.why_not_losses(), True]),
    }
    shown = {
        "in all": columns["name"],
        "A": numbers(columns["a"], ",.6g"),
        "B": numbers(columns["b"], ",.6g"),
        "remark": ["" if each else "not comparable" for each in columns["comparable"]],
    }
    return Table(key="totals", title="Totals", note="", columns=columns, cells=lambda _: without_empty(shown))


def groups_table(a: Fit, b: Fit, likeness: Likeness, use: str, figures: Figures = tuple) -> Table:
    """`use` is "fit" or "validate". The groups that A fits worst come first."""
    own_a, own_b = (
        {
            score.group: score
            for score in scores(fit.result.outlook, None, fit.snapshot.residuals)
            if score.use == use
        }
        for fit in (a, b)
    )
    groups = list(own_a | own_b)

    def rows_of(fit: Fit, group: str) -> Mask:
        observed = fit.observed
        chosen = observed.fitted if use == "fit" else observed.validate & np.isfinite(fit.result.outputs)
        return chosen & (observed.groups.codes == observed.groups.labels.index(group))

    def remark(group: str) -> str:
        if group not in own_a or group not in own_b:
            return "only in " + ("A" if group in own_a else "B")
        return likeness.difference(rows_of(a, group), rows_of(b, group))

    def column(own: Mapping[str, Score], key: str) -> Array:
        return np.array(
            [getattr(own[group], key) if group in own else np.nan for group in groups], dtype=float
        )

    unnamed = "others" if any(groups) else "all"
    columns = {"name": texts(group or unnamed for group in groups)}
    for key in ("count", "chi2", "rmse", "bias", "nse", *["in_range"] * (use != "fit")):
        columns |= {f"a_{key}": column(own_a, key), f"b_{key}": column(own_b, key)}
    columns["remark"] = texts(map(remark, groups))

    def cells(most: int) -> list[list[str]]:
        shown = {key: column[:most] for key, column in columns.items()}
        found = {"group": shown["name"]}
        forms = {"count": ("count", ",.0f"), "chi2": ("χ²", ".4g"), "rmse": ("RMSE", ".4g")}
        for key, (title, form) in (
            forms | ({} if use == "fit" else {"in_range": ("in range", ".0%")})
        ).items():
            found |= {f"{title} {side.upper()}": numbers(shown[f"{side}_{key}"], form) for side in "ab"}
        return without_empty(found | {"remark": shown["remark"]})

    notes = {
        OTHER_DATA: "With other data, no score is comparable.",
        OTHER_NOISE: "With other noise, the RMSE is comparable and χ² is not.",
    }
    note = [text for key, text in notes.items() if key in columns["remark"]]
    if use == "fit" and (
        sides := [f"{side}'s" for side, fit in (("A", a), ("B", b)) if not fit.has_plain_noise]
    ):
        note.append(
            f"A group's χ² takes each datum by itself, with its own sd. So {' and '.join(sides)} do not add up to the "
            "total, which allows for the rest of the noise's model, such as its correlations."
        )
    if use != "fit" and np.isfinite([columns["a_in_range"], columns["b_in_range"]]).any():
        note.insert(0, "In range is the share that lies within the 90% range of a new measurement.")
    key, title = ("fits", "Fit by group") if use == "fit" else ("held_out", "Held-out data")
    return Table(key=key, title=title, note=" ".join(note), columns=columns, cells=cells, figures=figures)
