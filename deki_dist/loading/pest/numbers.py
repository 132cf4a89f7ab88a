"""Numbers in control files and matrix files, which PEST reads as Fortran does."""

import re

from deki_dist.files.text import parse_number

# Without the point, 1-10 is more likely a range than a ten-billionth.
_BARE_EXPONENT = re.compile(r"\s*([+-]?(?:\d+\.\d*|\.\d+))([+-]\d{1,3})\s*", re.ASCII)


def fortran_number(word: str) -> float:
    """As `parse_number`, but any exponent may lack its letter: 1.0+1 is ten."""
    match = _BARE_EXPONENT.fullmatch(word)
    return parse_number(f"{match[1]}e{match[2]}" if match else word)
