"""The estimate in the user's units, as the run folder keeps it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from deki_dist.arrays import Array
from deki_dist.findings import Finding
from deki_dist.problem.outcomes import Draws, LinearOutputs, Minimum, Nearby, PriorOutputs
from deki_dist.store.packed import Packed
from deki_dist.store.records import Caller
from deki_dist.store.saving import field_values, record_of, tree_of
from deki_dist.store.uncertainty import Uncertainty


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
    phi: dict[str, float] | None = None
    found: tuple[Finding, ...] = ()
    caller: Caller = field(default_factory=Caller)
    scoring: dict[str, Any] | None = None
    noise_sd: Array | None = None
    linear_outputs: LinearOutputs | None = None
    prior_outputs: PriorOutputs | None = None
    nearby: Nearby | None = None
    draws: Draws | None = None
    minima: tuple[Minimum, ...] = ()
    #: For each field, as `field_spreads` gives them: the draws' mean and sd, and a few examples.
    field_spreads: dict[str, dict[str, Array]] = field(default_factory=dict)

    def tree(self) -> dict[str, Any]:
        tree = {name: tree_of(value) for name, value in field_values(self).items()}
        if self.draws:
            tree["draws"]["parameters"] = tree_of(Packed.of(self.draws.parameters))
        if self.uncertainty:
            tree["uncertainty"]["names"] = None
        return tree

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any], names: Sequence[str]) -> "Snapshot":
        records: dict[str, Any] = {"minima": tuple(Minimum(**each) for each in tree.get("minima", ()))}
        tree = dict(tree)
        older = map(Finding.of_older_release, tree.pop("remarks", ()))
        records["found"] = (*older, *(record_of(Finding, each) for each in tree.get("found", ())))
        records["caller"] = Caller(**tree.get("caller", {}))
        if linear := tree.get("linear_outputs"):
            records["linear_outputs"] = LinearOutputs(**linear)
        records["prior_outputs"] = record_of(PriorOutputs, tree.get("prior_outputs"))
        records["nearby"] = record_of(Nearby, tree.get("nearby"))
        if draws := tree.get("draws"):
            records["draws"] = Draws(**draws | {"parameters": Packed(**draws["parameters"]).columns()})
        if known := dict(tree["uncertainty"] or {}):
            # Format 1 has the samples whole.
            packed = (
                Packed.of(known.pop("samples")) if "samples" in known else Packed(**known["packed_samples"])
            )
            records["uncertainty"] = Uncertainty(**known | {"names": names, "packed_samples": packed})
        return cls(**{**tree, **records})
