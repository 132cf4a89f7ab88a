"""A problem in a few lines, for `repr` and for a notebook. It spells out only the names that it shows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import islice
from pathlib import Path

import numpy as np

from deki_dist.arrays import Array
from deki_dist.problem.by_name import ByName
from deki_dist.problem.priors.prior import Prior

_MOST_NAMED, _MOST_ROWS, _LONGEST_NAME = 4, 12, 30


@dataclass(frozen=True, kw_only=True)
class Outline:
    simulator: object
    prior: Prior
    uses: Mapping[str, int]  # how many outputs have each use
    sites: Sequence[str]  # none unless the observations are series
    groups: Sequence[str]
    coarse: object
    constraints: Sequence[str]
    source: Path | None

    def text(self) -> str:
        return "<Problem " + "; ".join(f"{label}: {fact}" for label, fact in self._facts().items()) + ">"

    def html(self) -> str:
        facts = "".join(f"<li>{label}: {escape(fact)}</li>" for label, fact in self._facts().items())
        columns, blocks = (
            (self.prior.to_user(np.zeros(self.prior.size)), *self.prior.bounds()),
            self._blocks(),
        )
        rows = [
            _row("td", [name, *(_extent(column[place]) for column in columns)])
            for name, place in islice(blocks, _MOST_ROWS)
        ]
        if (rest := next(blocks, None)) is not None:
            rows.append(_row("td", [f"and {len(self.prior.names) - rest[1].start:,} more", "", "", ""]))
        headings = _row("th", ["parameter", "prior's centre", "lower bound", "upper bound"])
        table = f"<table><thead>{headings}</thead><tbody>{''.join(rows)}</tbody></table>"
        return f"<div><h3>Problem</h3><ul>{facts}</ul>{table}</div>"

    def _facts(self) -> dict[str, str]:
        blocks = [name for name, _ in islice(self._blocks(), _MOST_NAMED + 1)]
        facts = {
            "parameters": _counted(len(self.prior.names), blocks),
            "constraints": _listed(self.constraints),
            "outputs": ", ".join(f"{count:,} {use}" for use, count in self.uses.items() if count),
            "sites": _listed(self.sites),
            "groups": "" if self.groups == self.sites else _listed(self.groups),
            "simulator": _name_of(self.simulator),
            "coarse model": "" if self.coarse is None else _name_of(self.coarse),
            "file": str(self.source or ""),
        }
        return {label: fact for label, fact in facts.items() if fact}

    def _blocks(self) -> Iterator[tuple[str, slice]]:
        """Each single parameter and each whole array, with its place."""
        names, place = self.prior.names, 0
        arrays = {run.start: (name, run, shape) for name, (run, shape) in self.prior.fields().items()}
        while place < len(names):
            name, run, shape = arrays.get(place, (names[place], slice(place, place + 1), ()))
            yield _short(name) + f" [{' × '.join(f'{length:,}' for length in shape)}]" * bool(shape), run
            place = run.stop


def _name_of(simulator: object) -> str:
    own = simulator.function if isinstance(simulator, ByName) else simulator
    return "none" if own is None else _short(str(getattr(own, "__name__", type(own).__name__)))


def _listed(names: Sequence[str]) -> str:
    return _counted(len(names), list(map(_short, names[: _MOST_NAMED + 1]))) if any(names) else ""


def _counted(count: int, first: list[str]) -> str:
    return f"{count:,} ({', '.join(first[:_MOST_NAMED])}{', …' * (len(first) > _MOST_NAMED)})"


def _short(name: str) -> str:
    name = " ".join(name.split()) or '""'
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def _extent(values: Array) -> str:
    """One number, or the least and the greatest. A bound that is infinite is none."""
    if np.isinf(values).all():
        return ""
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (values.min(), values.max())))


def _row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
