"""What the headings of columns mean, in files and in pandas objects alike."""

import re

#: The unit in brackets that may end a column's heading.
UNIT = re.compile(r"\s*[(\[（][^()\[\]（）]*[)\]）]$")
#: Headings by which a column of times, and one of sites, is known without being named.
TIME_HEADINGS = ("time", "date", "datetime", "date time", "date_time", "date/time", "timestamp")
SITE_HEADINGS = ("site", "station", "node", "well", "gauge", "sensor", "location")
#: The columns that give each value an interval of its own.
START_HEADINGS, END_HEADINGS = (
    (edge, *(f"{edge}{gap}{word}" for gap in " _" for word in words), *(f"{word}_{edge}" for word in words))
    for edge, words in [(edge, ("time", "date", "timestamp", "period")) for edge in ("start", "end")]
)
ZONE_HEADINGS = ("tz_cd", "tz", "timezone", "time zone", "time_zone")
UNIT_HEADINGS = ("unit", "units")
#: The remarks that make a reading one-sided, as `Problem.inequality` has them.
SIDES = {"<": -1, "<=": -1, "≤": -1, ">": 1, ">=": 1, "≥": 1}


def unit_in(heading: str) -> str:
    return unit[0].strip()[1:-1].strip() if (unit := UNIT.search(heading.strip()[-200:])) else ""


def bare(heading: str) -> str:
    """A heading in small letters, without its unit."""
    return UNIT.sub("", heading.strip()[:200]).casefold()
