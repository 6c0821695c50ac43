"""Spellings of times, their clocks, and the bins that they go into."""

import numpy as np
import pandas as pd
import pytest

from gpdpfa import io

pytestmark = pytest.mark.filterwarnings("ignore:.*is partial")


def series(times, **options):
    table = pd.DataFrame({"t": times, "n": np.resize([3, 1, 2], len(times))})
    return io.read_series(table, "t", "n", **options)


def starts(data):
    steps = data.steps.start_time if isinstance(data.steps, pd.PeriodIndex) else data.steps
    return steps.strftime("%Y-%m-%d %H").str.removesuffix(" 00").tolist()


@pytest.mark.parametrize(
    ("times", "options", "expected"),
    [
        (["2023 Q4", "2024 Q1"], {}, ["2023-10-01", "2024-01-01"]),
        (["Q4-2023", "Q1-2024"], {}, ["2023-10-01", "2024-01-01"]),
        (["2023M12", "2024M01"], {}, ["2023-12-01", "2024-01-01"]),
        (["12/2023", "1/2024"], {}, ["2023-12-01", "2024-01-01"]),
        (["2023年12月31日", "2024年1月1日"], {}, ["2023-12-31", "2024-01-01"]),
        (["2024-01-01/2024-01-07", "2024-01-08/2024-01-14"], {}, ["2024-01-01", "2024-01-08"]),
        (["2020-W53", "2021-W01"], {}, ["2020-12-28", "2021-01-04"]),
        (["2014-W53", "2015-W01"], {}, ["2014-12-28", "2015-01-04"]),
        (["2015-W51", "2015-W52", "2016-W01"], {}, ["2015-12-20", "2015-12-27", "2016-01-03"]),
        ([201952, 202001], {"time_format": "%G%V"}, ["2019-12-23", "2019-12-30"]),
        ([202311, 202312, 202401], {}, ["2023-11-01", "2023-12-01", "2024-01-01"]),
        (
            [2024013122, 2024013123, 2024020100],
            {},
            ["2024-01-31 22", "2024-01-31 23", "2024-02-01"],
        ),
        ([81109, 81110], {"time_format": "%y%m%d"}, ["2008-11-09", "2008-11-10"]),
        (["2008-09", "2009-10"], {"time_format": "%Y-%y"}, ["2008-01-01", "2009-01-01"]),
        (["2024-01-01 23:00", "2024-01-01 24:00"], {"every": "h"}, ["2024-01-01 23", "2024-01-02"]),
        (
            ["[31/Dec/2023:23:00:00 -0500]", "[01/Jan/2024:00:00:00 -0500]"],
            {"every": "h"},
            ["2023-12-31 23", "2024-01-01"],
        ),
        (
            ["Mon Jan 01 2024 20:00:00 GMT-0800 (PST)"],
            {"timezone": "UTC", "every": "h"},
            ["2024-01-02 04"],
        ),
        (["2024-01-01T20:00+05:30"], {"timezone": "Asia/Tokyo", "every": "h"}, ["2024-01-01 23"]),
        ([1704070800], {"timezone": "America/New_York", "every": "day"}, ["2023-12-31"]),
        (["2024-01-06", "2024-01-07"], {"every": "W-SAT"}, ["2023-12-31", "2024-01-07"]),
        (["2024-03-31", "2024-04-01"], {"every": "YE-MAR"}, ["2023-04-01", "2024-04-01"]),
        (
            ["Mon, 01 Jan 2024 23:30:00 -0800", "Tue, 02 Jan 2024 23:30:00 -0800"],
            {},
            ["2024-01-01", "2024-01-02"],
        ),
        ([20234, 20241], {"time_format": "%Y%q"}, ["2023-10-01", "2024-01-01"]),
        (["2024-01-05", "2024-01-08"], {"every": "B"}, ["2024-01-05", "2024-01-08"]),
    ],
)
def test_spellings(times, options, expected):
    assert starts(series(times, **options)) == expected


@pytest.mark.parametrize(
    "times",
    [
        [201951, 201952, 202001],
        [202401, 202402, 202403],
        ["081109", "081110"],
        [240131, 240201],
        [20233, 20234, 20241],
        [31012024, 1022024],
        [2024031, 2024032],
        ["2008-09", "2009-10", "2010-11"],
        ["2019/20", "2020/21"],
    ],
)
def test_numbers_that_may_be_dates_point_to_the_format(times):
    with pytest.raises(ValueError, match=r"line 1 .*time_format"):
        series(times)


@pytest.mark.parametrize(
    ("columns", "first"),
    [
        ({"Year": [2023, 2024], "Month": ["Dec", "January"]}, "2023-12-01"),
        ({"MMWR Week": [53, 1], "MMWR Year": [2020, 2021]}, "2020-12-28"),
        ({"yr": [2023, 2024], "quarter": ["Q4", "Q1"]}, "2023-10-01"),
        ({"year": 2024, "month": 2, "day": [28, 29]}, "2024-02-28"),
        ({"date": ["31/01/2024"] * 2, "hour": [22, 23]}, "2024-01-31 22"),
        (
            {"Day": pd.to_datetime(["2024-01-31"] * 2), "Time": ["10:00 PM", "11:00 PM"]},
            "2024-01-31 22",
        ),
    ],
)
def test_a_time_in_several_columns(columns, first):
    found = io.read_table(pd.DataFrame(columns | {"a": [4, 2]}), list(columns))
    assert (starts(found)[0], found.X.toarray().tolist()) == (first, [[4], [2]])


def test_columns_that_do_not_say_what_they_are_need_a_format():
    table = pd.DataFrame({"a": [2024, 2024], "b": [1, 2], "n": [4, 2]})
    with pytest.raises(ValueError, match="time_format"):
        io.read_table(table, ["a", "b"])
    assert starts(io.read_table(table, ["a", "b"], time_format="%Y %m")) == [
        "2024-01-01",
        "2024-02-01",
    ]


def test_one_zone_is_binned_by_its_own_clock_through_daylight_saving():
    hours = pd.date_range("2024-03-30", "2024-10-28 23:00", freq="h", tz="Europe/Oslo")
    for times in (hours, hours.astype(str)):
        days = io.read_events(pd.DataFrame({"t": times}), "t")
        assert (days.X.toarray()[[0, 1, -2, -1], 0].tolist(), days.coverage) == (
            [24, 23, 25, 24],
            None,
        )
        assert series(times).X.sum() == series(times, every="day").X.sum()


def test_several_zones_are_binned_in_utc_with_a_warning():
    with pytest.warns(UserWarning, match="several zones"):
        found = series(["2024-01-01T23:00-08:00", "2024-01-03T05:00+09:00"], every="day")
    assert starts(found) == ["2024-01-02"]


@pytest.mark.parametrize(
    ("frequency", "read"), [("14D", io.read_events), ("BME", io.read_events), ("B", io.read_table)]
)
def test_a_beat_leaves_no_empty_steps(frequency, read):
    table = pd.DataFrame({"t": pd.date_range("2024-01-05", periods=30, freq=frequency), "n": 1})
    found = read(table, "t")
    assert (found.X.toarray().ravel().tolist(), found.missing) == ([1] * 30, None)


def test_dated_folders(tmp_path):
    for name in ("2023/12/31/a.txt", "2024/01/02/b.txt"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text("harvest")
    assert starts(io.read_texts(tmp_path)) == ["2023-12-31", "2024-01-01", "2024-01-02"]
