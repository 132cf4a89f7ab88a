"""The colours and the size that all figures share. Each is a bitmap of fixed size, however large the problem."""

import base64
import contextlib
import io
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator

BLUE, GREY, RED, AMBER = "#1f6fb2", "#a9b0b8", "#c0392b", "#e69f00"
PALE_BLUE = "#9ecae9"
_STYLE: Any = {
    "text.parse_math": False,  # names are the user's text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
}
_WIDTH = 9
#: Gives a figure, or a part of one, that is so many inches high.
Blank = Callable[[float], Figure]


@contextlib.contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still show such names
        yield


def blank_figure(height: float) -> Figure:
    return Figure(figsize=(_WIDTH, height), layout="constrained")


class StyledFigure(Figure):
    """It keeps the style wherever it is drawn. pyplot does not know of it, so a notebook shows it only once."""

    def draw(self, renderer: Any) -> None:
        with styled():
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        return png(self, dpi=100)


def stacked(parts: Sequence[Callable[[Blank], object]]) -> Figure:
    """One figure for the user, with these parts from top to bottom. Each must ask once for its space."""
    figure, heights = StyledFigure(layout="constrained"), []
    grid = figure.add_gridspec(len(parts), 1)

    def blank(height: float) -> Any:
        heights.append(height)
        return figure.add_subfigure(grid[len(heights) - 1]) if len(parts) > 1 else figure

    for part in parts:
        part(blank)
    grid.set_height_ratios(heights)
    figure.set_size_inches(_WIDTH, sum(heights))
    return figure


def log_ticks(axis: Any, most: int = 9) -> None:
    """Label a logarithmic axis with round numbers in one notation. Matplotlib's own labels need its maths."""
    low, high = sorted(min(max(end, 1e-300), 1e300) for end in axis.get_view_interval())
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for steps in ((1, 2, 5), (1, 3), (1,)):
        ticks = [tick for power in powers for step in steps if low <= (tick := step * 10.0**power) <= high]
        if len(ticks) <= most:
            break
    plain = low > 1e-4 and high < 1e6
    axis.set_major_locator(FixedLocator(ticks[:: len(ticks) // (most + 1) + 1]))
    axis.set_major_formatter(lambda value, _: f"{value:g}" if plain else f"{value:.0e}")
    axis.set_minor_locator(NullLocator())


def shared_legend(figure: Figure) -> None:
    """One legend above all panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= zip(labels, handles, strict=True)
    figure.legend(list(entries.values()), list(entries), loc="outside upper center", ncols=6)


def png(figure: Figure, dpi: int = 130) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def inline(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()


def clipped(text: str, most: int = 30) -> str:
    text = " ".join(text.split())
    return text if len(text) <= most else text[: most - 1] + "…"
