"""The `.par` and `.rei` files that the scripts of PEST users read."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from deki_dist.arrays import Array
from deki_dist.files.system.changing import publishing


@dataclass(frozen=True)
class ParFile:
    """Writes the estimate as PEST counts it, that is before scale and offset."""

    case: str
    names: Sequence[str]
    scale: Array
    offset: Array

    def __call__(self, folder: Path, parameters: Array, outputs: Array) -> None:
        rows = _rows([self.names], [parameters, self.scale, self.offset])
        _write(folder / f"{self.case}.par", "double point\n", rows)


@dataclass(frozen=True)
class ReiFile:
    """Writes the residual, measured less modelled, of each observation and prior information equation."""

    case: str
    names: Sequence[str]
    groups: Sequence[str]
    measured: Array
    weights: Array

    def __call__(self, folder: Path, parameters: Array, outputs: Array) -> None:
        # Readers take the first line with the word "name" in it for the header, so the title has none.
        titles = " ".join(f"{title:>24}" for title in ("Measured", "Modelled", "Residual", "Weight"))
        header = f" MODEL OUTPUTS AT THE BEST ESTIMATE:-\n\n\n {'Name':20} {'Group':20} {titles}\n"
        columns = [self.measured, outputs, self.measured - outputs, self.weights]
        _write(folder / f"{self.case}.rei", header, _rows([self.names, self.groups], columns))


def _rows(texts: list[Sequence[str]], numbers: list[Array]) -> Iterable[str]:
    layout = " {:20}" * len(texts) + " {!r:>24}" * len(numbers) + "\n"
    return map(layout.format, *texts, *(column.tolist() for column in numbers))


def _write(path: Path, header: str, rows: Iterable[str]) -> None:
    with publishing(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.write(header)
        file.writelines(rows)
