import datetime

import numpy as np
import pytest

from deki_dist import InputError
from deki_dist.files.dates import read_times

FORMS = ["%Y-%m-%d %H:%M", "%Y/%m/%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d/%m/%y %H:%M"]
FORMS += ["%d-%b-%Y %H:%M", "%a, %d %B %Y %H:%M", "%b %d, %Y %I:%M:%S %p", "%Y%m%dT%H%M%S", "%d%b%Y %H%M"]


@pytest.mark.parametrize("form", FORMS)
def test_what_strftime_writes_reads_back(form):
    minutes = np.random.default_rng(0).integers(0, 30_000_000, 200) * 60
    cells = [
        datetime.datetime.fromtimestamp(second, datetime.UTC).strftime(form) for second in minutes.tolist()
    ]
    assert read_times(cells, str, None).values.tolist() == minutes.tolist()


def test_offsets_the_hour_24_and_durations():
    times = read_times(["1970-01-01T01:00+01:00", "1970-01-01 24:00Z", "1970-01-01 00:00 -0230"], str, None)
    assert (times.kind, times.values.tolist()) == ("zoned", [0, 86400, 9000])
    assert read_times(["0:30", "36:00:01.5"], str, None).values.tolist() == [1800, 129601.5]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2024", "01/02/2024"], "1: .*day_first"),
        (["13/01/2024", "01/13/2024"], "1: .* is not a date"),
        (["2023-02-28", "2023-02-29"], "1: .* is not a date"),
        (["2024-01-01 00:00Z", "2024-01-01 01:00"], "1: .*time zone"),
        (["2024-01-01", "2024-01-01 25:00"], "1: .*no such time"),
        (["2024-01-01", "2024-01-01 06:00 CST"], "1: .* is not a date"),
    ],
)
def test_doubtful_dates_are_refused(cells, message):
    with pytest.raises(InputError, match=message):
        read_times(cells, str, None)
