"""What the user has said about where an output file keeps its series."""

from dataclasses import dataclass

from deki_dist.checks import whole_number
from deki_dist.errors import InputError
from deki_dist.models.readers.layouts import Unreadable


class NoSeries(Unreadable):
    """The file has no times, though it may hold the outputs in another way."""


@dataclass(frozen=True, kw_only=True)
class SeriesLayout:
    """`Output` explains each field."""

    column: int | str | None = None
    time: int | str | None = None
    site: int | str | None = None
    block: str | None = None
    site_name: str | None = None
    variable: str | None = None
    day_first: bool | None = None

    def check(self, file: object) -> None:
        for key, value in (("time", self.time), ("site", self.site)):
            if not isinstance(value, str):
                whole_number(f"{key} of the output {file} (counted from 1)", value, 1)
        if self.block is not None and (self.block.count("{site}") != 1 or self.block.strip() == "{site}"):
            raise InputError(
                f"block of the output {file} must be the line above each site's table, with {{site}} in the "
                f'place of its name, as "Node {{site}}", but is {self.block!r:.60}.'
            )

    @property
    def is_series(self) -> bool:
        """Whether something was given that only a series has."""
        return any(key is not None for key in (self.time, self.site, self.block, self.site_name))

    @property
    def has_one_site(self) -> bool:
        return self.site_name is not None and "{site}" not in self.site_name

    def renamed(self, site: str) -> str:
        """The observations' name for what the file calls `site`."""
        return site if self.site_name is None else self.site_name.replace("{site}", site)
