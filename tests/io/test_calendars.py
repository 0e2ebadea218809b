"""Times as other programs write them, and the calendars that forecasts follow.

The right times are pandas' own, or those that the text was written from.
"""

import numpy as np
import pandas as pd
import pytest

from lit_mssm.data.clock import time_labels
from lit_mssm.data.conforming import conform, layout_of
from lit_mssm.errors import InputError
from lit_mssm.io.containers import as_series, as_series_like_fit
from lit_mssm.io.options import ReadOptions

dates = pd.date_range
DAYS, HOURS = dates("2023-12-20", periods=60), dates("2023-01-30", periods=96, freq="h")
MONTHS, WEEKS = (
    dates("2019-01", periods=30, freq="MS"),
    dates("2020-01-06", "2021-12-27", freq="W-MON"),
)
QUARTERS = dates("2015-01", periods=14, freq="QS")
BERLIN = dates("2024-03-30 22:00", periods=8, freq="h", tz="Europe/Berlin")
either_way = pytest.mark.parametrize("step", [None, "recorded"])


def panel(times, name="date"):
    one = pd.DataFrame(times if isinstance(times, dict) else {name: np.asarray(times)})
    return pd.concat([one.assign(id=id, y=np.arange(len(one)) + 0.5) for id in "ab"])


def of_frame(frame, **options):
    return as_series(frame.reset_index(drop=True), options=ReadOptions(**options))


def assert_times(series, expected, row=0):
    assert series.values[row, :, 0].tolist() == [n + 0.5 for n in range(len(expected))]
    labels = time_labels(series, row, np.arange(len(expected)))
    assert [pd.Timestamp(label) for label in labels] == list(expected)


@either_way
@pytest.mark.parametrize(
    "times, form",
    [
        *((DAYS, form) for form in ["%a %d/%m/%Y", "%A, %B %d, %Y", "%m/%d/%Y %a", "%d%b%Y"]),
        *((DAYS, form) for form in ["%d-%b-%y", "%Y %b %d", "%Y年%m月%d日", "%Y-%j", "%Y%j"]),
        *((DAYS, form) for form in ["%d%m%Y", "%m%d%Y", "%G-W%V-%u", "%dth of %B %Y"]),
        *((HOURS, form) for form in ["%H:%M %d/%m/%Y", "%I:%M %p %b %d, %Y", "%m/%d/%Y %I%p"]),
        *((HOURS, form) for form in ["%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%S"]),
        *((HOURS, form) for form in ["%d%b%Y:%H:%M:%S", "%d.%m.%Y %H.%M", "%Y:%m:%d %H:%M:%S"]),
        *(
            (HOURS, form)
            for form in [
                "%a %b %d %H:%M:%S %Y",
                "%Y-%m-%d %Hh%M",
                "%d/%m/%Y %H%M",
                "%H:%M-%d/%m/%Y",
                "%d%b%y:%H:%M",
            ]
        ),
        (HOURS, "%Y-%m-%d %H:%M CST"),
        *(
            (MONTHS, form)
            for form in ["%Y %b", "%B %Y", "%Y.%m", "%Ym%m", "%m/%Y", "%m%Y", "%y-%b"]
        ),
        *((WEEKS, form) for form in ["%G%V", "%G W%V", "%G-%V", "Week %V, %G", "%G.%V"]),
        (dates("1965-01", periods=120, freq="MS"), "%b-%y"),
        (dates("1995-01-13", periods=120, freq="30D"), "%m/%d/%y"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_one_format_serves_a_column(read, times, form, step):
    assert_times(read(panel(times.strftime(form)).to_csv(index=False), step=step), times)


@pytest.mark.parametrize(
    "form",
    [
        "{y}{q}",
        "{y}.{q}",
        "{y}q{q}",
        "Q{q}-{s}",
        "{q}Q{s}",
        "{y} Q{q}",
        "{y}-{q}",
        "{y}:{q}",
        "{y}_Qtr{q}",
    ],
)
def test_quarters(read, form):
    cells = [form.format(y=day.year, s=day.year % 100, q=day.quarter) for day in QUARTERS]
    assert_times(read(panel(cells, "time").to_csv(index=False)), QUARTERS)


@pytest.mark.parametrize(
    "numbers",
    [np.arange(201_990, 202_110), np.arange(20_141, 20_175), 2015 + np.arange(30) / 4]
    + [1_800_000_000 + 3600 * np.arange(50), np.arange(0, 2400, 100), np.arange(2000, 2010)],
)
def test_other_numbers_stay_numbers(numbers):
    assert time_labels(of_frame(panel(numbers, "time")), 0, np.arange(2)) == list(numbers[:2])


def test_a_weekday_settles_the_order_and_must_be_true(read):
    days = dates("2024-02-01", periods=9)
    assert_times(read(panel(days.strftime("%a %m/%d/%Y")).to_csv(index=False)), days)
    with pytest.raises(InputError, match="row 2 has 'Fri 1 Feb 2024'"):
        read("date,y\nFri 1 Feb 2024,1\n")


def test_days_without_a_year_are_no_years(read):
    with pytest.raises(InputError, match="'Jan-01'.*has no year"):
        read(panel(dates("2024", periods=50).strftime("%b-%d")).to_csv(index=False))


@pytest.mark.parametrize("form", ["{day} {hour:02}:00", "{packed}{hour:02}"])
def test_hour_24(read, form):
    cells = [
        form.format(day=f"2023-07-0{day}", packed=f"2023070{day}", hour=hour)
        for day in (1, 2)
        for hour in range(1, 25)
    ]
    assert_times(
        read(panel(cells).to_csv(index=False)), dates("2023-07-01 01:00", periods=48, freq="h")
    )


def test_a_date_beside_hours_and_minutes():
    times = dates("2024-01-01 22:00", periods=20, freq="15min")
    day = {"date": times.strftime("%Y-%m-%d")}
    for clock in (
        {"time": 100 * times.hour + times.minute},
        {"hour": times.hour, "minute": times.minute},
    ):
        assert_times(of_frame(panel(day | clock)), times)


@pytest.mark.parametrize(
    "form",
    [
        "%a %b %d %Y %H:%M:%S GMT%z (Central European Time)",
        "%Y-%m-%d %H:%M UTC%z",
        "%a %b %d %H:%M:%S %Z %Y",
    ]
    + ["%d/%b/%Y:%H:%M:%S %z", "%Y-%m-%dT%H:%M:%S.%f%z", "%Y-%m-%d %H:%M:%S %z %Z"],
)
def test_offsets_across_summer_time(read, form):
    assert_times(read(panel(BERLIN.strftime(form)).to_csv(index=False)), BERLIN)


def test_a_column_has_a_zone_in_all_cells_or_none(read):
    with pytest.raises(InputError, match="row 3 .*time zone is not known"):
        read("time,y\n2024-01-01 08:00+01:00,1\n2024-01-01 09:00,2\n")


@either_way
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "start, pace, zone",
    [("2023-10-28", "h", "Europe/Berlin"), ("2023-11-04 22:00", "15min", "America/New_York")],
)
def test_the_autumn_hour_needs_a_zone(start, pace, zone, order, step):
    times = dates(start, periods=48, freq=pace, tz=zone)
    frame = panel(times.tz_localize(None))[::order]
    with pytest.raises(InputError, match=f"twice.*summer time.*--data.time_zone {zone}"):
        of_frame(frame, step=step)
    assert_times(of_frame(frame, step=step, time_zone=zone), times)


def test_a_wrong_zone_is_named():
    frame = panel(dates("2024-03-31", periods=5, freq="h"))
    with pytest.raises(InputError, match="Berlin skipped"):
        of_frame(frame, time_zone="Europe/Berlin")
    with pytest.raises(InputError, match="Berlin/Europe is not a zone"):
        of_frame(frame, time_zone="Berlin/Europe")


@pytest.mark.parametrize("order", [1, -1])
def test_clock_times_pass_midnight(order):
    night = ["21:00", "22:00", "11:00 PM", "00:00", "02:00", "06:00"]
    frame = pd.concat([panel(night, "time"), panel(night, "time")[3:6].assign(id="late")])
    series = of_frame(frame[::order], step="recorded")
    hours = dict(zip(series.ids, series.times / 3600, strict=True))
    assert hours["a"].tolist() == [21, 22, 23, 24, 26, 30] and hours["late"][0] == 24
    with pytest.raises(InputError, match="which come after midnight"):
        of_frame(frame.sample(frac=1, random_state=0), step="recorded")


def test_the_hours_of_one_day_may_come_in_any_order():
    frame = panel([f"{hour}:00" for hour in (6, 8, 12, 17, 22)], "time").sample(
        frac=1, random_state=0
    )
    assert (of_frame(frame, step="recorded").times[0] / 3600).tolist() == [6, 8, 12, 17, 22]


@pytest.mark.parametrize("form, system", [("%W", "monday"), ("%U", "sunday")])
def test_weeks_of_strftime(form, system):
    days = dates("2016-01-10", periods=160, freq="W-MON" if system == "monday" else "W-SUN")
    series = of_frame(panel({"year": days.year, "week": days.strftime(form).astype(int)}))
    assert_times(series, days)
    assert series.source.weeks == system


def test_weeks_from_the_first_of_january():
    frame = panel({"year": np.repeat([2021, 2022], 53), "week": np.tile(np.arange(1, 54), 2)})
    with pytest.raises(InputError, match="ISO.*1 January.*--data.step rows"):
        of_frame(frame)
    assert of_frame(frame, step="rows").values[0, :, 0].tolist() == list(frame.y[:106])
    assert of_frame(frame, step="recorded").times[0, 51:55].tolist() == [357, 364, 365, 372]


def test_counts_of_days_name_their_program():
    def counted(times, epoch):
        return panel((times - pd.Timestamp(epoch)).days)

    assert_times(of_frame(counted(DAYS, "1899-12-30")), DAYS)
    with pytest.raises(
        InputError, match="1963-12-19 in Excel, 2023-12-20 in SAS.*--data.day_numbers"
    ):
        of_frame(counted(DAYS, "1960"))
    fitted = of_frame(counted(DAYS, "1960"), day_numbers="sas")
    assert_times(
        as_series_like_fit(counted(DAYS, "1960"), None, ReadOptions(), layout_of(fitted)), DAYS
    )


@either_way
@pytest.mark.parametrize(
    "pace", ["MS", "ME", "BME", "BMS", "QE", "BQE", "YS", "WOM-3FRI", "B", "W-THU"]
)
def test_later_steps_follow_the_calendar(pace, step):
    times = dates("2019-01-01", periods=30, freq=pace)
    series = of_frame(panel(times[:24]), step=step)
    assert_times(series, times[:24])
    for own in series, conform(of_frame(panel(times[:24])[3:24], step=step), layout_of(series)):
        later = time_labels(own, 0, own.lengths[0] + np.arange(6))
        assert later == list(times[24:].strftime("%Y-%m-%d"))


@either_way
def test_each_series_keeps_its_own_day_of_the_month(step):
    days = {
        day: [pd.Timestamp("2021-02-01") + pd.DateOffset(months=n, day=day) for n in range(14)]
        for day in (1, 28, 30, 31)
    }
    frame = pd.concat([panel(own[:13])[:13].assign(id=day) for day, own in days.items()])
    series = of_frame(frame, step=step)
    assert time_labels(series, np.arange(4), np.full(4, 13)) == [
        f"2022-03-{day:02}" for day in days
    ]


def test_a_holiday_does_not_end_a_monthly_calendar():
    closes = (
        dates("2021", periods=12, freq="BME")
        .to_series()
        .replace(pd.Timestamp("2021-05-31"), pd.Timestamp("2021-05-28"))
    )
    series = of_frame(panel(closes), step=None)
    assert series.lengths[0] == 12 and time_labels(series, 0, np.array([12])) == ["2022-01-31"]
    assert of_frame(panel(closes), step="MS").lengths[0] == 12


@either_way
@pytest.mark.parametrize("pace", ["D", "B", "MS", "h"])
@pytest.mark.parametrize(
    "zone, as_text", [("Asia/Tokyo", False), ("America/New_York", False), ("Asia/Tokyo", True)]
)
def test_new_data_in_another_zone_are_the_same_instants(zone, as_text, pace, step):
    times = dates("2023-03-01", periods=300, freq=pace, tz=zone)

    def frame(times):
        return pd.DataFrame(
            {"time": times.astype(str) if as_text else times, "y": np.arange(len(times)) + 0.5}
        )

    fitted = of_frame(frame(times), step=step)
    for other in "UTC", "Australia/Sydney":
        new = as_series_like_fit(
            frame(times[7:].tz_convert(other)), None, ReadOptions(), layout_of(fitted)
        )
        assert new.lengths[0] == 293
        assert np.array_equal(new.times, fitted.times[:, 7:]) if step else new.grid.offsets[0] == 7


@either_way
@pytest.mark.parametrize(
    "times", [WEEKS.strftime("%G%V"), dates("2024", periods=40, freq="15min").strftime("%H%M")]
)
def test_new_data_are_unpacked_as_the_fits_were(times, step):
    frame = panel(times.astype(int), "time")
    fitted = of_frame(frame, step=step)
    new = as_series_like_fit(frame[:3], None, ReadOptions(), layout_of(fitted))
    assert (
        time_labels(new, 0, np.arange(3))
        == time_labels(fitted, 0, np.arange(3))
        != list(frame.time[:3])
    )


@pytest.mark.parametrize(
    "name, cells, unit", [("hour", range(20, 30), 1), ("time", range(2000, 3000, 100), 3600)]
)
def test_hours_as_numbers_pass_midnight(name, cells, unit):
    cells = [cell + half for cell in cells for half in ([0, 30] if name == "time" else [0])]
    series = of_frame(
        panel(np.array(cells) % (24 if name == "hour" else 2400), name), step="recorded"
    )
    assert series.times[0, [0, -1]].tolist() == [20 * unit, (29 + 0.5 * (name == "time")) * unit]


def test_times_of_day_in_a_header(read):
    series = read("id,23:00,23:30,00:00,02:00\na,1,2,3,4\nb,5,6,7,8\n", step="recorded")
    assert (series.times[0] / 3600).tolist() == [23, 23.5, 24, 26]


def test_a_clock_of_twelve_hours_needs_am_and_pm():
    with pytest.raises(InputError, match="AM and PM"):
        of_frame(panel(["10:00", "11:00", "12:00", "1:00", "2:00"], "time"))


def test_years_of_two_digits_beside_months():
    months = dates("1998-11", periods=30, freq="MS")
    assert_times(of_frame(panel({"year": months.year % 100, "month": months.month})), months)


@pytest.mark.parametrize("cells", [HOURS.strftime("%y%m%d%H"), MONTHS.strftime("%y%m")])
def test_an_unknown_packing_stops(cells):
    with pytest.raises(InputError, match="jump at each hundred.*--data.packed none"):
        of_frame(panel(cells.astype(int), "time"), step="recorded")
    assert of_frame(panel(cells.astype(int), "time"), step="recorded", packed="none").lengths[
        0
    ] == len(cells)
