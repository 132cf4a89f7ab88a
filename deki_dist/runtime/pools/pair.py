"""The real simulator and the coarse model as one recipe, so that every worker serves both."""

from deki_dist.arrays import Array
from deki_dist.problem.simulator import Forward, Resources, Simulator


class ForCoarse(list[Array]):
    """A chunk of parameters for the coarse model."""


class Pair(Simulator):
    """A worker holds the larger of their resources. Each run is given its own model's."""

    def __init__(self, real: Simulator, coarse: Simulator) -> None:
        self.real, self.coarse = real, coarse
        needs = real.resources, coarse.resources
        widest = max(needs, key=lambda each: each.total_cores)
        self.resources = Resources(
            cores=widest.cores,
            ranks=widest.ranks,
            gpus=max(each.gpus for each in needs),
            memory=max(each.memory or 0 for each in needs) or None,
        )

    def build(self) -> Forward:
        return self.real.build()


def parts_of(simulator: Simulator) -> list[Simulator]:
    """The real simulator, and then any coarse model."""
    return [simulator.real, simulator.coarse] if isinstance(simulator, Pair) else [simulator]
