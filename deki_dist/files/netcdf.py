"""Opening a NetCDF file with its numbers as they are stored."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

from deki_dist.errors import InputError

_ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"\x89HDF": "h5netcdf"}


def is_netcdf(start: bytes) -> bool:
    return start[:4] in _ENGINES


@contextlib.contextmanager
def opened(file: io.BufferedReader) -> Iterator[Any]:
    """xarray's own decoding would drop the zone of the times, and ignore valid ranges and default fill values."""
    import xarray

    options: dict[str, Any] = dict.fromkeys(("decode_times", "decode_timedelta", "mask_and_scale"), False)
    try:
        engine = _ENGINES[file.peek(4)[:4]]
        with (
            warnings.catch_warnings(action="ignore"),
            xarray.open_dataset(file, engine=engine, **options) as data,
        ):
            yield data
    except InputError:
        raise
    except (OSError, ValueError, TypeError, IndexError, KeyError, ImportError, OverflowError) as error:
        raise InputError(f"it is cut off or cannot be read as NetCDF\n{error}") from None
