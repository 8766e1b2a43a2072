import numpy as np
import pandas as pd
import pytest

from daskivm.model.encoding import CALENDAR, calendar_part
from daskivm.sources.cells.dates import spelled_seconds, typed_seconds

TIMES = pd.Series(pd.to_datetime(np.random.default_rng(0).integers(0, 2 * 10**9, 300), unit="s"))


@pytest.mark.parametrize(
    ("form", "order"),
    [
        ("%Y-%m-%d", 0),
        ("%Y/%m/%d %H:%M", 1),
        ("%Y-%m-%dT%H:%M:%S.250Z", 0),
        ("%Y-%m-%d %H:%M:%S+02:00", 0),
        ("%Y-%m", 0),
        ("%d.%m.%Y", 0),
        ("%d/%m/%y %H:%M:%S", 0),
        ("%m/%d/%Y %I:%M %p", 1),
        ("%d-%b-%y", 1),
        ("%B %d, %Y", 0),
        ("%a, %d %b %Y %H:%M:%S GMT", 0),
        ("%b %Y", 0),
    ],
)
def test_spellings_read_as_strptime_reads_them(form, order):
    text = TIMES.dt.strftime(form)
    assert np.array_equal(spelled_seconds(text)[order], typed_seconds(pd.to_datetime(text, format=form)))


def test_what_is_no_date():
    cells = [
        "",
        "2023-02-30",
        "31/31/2020",
        "may",
        "1.5",
        "2019-20",
        "A-12",
        "0123-04-05",
        "25:61",
        "2020-01-01 x",
    ]
    assert np.isnan(spelled_seconds(pd.Series(cells))).all()


def test_calendar_parts_are_pandas():
    times = TIMES - pd.Timedelta(days=10_000)
    for name, form in (("month", "%b"), ("weekday", "%a"), ("hour", "%H")):
        places = calendar_part(name, typed_seconds(times)).astype(int)
        assert [CALENDAR[name][k] for k in places] == list(times.dt.strftime(form))
