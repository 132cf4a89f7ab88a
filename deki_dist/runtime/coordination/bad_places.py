"""Telling the user of workers and hosts on which runs fail that succeed elsewhere."""

from deki_dist.findings import Finding, Gravity, Kind, listed
from deki_dist.runtime.scheduling.vetting import Vetting
from deki_dist.store.journal import Journal

_MOST_NAMED = 5
_REMEDY = "Check the disk space, the libraries and the licences there."


def recorded(journal: Journal) -> list[Finding]:
    """One for each cause. Those points were run elsewhere, so the result stands."""
    return _findings(journal.settings().get("bad_places", {}))


def _findings(causes: dict[str, str]) -> list[Finding]:
    names: dict[str, list[str]] = {}
    for name, cause in causes.items():
        names.setdefault(cause, []).append(name)
    return [
        Finding(
            Kind.BAD_WORKER,
            Gravity.NOTE,
            f"Runs kept failing on {listed(places, len(places))}, at points that worked elsewhere ({cause}).",
            _REMEDY,
        )
        for cause, places in list(names.items())[:_MOST_NAMED]
    ]


class BadPlaces:
    """The journal keeps their names and causes, so that the result of a resume has them too."""

    def __init__(self, vetting: Vetting, journal: Journal) -> None:
        self._vetting, self._journal = vetting, journal
        self._earlier = self._saved = journal.settings().get("bad_places", {})

    def update(self) -> None:
        causes = self._earlier | {place.name: place.cause for place in self._vetting.bad_places()}
        if causes != self._saved:
            self._saved = causes
            self._journal.add_settings(bad_places=causes)

    def findings(self) -> list[Finding]:
        return _findings(self._saved)

    def message(self) -> str | None:
        if not (places := self._vetting.bad_places(set_aside=True)):
            return None
        return (
            f"Set aside, and tried again later: {listed((place.name for place in places), len(places))}. "
            f"Runs fail there that work elsewhere ({places[0].cause})."
        )
