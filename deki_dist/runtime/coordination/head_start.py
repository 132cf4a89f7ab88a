"""With many workers, the ranges' runs and the draws begin before the fit has ended, and share its steps.

They begin once the fit is as near to its minimum as each draw must be to its own. If the loss then falls by much more
than that, or the fit ends with more noise or another Jacobian than they assumed, they are dropped and begin again.
Nothing is reported of them until the fit has given way as usual, so it alone decides whether there are to be any.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from deki_dist.analysis.verdict import misfit_limit
from deki_dist.methods.draws.choosing import Choosing
from deki_dist.methods.draws.randomised_fits import CLOSE
from deki_dist.methods.draws.sampler import Tangent
from deki_dist.methods.method import Method
from deki_dist.methods.ranging.planning import Ranging
from deki_dist.runtime.coordination.stage import Query, Stage

#: They begin again if the loss has fallen by this many times the slack, or if the simulator's noise, or the
#: posterior's variance in any one direction, has changed by this factor. An average over directions would hide one that
#: was still on a plateau.
_MATERIAL = 2.0


@dataclass(frozen=True)
class Wish:
    """The draws that will be ordered, and the runs that the whole budget has left."""

    count: int
    runs: float


def slack(tangent: Tangent) -> float:
    """The loss above the least at which a point is `CLOSE` to the minimum."""
    return CLOSE**2 * max(tangent.freedom, 1) / 2


def is_good_enough(gain: float, misfit: float, observations: int, tangent: Callable[[], Tangent]) -> bool:
    """`gain` is what the fit may yet gain. The tangent is costly, and no problem has more freedom than data."""
    fits = misfit - 2 * gain <= misfit_limit(observations)
    return fits and gain <= CLOSE**2 * observations / 2 and gain <= slack(tangent())


@dataclass(kw_only=True)
class HeadStart:
    drawing: Stage
    ranging: Stage | None  # until the fit's verdict, which makes it the present stage
    loss: float  # the fit's, when they began
    runs: int = 0  # those of the draws

    @property
    def stages(self) -> list[Stage]:
        return [stage for stage in (self.ranging, self.drawing) if stage]

    @property
    def queries(self) -> list[Query]:
        return [query for stage in self.stages for query in stage.queries]

    def stands(self, loss: float, last: Tangent | None) -> bool:
        """Whether they still describe a fit of this loss, and its `last` tangent if it is ending."""
        first = self.drawing.state.tangent
        if abs(self.loss - loss) > _MATERIAL * slack(first):
            return False
        return last is None or (
            last.error <= _MATERIAL * first.error + CLOSE / 3
            and max(first.most_variance_over(last), last.most_variance_over(first)) <= _MATERIAL
        )

    def saved(self, *, with_outputs: bool) -> dict[str, Any]:
        return {
            "drawing": self.drawing.saved(with_outputs=with_outputs),
            "ranging": self.ranging and self.ranging.saved(with_outputs=with_outputs),
            "loss": self.loss,
            "runs": self.runs,
        }

    @classmethod
    def begun(
        cls, tangent: Tangent, wish: Wish, loss: float, ranging: Stage | None, step: int, taken: int
    ) -> "HeadStart":
        """`taken` queries of this step have their tickets already. The draws plan for the workers that those leave."""
        tangent = replace(tangent, width=max(tangent.width - taken, tangent.width // 2))
        state = Choosing().begun(tangent, wish.count, wish.runs)
        return cls(drawing=Stage(Choosing(), state, step, first=taken), ranging=ranging, loss=loss)

    @classmethod
    def restored(
        cls, saved: Mapping[str, Any], stage: Callable[[Method[Any], Mapping[str, Any]], Stage]
    ) -> "HeadStart":
        return cls(
            drawing=stage(Choosing(), saved["drawing"]),
            ranging=stage(Ranging(), saved["ranging"]) if saved["ranging"] else None,
            loss=saved["loss"],
            runs=saved["runs"],
        )
