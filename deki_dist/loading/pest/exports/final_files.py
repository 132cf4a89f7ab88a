"""What PEST++ users expect at the end: ensembles, the Jacobian, the posterior covariance and a record."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from deki_dist.arrays import Array
from deki_dist.files.system.changing import publishing, withdraw
from deki_dist.loading.pest.binary import write_binary
from deki_dist.loading.pest.exports.ensembles import write_ensembles
from deki_dist.loading.pest.exports.result_files import ReiFile
from deki_dist.loading.pest.prior import PestPrior
from deki_dist.loading.pest.problem import PestProblem
from deki_dist.loading.pest.regularisation import Regularisation
from deki_dist.methods.algebra import svd
from deki_dist.problem.outcomes import Conclusions, Sensitivity

#: A Jacobian of this many entries takes 400 MB.
_MOST_DERIVATIVES = 25_000_000
#: A covariance of this many parameters takes 100 MB as text.
_MOST_IN_COVARIANCE = 2000
_ROWS_AT_ONCE = 64


@dataclass(frozen=True)
class FinalFiles:
    """`observed` counts the outputs that are observations. Prior information follows them."""

    problem: PestProblem
    prior: PestPrior
    rei: ReiFile
    observed: int

    def __call__(self, folder: Path, found: Conclusions) -> None:
        case, problem, lines = folder / self.rei.case, self.problem, []
        factors, squares = np.ones(problem.fitted.size), np.zeros(problem.fitted.size)
        if isinstance(scoring := problem.scoring, Regularisation):
            factors[scoring.is_regul] = found.scoring["weight_factor"]
            replace(self.rei, weights=self.rei.weights * factors)(folder, found.parameters, found.outputs)
        squares[problem.fitted] = (problem.weighted(found.outputs) * factors[problem.fitted]) ** 2
        if isinstance(scoring, Regularisation):
            lines.append(
                f"The measurements' Φ is {squares[~scoring.is_regul].sum():.6g} for a PHIMLIM of "
                f"{scoring.target.phimlim:g}, at a regularisation weight factor of "
                f"{found.scoring['weight_factor']:.6g}."
            )
        lines += write_ensembles(case, problem, self.observed, found)
        for ending in ("jcb", "post.cov"):
            withdraw(Path(f"{case}.{ending}"))  # those of an earlier stop
        if (sensitivity := found.sensitivity) is not None:
            lines += self._write_matrices(case, sensitivity)
        with publishing(Path(f"{case}.rec")) as draft:
            draft.write_text("\n".join([*self._phi_table(squares), "", *lines, ""]), encoding="utf-8")
        for line in lines:
            logging.getLogger("deki_dist").info("%s", line)

    def replace_jacobian(self, folder: Path, sensitivity: Sensitivity) -> list[str]:
        """Write the Jacobian and the covariance again, and mend what any record says of them."""
        lines = self._write_matrices(case := folder / self.rei.case, sensitivity)
        if (record := Path(f"{case}.rec")).exists():
            outdated = (f"{case.name}.jcb ", f"{case.name}.post.cov ")
            kept = [
                line
                for line in record.read_text(encoding="utf-8").splitlines()
                if not line.startswith(outdated)
            ]
            with publishing(record) as draft:
                draft.write_text("\n".join([*kept, *lines, ""]), encoding="utf-8")
        return lines

    def _write_matrices(self, case: Path, sensitivity: Sensitivity) -> list[str]:
        return [
            self._write_jacobian(Path(f"{case}.jcb"), sensitivity),
            self._write_covariance(Path(f"{case}.post.cov"), sensitivity),
        ]

    def _phi_table(self, squares: Array) -> Iterator[str]:
        groups, fitted = self.problem.groups, self.problem.fitted
        sums, counts = (np.bincount(groups.codes, column, len(groups.labels)) for column in (squares, fitted))
        yield f"{'group':24} {'weighted':>9} {'phi':>14}"
        for at in np.argsort(-sums, kind="stable").tolist():
            if counts[at]:
                yield f"{groups.labels[at]:24} {counts[at]:9.0f} {sums[at]:14.8g}"
        yield f"{'total':24} {fitted.sum():9d} {sums.sum():14.8g}"

    def _names(self) -> list[str]:
        return [self.prior.names[at] for at in self.prior.adjustable.tolist()]

    def _write_jacobian(self, path: Path, sensitivity: Sensitivity) -> str:
        known, which = np.asarray(np.isfinite(sensitivity.slopes).all(axis=0)), "all outputs"
        if not known[self.problem.fitted].all():
            return f"{path.name} is not written, since the runs have not determined the Jacobian."
        if unknown := [self.rei.names[at] for at in np.flatnonzero(~known).tolist()]:
            which = f"all outputs but {len(unknown):,}, as {unknown[0]!r}, whose slopes the runs have not determined"
        if known.sum() * self.prior.size > _MOST_DERIVATIVES:
            known, which = (
                known & (self.problem.fitted | self.problem.forecast),
                "weighted outputs and forecasts",
            )
        if known.sum() * self.prior.size > _MOST_DERIVATIVES:
            known, which = known & self.problem.fitted, "weighted outputs"
        if known.sum() * self.prior.size > _MOST_DERIVATIVES:
            return f"{path.name} is not written, since it would have more than {_MOST_DERIVATIVES:,} entries."
        directions = self.prior.per_parameter(sensitivity.directions, sensitivity.point)
        slopes = sensitivity.slopes[:, known].T
        blocks = (
            slopes[first : first + _ROWS_AT_ONCE] @ directions
            for first in range(0, len(slopes), _ROWS_AT_ONCE)
        )
        names = [self.rei.names[at] for at in np.flatnonzero(known).tolist()]
        with publishing(path) as draft, draft.open("wb") as file:
            write_binary(file, names, self._names(), (row for block in blocks for row in block))
        explored = np.floor(1000 * sensitivity.explored) / 10
        return (
            f"{path.name} holds the estimated Jacobian of {which}. The runs explored {explored:g}% of the adjustable "
            "parameters' dimensions"
            + (", and it foretold the latest of them to within 10%." if explored < 100 else ".")
        )

    def _write_covariance(self, path: Path, sensitivity: Sensitivity) -> str:
        size = self.prior.size
        if size > _MOST_IN_COVARIANCE:
            return (
                f"{path.name} is not written, since over {_MOST_IN_COVARIANCE:,} parameters are adjustable."
            )
        if sensitivity.posterior is None:
            return f"{path.name} is not written, since the runs have not determined the Jacobian."
        turn, strengths, _ = svd(sensitivity.posterior)
        informed = turn.T @ sensitivity.directions
        root = np.eye(size) - informed.T * (1 - 1 / np.hypot(1, strengths)) @ informed
        root = self.prior.correlate(root) * self.prior.slopes(sensitivity.point)
        with publishing(path) as draft, draft.open("w", encoding="utf-8") as file:
            file.write(f"{size} {size} 1\n")
            np.savetxt(file, root.T @ root, fmt="%.16e")
            file.write("\n".join(["* row and column names", *self._names(), ""]))
        return f"{path.name} holds the linearised posterior covariance, in log10 for log parameters."
