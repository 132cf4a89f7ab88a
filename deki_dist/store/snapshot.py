"""The estimate in the user's units, as the run folder keeps it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from deki_dist.arrays import Array
from deki_dist.problem.findings import Draws, LinearOutputs, Minimum
from deki_dist.store.forecasts import Outlook
from deki_dist.store.observed import Observed
from deki_dist.store.result import Result
from deki_dist.store.saving import field_values
from deki_dist.store.uncertainty import Uncertainty

_RECORDS = {"linear_outputs": LinearOutputs, "draws": Draws}


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """It is saved now and then, and with its uncertainty at the end. `Result` explains the fields."""

    parameters: Array
    outputs: Array
    residuals: Array  # (simulated - observed) / sd, or 0 where an observation does not count
    loss: float
    misfit: float
    fields: dict[str, Array]
    uncertainty: Uncertainty | None
    remarks: tuple[str, ...] = ()
    scoring: dict[str, Any] | None = None
    noise_sd: Array | None = None
    linear_outputs: LinearOutputs | None = None
    draws: Draws | None = None
    minima: tuple[Minimum, ...] = ()
    #: For each field, as `field_spreads` gives them: the draws' mean and sd, and a few examples.
    field_spreads: dict[str, dict[str, Array]] = field(default_factory=dict)

    def outlook(self, observed: Observed) -> Outlook:
        return Outlook(observed, self.outputs, self.draws, self.linear_outputs)

    def tree(self) -> dict[str, Any]:
        tree = field_values(self)
        tree |= {name: field_values(tree[name]) for name in _RECORDS if tree[name] is not None}
        tree["minima"] = tuple(map(field_values, self.minima))
        return tree | {"uncertainty": self.uncertainty and field_values(self.uncertainty) | {"names": None}}

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any], names: Sequence[str]) -> "Snapshot":
        records: dict[str, Any] = {
            name: kind(**tree[name]) for name, kind in _RECORDS.items() if tree.get(name)
        }
        records["minima"] = tuple(Minimum(**each) for each in tree.get("minima", ()))
        uncertainty = tree["uncertainty"] and Uncertainty(**tree["uncertainty"] | {"names": names})
        return cls(**{**tree, **records, "uncertainty": uncertainty})

    def result(self, observed: Observed, **course: Any) -> Result:
        """`course` has the fields that tell how the calibration went."""
        shared = {
            name: value
            for name, value in field_values(self).items()
            if name not in ("residuals", "fields", "field_spreads")
        }
        return Result(
            observed=observed.with_noise(self.scoring),
            fitted_observations=int(observed.fitted.sum()),
            **shared,
            **course,
        )
