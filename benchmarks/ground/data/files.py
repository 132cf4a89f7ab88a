"""A side of a mix as a file."""

from datetime import timedelta
from pathlib import Path
from typing import Any

from benchmarks.ground.data.columns import Draft
from benchmarks.ground.data.objects import dataset
from benchmarks.ground.data.units import USGS

_PROCESSES = {"instant": "Smp", "mean": "Avg", "total": "Tot"}


def write(draft: Draft, stem: Path) -> Path:
    suffix, writer = {
        "csv": (".csv", _csv),
        "xlsx": (".xlsx", _xlsx),
        "rdb": (".rdb", _rdb),
        "toa5": (".dat", _toa5),
        "netcdf": (".nc", _netcdf),
    }[draft.side.format]
    writer(draft, path := stem.with_suffix(suffix))
    return path


def _rows(draft: Draft) -> list[list[Any]]:
    columns = draft.columns()
    units = [[own.unit for own in columns]] * (draft.side.unit_in == "row")
    return [
        [own.heading for own in columns],
        *units,
        *map(list, zip(*(own.cells for own in columns), strict=True)),
    ]


def _text(cell: Any, decimal: str = ".") -> str:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return repr(cell).removesuffix(".0").replace(".", decimal) if isinstance(cell, float) else cell or ""


def _write_lines(path: Path, rows: list[list[str]], separator: str) -> None:
    path.write_text("".join(separator.join(row) + "\n" for row in rows), encoding="utf-8")


def _csv(draft: Draft, path: Path) -> None:
    separator = draft.side.separator
    decimal = draft.random.choice({",": ".", ";": ",,.", "\t": "..,"}[separator])
    _write_lines(path, [[_text(cell, decimal) for cell in row] for row in _rows(draft)], separator)


def _xlsx(draft: Draft, path: Path) -> None:
    import openpyxl

    book = openpyxl.Workbook()
    for row in _rows(draft):
        book.active.append(row)
    book.save(path)


def _rdb(draft: Draft, path: Path) -> None:
    """A block for each gauge, with daily means or with instants and their zones."""
    is_daily = draft.side.aggregate == "mean"
    code = next(code for code, unit in USGS.values() if unit == draft.side.units[0])
    zones = [["tz_cd", "6s", *draft.zones()]] if draft.side.zone_in == "column of offsets" else []
    times, rows = draft.times(), [["# U.S. Geological Survey"]]
    for place, site in enumerate(draft.sites):
        name = f"{69928 + place}_{code}" + "_00003" * is_daily
        values = [_text(value) or draft.random.choice(["Ice", "Eqp", ""]) for value in draft.values(place)]
        columns = [
            ["agency_cd", "5s", *["USGS"] * len(times)],
            ["site_no", "15s", *[site] * len(times)],
            ["datetime", "20d", *times],
            *zones,
            [name, "14n", *values],
            [f"{name}_cd", "10s", *["A"] * len(times)],
        ]
        rows += [[f"# Data provided for site {site}"], *map(list, zip(*columns, strict=True))]
    _write_lines(path, rows, "\t")


def _toa5(draft: Draft, path: Path) -> None:
    count = len(draft.sites)
    top = [
        ["TOA5", "Creek", "CR1000", "1234", "CR1000.Std.32", "CPU:creek.CR1", "5678", "Table1"],
        ["TIMESTAMP", "RECORD", *draft.sites],
        ["TS", "RN", *draft.units],
        ["", "", *[_PROCESSES[draft.side.aggregate]] * count],
    ]
    rows = [[f'"{cell}"' for cell in row] for row in top]
    for number, (time, *values) in enumerate(
        zip(draft.times(), *map(draft.values, range(count)), strict=True)
    ):
        rows.append([f'"{time}"', str(number), *(_text(value) or '"NAN"' for value in values)])
    _write_lines(path, rows, ",")


def _netcdf(draft: Draft, path: Path) -> None:
    data = dataset(draft)
    if isinstance(draft.side.gaps, int):
        del draft.keys["missing"]
        for name in data.data_vars.keys() - {"time_bnds"}:
            data[name].attrs["_FillValue"] = float(draft.side.gaps)
    data.to_netcdf(path, engine=draft.random.choice(["scipy", "scipy", "scipy", "h5netcdf"]))
