import numpy as np
import pytest

from deki_dist.runtime.coordination.inversion import Inversion
from tests.methods.memory.harness import LAST_BITS, disturbed


@pytest.fixture(autouse=True)
def last_bits(monkeypatch):
    """With LAST_BITS set, the outputs in calibrations are disturbed as those in `drive` are."""
    tell = Inversion.tell

    def disturbing(self, outputs, rows=None, slots=None):
        points = self.stage.points(np.arange(len(outputs)) if rows is None else rows)
        return tell(self, disturbed(outputs, points), rows, slots)

    if LAST_BITS:
        monkeypatch.setattr(Inversion, "tell", disturbing)
