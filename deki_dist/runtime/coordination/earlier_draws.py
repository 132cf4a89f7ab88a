"""Going on with draws that a checkpoint or an older release holds."""

from collections.abc import Mapping
from typing import Any

from deki_dist.methods.coarse.rehearsing import Rehearsing
from deki_dist.methods.draws.choosing import Choosing
from deki_dist.methods.draws.format_2_chain import Format2Chain
from deki_dist.methods.draws.randomised_fits import RandomisedFits
from deki_dist.methods.draws.sampler import Harvest, Sampler, Tangent
from deki_dist.methods.draws.topping_up import ToppingUp
from deki_dist.runtime.coordination.stage import EARLIER_DRAWS, Kept, Stage
from deki_dist.store.origin import Origin
from deki_dist.store.records import ticket_of

#: A saved state is known by a field that only its sampler has. Format 2 had the last two.
_SAMPLERS: dict[str, type[Sampler[Any]]] = {
    "earlier": ToppingUp,
    "rehearsals": Rehearsing,
    "fits": Choosing,
    "walkers": Format2Chain,
    "shifts": RandomisedFits,
}


def sampler_of(saved: Mapping[str, Any]) -> Sampler[Any]:
    return next(kind for field, kind in _SAMPLERS.items() if field in saved["state"])()


def topping_up(origin: Origin, tangent: Tangent, count: int, runs: float, step: int) -> Stage:
    """The stage that brings an origin's finished draws up to `count`, within this many `runs`."""
    sampler, earlier, kept = ToppingUp(), None, {}
    if draws := origin.draws:
        ids = -1 - draws.numbers
        earlier = Harvest(
            ids=ids, points=draws.points, dropped=draws.dropped, trust=draws.trust, doubt=draws.doubt
        )
        for row, run_id in enumerate(ids.tolist()):
            kept[run_id] = Kept(ticket_of(EARLIER_DRAWS, row), 0.0, draws.outputs[row])
    return Stage(sampler, sampler.begun(tangent, count, runs, earlier), step, kept)
