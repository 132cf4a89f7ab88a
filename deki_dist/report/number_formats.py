"""One notation and one precision for the numbers of a table's row, so that they can be compared by eye."""

import math
from dataclasses import dataclass

_FEWEST_DIGITS, _USUAL_DIGITS, _MOST_DIGITS = 4, 6, 15
#: A row that needs more digits than this on one side of the point, and not for its precision, gets exponents.
_LONGEST = 7
#: A range that is narrower than this share of its ends is one number and its round-off.
_ROUND_OFF = 1e-14


@dataclass(frozen=True)
class RowFormat:
    """`spec` is for `format`. What is not known is left empty."""

    spec: str

    @classmethod
    def of(cls, lower: float, upper: float, *others: float) -> "RowFormat":
        """It gives the width from `lower` to `upper` to a few percent, and has room for the `others`."""
        values = [float(value) for value in (lower, upper, *others) if math.isfinite(value)]
        if not (largest := max(map(abs, values), default=0.0)):
            return cls("z.0f")
        size = max((abs(float(end)) for end in (lower, upper) if math.isfinite(end)), default=0.0) or largest
        digits, width = _USUAL_DIGITS, float(upper) - float(lower)
        if _ROUND_OFF * size < width < math.inf:
            digits = min(max(math.ceil(math.log10(size / width)) + 2, _FEWEST_DIGITS), _MOST_DIGITS)
        else:
            size = float(f"{size:.{digits - 1}e}")  # 0.09999999 is shown as 0.1 is
        decimals = digits - 1 - _exponent(size)
        if min(values) > 0:  # they may be on a log scale, where the least is not as good as 0
            decimals = max(decimals, 1 - _exponent(min(values)))
        whole, longest = _exponent(largest) + 1, max(digits, _LONGEST)
        if max(whole, decimals) > longest or whole + decimals > longest + 3:
            return cls(f"z.{digits - 1}e")
        return cls(f"z.{max(decimals, 0)}f")

    def number(self, value: float) -> str:
        return "" if math.isnan(value) else format(value, self.spec)

    def range(self, lower: float, upper: float) -> str:
        ends = self.number(lower), self.number(upper)
        return " to ".join(ends) if all(ends) else ""


def number_text(value: float) -> str:
    """A number that has no other of its unit beside it."""
    return RowFormat.of(0, abs(value)).number(value)


def _exponent(size: float) -> int:
    return math.floor(math.log10(size))
