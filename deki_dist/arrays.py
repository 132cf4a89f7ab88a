"""The array types that every package uses, and a hash of arrays."""

import hashlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


def digest(*parts: Array | Sequence[str] | str) -> str:
    """A short hash of arrays and texts, by which a resumed calibration notices that its problem has changed."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hasher.update(np.ascontiguousarray(part, dtype="<f8").tobytes())
        else:
            hasher.update((part if isinstance(part, str) else "\0".join(part)).encode(errors="replace"))
        hasher.update(b"\1")
    return hasher.hexdigest()[:16]
