"""An explanation's files: sensitivity.csv, worth.csv, maps.nc and report.html."""

import logging
from pathlib import Path

from deki_dist.report.explanation import Explanation
from deki_dist.report.result_files import write_csv
from deki_dist.report.result_netcdf import save_netcdf


def publish(found: Explanation, folder: Path) -> None:
    """A file that cannot be made must not cost the user the figures, unless the disk is the cause."""
    write_csv(folder / "sensitivity.csv", found.joined(found.sensitivity_columns))
    write_csv(folder / "worth.csv", found.joined(found.worth_columns))
    try:
        from deki_dist.report.page.explanation import write_page

        _write_maps(found, folder / "maps.nc")
        write_page(found, folder)
    except OSError:
        raise
    except Exception:
        logging.getLogger("deki_dist").exception("The tables are saved, but the report could not be made.")


def _write_maps(found: Explanation, path: Path) -> None:
    """A group for each field. One whose name is no identifier is field_N."""
    import xarray

    fields = [name for name, (entries, _) in found.grids.items() if entries is None]
    groups = {
        name if name.isidentifier() else f"field_{number}": found.sensitivity_map(name).assign_attrs(
            field=name
        )
        for number, name in enumerate(fields)
    }
    if groups and found.forecasts:
        save_netcdf(path, xarray.Dataset(), groups)
