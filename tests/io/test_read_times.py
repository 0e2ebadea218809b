import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from lit_mssm.data.clock import time_labels
from lit_mssm.data.conforming import conform, layout_of
from lit_mssm.errors import InputError
from lit_mssm.io.containers import as_series
from lit_mssm.io.describe import describe


def table(times, header="time"):
    rows = [f"a,{time},{value}" for value, time in enumerate(times.split("|"), 1)]
    return "\n".join([f"id,{header},y", *rows])


@pytest.mark.parametrize(
    "header, times, step, following",
    [
        ("time", "0.1|0.2|0.4|0.5", "0.1", 0.6),
        ("time", "1700000000|1700000060|1700000180|1700000240", "60", 1700000300),
        ("time", "day 1|day 2|day 4|day 5", "1", 6),
        ("time", "10:00|10:15|10:45|11:00", "900", 40500),
        ("date", "2024-02-27|2024-02-28|2024-03-01|2024-03-02", "1 day", "2024-03-03"),
        ("date", "27.02.24|28.02.24|01.03.24|02.03.24", "1 day", "2024-03-03"),
        ("date", "2024-01-04|2024-01-05|2024-01-09|2024-01-10", "1 business day", "2024-01-11"),
        ("date", "2024-01-01|2024-01-08|2024-01-22|2024-01-29", "1 week", "2024-02-05"),
        ("date", "2023-11-15|2023-12-15|2024-02-15|2024-03-15", "1 month", "2024-04-15"),
        ("date", "2023-11-30|2023-12-31|2024-02-29|2024-03-31", "1 month", "2024-04-30"),
        ("month", "Nov-23|Dec-23|Feb-24|Mar-24", "1 month", "2024-04-01"),
        ("month", "202311|202312|202402|202403", "1 month", "2024-04-01"),
        ("period", "2023Q3|2023-Q4|Q2 2024|2024 Q3", "1 quarter", "2024-10-01"),
        ("date", "1600-01-01|1601-01-01|1603-01-01|1604-01-01", "1 year", "1605-01-01"),
        ("week", "2020-W52|2020-W53|2021-W02|2021-W03", "1 week", "2021-01-25"),
        ("YEAR,WEEK", "2014,52|2014,53|2015,2|2015,3", "1 week", "2015-01-25"),
        ("YEAR,WEEK", "2015,51|2015,52|2016,2|2016,3", "1 week", "2016-01-24"),
        ("YEAR,WEEK", "2015,52|2015,53|2016,2|2016,3", "1 week", "2016-01-25"),
        ("year,month", "2023,Nov|2023,Dec|2024,Feb|2024,Mar", "1 month", "2024-04-01"),
        ("year,month,day", "2023,2,27|2023,2,28|2023,3,2|2023,3,3", "1 day", "2023-03-04"),
        (
            "date,time",
            "2024-01-01,22:00|2024-01-01,11:00 PM|2024-01-02,1:00|2024-01-02,02:00:00",
            "1 hour",
            "2024-01-02T03:00:00",
        ),
        (
            "time",
            "2024-03-31T00:00+01:00|2024-03-31T01:00+01:00|"
            "2024-03-31T04:00+02:00|2024-03-31T05:00+02:00",
            "1 hour",
            "2024-03-31T06:00:00+02:00",
        ),
        (
            "time",
            "2024-03-29T00:00+01:00|2024-03-30T00:00+01:00|"
            "2024-04-01T00:00+02:00|2024-04-02T00:00+02:00",
            "1 day",
            "2024-04-03",
        ),
    ],
)
def test_a_skipped_time_is_a_gap(read, header, times, step, following):
    series = read(table(times, header))
    assert_array_equal(series.values.ravel(), [1, 2, nan, 3, 4])
    assert f"step {step}," in describe(series)
    assert time_labels(series, 0, np.array([5])) == [following]


def test_times_rounded_in_print(read):
    series = read(table("|".join(f"{step / 3:.3f}" for step in range(200))))
    assert series.values.ravel().tolist() == list(range(1, 201))


def test_series_out_of_phase_keep_their_own_dates(read):
    series = read("id,date,y\na,2024-01-01,1\na,2024-01-08,2\nb,2024-01-11,3\nb,2024-01-18,4\n")
    assert series.grid.offsets.tolist() == [0, 1]
    assert time_labels(series.take([1]), 0, np.array([0, 2])) == ["2024-01-11", "2024-01-25"]
    assert time_labels(series, np.array([0, 1]), np.array([1, 1])) == ["2024-01-08", "2024-01-18"]


@pytest.mark.parametrize(
    "times, step, expected",
    [
        ("0|1.1|1.9|2.2|4", 1, [1, 2, 3.5, nan, 5]),
        ("0|1.1|1.9|2.2|4", "rows", [1, 2, 3, 4, 5]),
        ("2024-01-02|2024-02-01|2024-02-20|2024-04-03", "monthly", [1, 2.5, nan, 4]),
        ("2024-01-01 09:00|2024-01-01 23:00|2024-01-03 07:30", "day", [1.5, nan, 3]),
        ("2024-01-01 08:55|2024-01-01 10:04|2024-01-01 11:50", "1h", [1, 2, nan, 3]),
    ],
)
def test_uneven_times_need_a_step(read, times, step, expected):
    with pytest.raises(InputError, match=r"not evenly spaced: series 'a' .*row \d.*--data.step"):
        read(table(times))
    assert_array_equal(read(table(times), step=step).values.ravel(), expected)


@pytest.mark.parametrize(
    "header, times, step, message",
    [
        (
            "date",
            "2024-01-01|2024-01-02|2024-01-03|9999-12-31",
            None,
            "row 5 has the time 9999-12-31",
        ),
        ("year", "2001|2002|2003|9998", None, "row 5 has the time 9998"),
        ("time", "1|2|3|7003", None, "a gap of 7,000 steps"),
        ("date", "2024-01-01|9999-12-31", "day", "limit of 1,000,000 steps"),
        ("date", "2024-01-01|2024-02-30", None, "row 3 has '2024-02-30'.*not a date"),
        ("date", "2024-01-01|2024-01-02|soon", None, "row 4 has 'soon'"),
        ("date", "13/01/2024|14/01/2024|01/15/2024", None, "row 4 .* order dmy"),
        ("year,week", "2019,52|2019,53", None, "row 3 .* no such week"),
        ("year,month", "2019,12|2019,13", None, "a month runs from 1 to 12"),
        ("date", "2024-01-01|2024-01-02", "2", "needs a unit"),
        ("time", "1|2", "fortnight", "not a time step"),
    ],
)
def test_bad_times_are_named(read, header, times, step, message):
    with pytest.raises(InputError, match=message):
        read(table(times, header), step=step)


def test_gaps_past_the_limit_are_refused_before_they_are_filled(read):
    rows = [f"{name},{time},1.5" for name in range(500) for time in (0, 900_000)]
    with pytest.raises(InputError, match="450,000,500 cells, gaps included"):
        read("\n".join(["id,time,y", *rows]), step=1)


@pytest.mark.parametrize(
    "times, steps",
    [
        ("0|2|5", [0, 2, 5]),
        ("0|2|4|6|7", [0, 2, 4, 6, 7]),
        ("10|30|60|150", [0, 2, 5, 14]),
        ("0|7|30|90|365", [0, 7, 30, 90, 365]),
        ("2024-01|2024-03|2024-06", [0, 2, 5]),
        ("2024-01-01|2024-01-15|2024-02-05", [0, 2, 5]),
        ("Baseline|Week 2|week 4|Week 10", [0, 1, 2, 5]),
        ("BL|M3|M6|M12", [0, 1, 2, 4]),
        ("baseline|6 months|1 year|2 years", [0, 1, 2, 4]),
        ("Day -1|Baseline|Day 1|Week 1", [0, 1, 2, 8]),
        ("Baseline|Visit 1|Visit 3", [0, 1, 3]),
    ],
)
def test_whole_times_and_visits_lie_on_their_common_divisor(read, times, steps):
    values = read(table(times)).values.ravel()
    assert np.flatnonzero(~np.isnan(values)).tolist() == steps


def test_a_column_of_visits_is_the_time_only_if_its_names_are_times(read):
    assert_array_equal(
        read(table("Week 3|Baseline|Week 1", "visit")).values.ravel(), [2, 3, nan, 1]
    )
    assert_array_equal(read(table("Screening|Week 1|End", "visit")).values.ravel(), [1, 2, 3])


@pytest.mark.parametrize(
    "times", ["Week 1|Screening|Week 2", "Week 1|Month 3|Week 2", "Baseline|End|Later"]
)
def test_other_visits_get_a_message_about_times(read, times):
    with pytest.raises(InputError, match="row 3 .*cannot be placed in time.*--data.ignore 'time'"):
        read(table(times))
    assert read(table(times), ignore=["time"]).values.ravel().tolist() == [1, 2, 3]


def test_a_divisor_that_leaves_almost_only_gaps_is_refused(read):
    with pytest.raises(InputError, match="not evenly spaced"):
        read(table("0|3601|9000|20011"))


@pytest.mark.parametrize("hour", ["00:00", "01:00", "09:30"])
@pytest.mark.parametrize("start", ["2024-02-01", "2024-09-01"])
@pytest.mark.parametrize(
    "pace, step", [("D", "1 day"), ("B", "1 business day"), ("7D", "1 week"), ("6h", "6 hours")]
)
def test_a_clock_that_moves_by_an_hour(read, hour, start, pace, step):
    local = pd.date_range(f"{start} {hour}", periods=300, freq=pace)
    zoned = local.tz_localize("Europe/Berlin", np.ones(300, bool), "shift_forward")
    times = zoned.tz_convert(None) + pd.Timedelta("1h")  # as a logger on winter time has them
    series = read(table("|".join(times.astype(str))))
    assert series.values.ravel().tolist() == list(range(1, 301))
    assert f"step {step}," in describe(series)
    assert "The clock moved by an hour" in describe(series)


@pytest.mark.parametrize(
    "start, pace, following",
    [
        ("2024-07-01", "h", "2024-07-02T16:00:00+02:00"),
        ("2024-03-30", "h", "2024-03-31T17:00:00+02:00"),
        ("2024-03-29 10:00", "h", "2024-03-31T03:00:00+02:00"),
        ("2024-02-20 09:00", "D", "2024-03-31T09:00:00+02:00"),
        ("2024-03-01", "D", "2024-04-10"),
    ],
)
def test_later_times_keep_their_zone(start, pace, following):
    times = pd.date_range(start, periods=40, freq=pace, tz="Europe/Berlin")
    series = as_series(pd.DataFrame({"time": times, "y": 0.5}))
    assert time_labels(series, 0, np.array([40])) == [following]


def test_new_data_in_another_zone_share_the_fits_clock(read):
    layout = layout_of(read(table("2024-07-01T10:00+02:00|2024-07-01T11:00+02:00")))
    series = conform(read(table("2024-07-01T06:30-03:30|2024-07-01T07:30-03:30")), layout)
    assert series.grid.offsets.tolist() == [2]
    assert time_labels(series, 0, np.array([2])) == ["2024-07-01T08:30:00-03:30"]
