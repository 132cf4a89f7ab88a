"""The exports of gauges and loggers, USGS RDB and Campbell TOA5, recast as ordinary tables with the same lines."""

import itertools
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from deki_dist.errors import InputError, suggestion
from deki_dist.files.sheets import Row, Sheet

#: The row below an RDB header gives each column's width and type.
_WIDTH = re.compile(r"\d*[sdn]", re.I)
#: A column of values is named by its series, its parameter and, for daily values, its statistic.
_SERIES = re.compile(r"\w+?_(\d{5})(?:_(\d{5}))?")
_DESCRIBED = re.compile(r"#\s+\d+\s+(\d{5})\s+(?:\d{5}\s+)?.*, ([^,(]+?)(?: \(.*)?\s*")
_USGS_UNITS = {
    "00060": "ft3/s",
    "00065": "ft",
    "00010": "degC",
    "00045": "in",
    "72019": "ft",
    "00095": "uS/cm",
}
_USGS_UNITS |= {"00300": "mg/L", "30208": "m3/s", "30207": "m", "00011": "degF", "72137": "ft3/s"}
_STATISTICS = {"00003": "mean", "00006": "total", "00011": "instant", "avg": "mean", "tot": "total"}
_STATISTICS |= {"smp": "instant", "": "instant"}
#: Stands for a maximum, a minimum or the like, which no `aggregate` describes.
OTHER_STATISTIC = "other"


def recast(
    path: Path, sheets: list[Sheet], headings: Mapping[str, str]
) -> tuple[Sheet, dict[str, str]] | None:
    """The table in such an export, and what is left of the user's `headings` for it. Any other file gives None."""
    for sheet in sheets:
        try:
            rows = (row for row in sheet.rows() if "".join(row[1]).strip() and not row[1][0].startswith("#"))
            top = [cells for _, cells in itertools.islice(rows, 4)] if sheet.separator in ",;\t" else []
        except InputError:
            continue
        if len(top) == 4 and top[0][0] == "TOA5" and len(top[1]) > 1:
            return _toa5(sheet, top), dict(headings)
        if len(top) > 1 and len(top[0]) == len(top[1]) > 1 and all(map(_WIDTH.fullmatch, top[1])):
            if {"site_no", "datetime"} <= set(top[0]) and headings.keys() <= {"site", "time", "value"}:
                return _water_data(path, sheet, headings.get("value")), {}
            return _without(sheet, top[1]), dict(headings)
    return None


def _without(sheet: Sheet, *left_out: list[str]) -> Sheet:
    def rows() -> Iterator[Row]:
        return (row for row in sheet.rows() if row[1] not in left_out)

    return Sheet(rows, separator=sheet.separator, title=sheet.title)


def _toa5(sheet: Sheet, top: list[list[str]]) -> Sheet:
    """Below the names come their units, and how each was processed. A record is stamped at its end."""
    station, names, units, processes = top
    kept = [place for place, name in enumerate(names) if name != "RECORD"]
    whole = _without(sheet, station, units, processes)

    def rows() -> Iterator[Row]:
        return ((line, [cells[p] for p in kept if p < len(cells)]) for line, cells in whole.rows())

    table = Sheet(rows, separator=sheet.separator, title=sheet.title)
    for name, unit, process in list(itertools.zip_longest(names, units, processes, fillvalue=""))[1:]:
        aggregate = _STATISTICS.get(process.strip().lower(), OTHER_STATISTIC)
        table.stated[name] = {"unit": unit.strip(), "aggregate": aggregate}
        table.stated[name] |= {"stamp": "end"} if aggregate in ("mean", "total") else {}
    table.has_whole_headings = True
    return table


def _water_data(path: Path, sheet: Sheet, wanted: str | None) -> Sheet:
    """A long table. Its sites are the gauges' numbers, followed by the parameter's code if a gauge has several."""
    blocks: list[tuple[int, list[str], list[Row]]] = []
    units = {}
    for line, cells in sheet.rows():
        if cells and (described := _DESCRIBED.fullmatch(cells[0][:300])):
            units[described[1]] = described[2]
        elif "site_no" in cells and "datetime" in cells:
            blocks.append((line, cells, []))
        elif (
            blocks
            and "".join(cells).strip()
            and not (cells[0].startswith("#") or all(map(_WIDTH.fullmatch, cells)))
        ):
            blocks[-1][2].append((line, cells))
    series = [name for _, header, _ in blocks for name in header if _SERIES.fullmatch(name)]
    chosen = [name for name in series if wanted is None or f"_{name}_".find(f"_{wanted}_") >= 0]
    if not chosen:
        hint = suggestion(wanted, series) if wanted else "Name it, as with columns = { value = ... }."
        raise InputError(
            f"{path}, line {blocks[0][0]}: there is no column of values {wanted or ''!r:.60}. {hint}"
        )
    is_one_each = all(sum(name in chosen for name in header) <= 1 for _, header, _ in blocks)
    long: list[Row] = [(blocks[0][0], ["site", "time", "tz_cd", "value", "remark"])]
    table = Sheet(lambda: iter(long), separator="\t")
    for _, header, rows in blocks:
        own = [name for name in header if name in chosen]
        codes = [_SERIES.findall(name)[0] for name in own]
        for name, (code, statistic) in zip(own, codes, strict=True):
            label = code if [other for other, _ in codes].count(code) == 1 else name
            stated = {"unit": _USGS_UNITS.get(code, units.get(code, ""))}
            stated["aggregate"] = _STATISTICS.get(statistic, OTHER_STATISTIC)
            stated |= {"period": "1 d"} if stated["aggregate"] in ("mean", "total") else {}
            for line, cells in rows:
                row = dict(zip(header, cells, strict=False))
                site = row.get("site_no", "") + f" {label}" * (not is_one_each)
                table.stated[site] = stated
                long.append(
                    (line, [site, row.get("datetime", ""), row.get("tz_cd", ""), *_reading(row, name)])
                )
    return table


def _reading(row: Mapping[str, str], name: str) -> tuple[str, str]:
    """A value and its remark. Words such as Ice and Eqp say why there is no value, and ZFl stands for no flow."""
    value, remarks = row.get(name, "").strip(), row.get(f"{name}_cd", "")
    value = "0" if value == "ZFl" else "" if re.fullmatch(r"[A-Za-z]+|\*+.*", value) else value
    return value, next((sign for sign in "<>" if sign in remarks), "")
