"""Whether a control file gives the model its parameters with another SCALE or OFFSET than a calibration did."""

import contextlib
from pathlib import Path

from deki_dist.loading.pest.exports.result_files import ParFile
from deki_dist.problem.problem import Problem


def rescaled(problem: Problem, folder: Path) -> dict[str, str]:
    """What the model gets of each such parameter, now and before. The run folder's `.par` file has the earlier ones."""
    own = next((export for export in problem.exports if isinstance(export, ParFile)), None)
    if own is None or not (before := _scalings_in(folder)):
        return {}
    now = zip(own.names, zip(own.scale.tolist(), own.offset.tolist(), strict=True), strict=True)
    return {
        name: f"{_formula(name, *scaling)} in place of {_formula(name, *before[name])}"
        for name, scaling in now
        if before.get(name, scaling) != scaling
    }


def _scalings_in(folder: Path) -> dict[str, tuple[float, float]]:
    for file in sorted(folder.glob("*.par")):
        with contextlib.suppress(OSError, ValueError):
            rows = map(str.split, file.read_text(encoding="utf-8").splitlines()[1:])
            return {name: (float(scale), float(offset)) for name, _, scale, offset in rows}
    return {}


def _formula(name: str, scale: float, offset: float) -> str:
    shift = f" {'+' if offset > 0 else '−'} {abs(offset):.10g}" * (offset != 0)
    return f"{scale:.10g} × " * (scale != 1) + name + shift
