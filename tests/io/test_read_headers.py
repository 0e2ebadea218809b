"""Times and measures in the names of columns, in one row or two."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from lit_mssm.data.clock import time_labels
from lit_mssm.data.conforming import layout_of
from lit_mssm.io.containers import as_series
from lit_mssm.io.options import ReadOptions
from lit_mssm.io.read import read_like_fit

BLOCK = np.random.default_rng(0).normal(50, 3, (3, 4, 2)).round(2)
IDS = ["AAA", "BBB", "CCC"]


def wide(names, values, corner="Place"):
    return pd.DataFrame(values, IDS, names).rename_axis(corner).to_csv()


@pytest.mark.parametrize("corner", ["Place", None, "id"])
@pytest.mark.parametrize(
    "names, times",
    [
        ("2020,2019,2018,2017", [2020, 2019, 2018, 2017]),
        ("2020,2015,2010,2000", [2020, 2015, 2010, 2000]),
        ("1990,2000,2005,2010", [1990, 2000, 2005, 2010]),
        ("2019,2020,2017,2018", [2019, 2020, 2017, 2018]),
        ("2020*,2019 (p),2018,2017", [2020, 2019, 2018, 2017]),
        ("2004 [YR2004],2002 [YR2002],2001 [YR2001],2000 [YR2000]", [2004, 2002, 2001, 2000]),
        ("2011/12,2010/11,2009/10,2008/09", [2011, 2010, 2009, 2008]),
        ("FY2020,FY2019,FY2018,FY2016", [2020, 2019, 2018, 2016]),
        ("48,24,12,0", [48, 24, 12, 0]),
        ("t0,t-1,t-2,t-3", [0, -1, -2, -3]),
        ("0h,30min,1h,2h", [0, 30, 60, 120]),
        ("Baseline,Week 2,Week 4,Week 8", [0, 2, 4, 8]),
        ("bdi.pre,bdi.2m,bdi.4m,bdi.8m", [0, 2, 4, 8]),
    ],
)
def test_each_column_lands_at_its_time(read, corner, names, times):
    series = read(wide(names.split(","), BLOCK[..., 0], corner))
    labels = time_labels(series, 0, np.arange(series.lengths[0]))
    assert (series.ids, labels[0], labels[-1]) == (IDS, min(times), max(times))
    assert_array_equal(series.values[:, [labels.index(time) for time in times]], BLOCK[..., :1])


@pytest.mark.parametrize(
    "text", ["a,2010,2003,1990\nb,2005,1999,1985\n", "a,9,7,2\nb,4,5,6\n", "a,3,2,1\nb,4,9,6\n"]
)
def test_a_first_series_that_falls_is_no_header(read, text):
    assert read(text).ids == ["a", "b"]


@pytest.mark.parametrize(
    "pattern",
    ["{m}_{t}", "{m}.{t}", "{m} 200{t}", "200{t}_{m}", "t{t}_{m}", "{m}_wave{t}", "{m} (week {t})"]
    + ["{m}_2024-0{t}", "{m}_{t}m", "{m}_2024Q{t}"],
)
@pytest.mark.parametrize("measures", [("bmi", "sbp"), ("pm25", "pm10")])
def test_a_wide_table_of_two_measures(read, pattern, measures):
    frame = pd.DataFrame({"id": IDS, "age": [41, 30, 52]})
    for time in 4, 1, 2, 3:
        for channel, measure in enumerate(measures):
            frame[pattern.format(m=measure, t=time)] = BLOCK[:, time - 1, channel]
    series = read(frame.to_csv(index=False))
    assert (series.channels, series.named) == (list(measures), True)
    assert_array_equal(series.values, BLOCK)
    assert "Left out 'age'." in series.notes


@pytest.mark.parametrize(
    "names, expected",
    [
        ("x1,x2,y1,y2", [[1.5, 3.5], [2.5, 4.5]]),
        ("h1,w1,h2,w2", [[1.5, 2.5], [3.5, 4.5]]),
        ("a_1,a_2,a_3,b_1,b_3", [[1.5, 4.5], [2.5, nan], [3.5, 5.5]]),
        ("a_bl,a_1,b_bl,b_1", [[1.5, 3.5], [2.5, 4.5]]),
        ("age,height,dose,bmi_1,bmi_2", [[4.5], [5.5]]),
        ("x1,x2,t0,t1,t2", [[3.5], [4.5], [5.5]]),
        ("time1,time2,y1,y2", [[3.5], [4.5]]),
        ("pre1,pre2,post1,post2", [[1.5], [2.5], [3.5], [4.5]]),
        ("q1_t1,q2_t1,q1_t2,q2_t2", [[1.5, 2.5], [3.5, 4.5]]),
        ("Q4_2001,Q1_2002,Q2_2002,Q4_2002", [[1.5], [2.5], [3.5], [nan], [4.5]]),
        ("X2020.01.02,X2020.01.01", [[2.5], [1.5]]),
        ("X1.2.20,X1.3.20,X1.2.21,X1.3.21", [[1.5], [2.5], [3.5], [4.5]]),
        ("s_2020_1,s_2020_2,s_2021_1,s_2021_2", [[1.5], [2.5], [3.5], [4.5]]),
        ("pre,post,fu1,fu2", [[1.5], [2.5], [3.5], [4.5]]),
        ("day1_h1,day1_h2,day2_h1,day2_h2", [[1.5], [2.5], [3.5], [4.5]]),
    ],
)
def test_which_columns_are_steps_of_which_channel(read, names, expected):
    cells = ",".join(str(column + 1.5) for column in range(names.count(",") + 1))
    assert_array_equal(read(f"id,{names}\na,{cells}\nb,{cells}\n").values[0], expected)


def prices(levels=("Price", "Ticker"), channels=("Close", "Open")):
    columns = pd.MultiIndex.from_product([channels, IDS], names=levels)
    dates = pd.date_range("2024-01-01", periods=4, name="Date")
    return pd.DataFrame(BLOCK.transpose(1, 2, 0).reshape(4, 6), dates, columns)


TWO_ROWS = {
    "measure above": prices().to_csv(),
    "ticker above": prices().swaplevel(axis=1).sort_index(axis=1).to_csv(),
    "unnamed levels": prices((None, None)).to_csv(),
    "unnamed index": prices((None, None)).rename_axis(None).to_csv(),
    "date below": prices((None, "Date")).rename_axis(None).to_csv(),
    "merged cells": prices(("Date", None))
    .rename_axis(None)
    .to_csv()
    .replace("Close,Close,Close,Open,Open,Open", "Close,,,Open,,"),
    "merged above": prices((None, "Date"))
    .rename_axis(None)
    .to_csv()
    .replace("Close,Close,Close,Open,Open,Open", "Close,,,Open,,"),
    "spaced": prices().to_csv().replace(",", ", ").replace("\nDate", "\n\nDate"),
    "title": "Daily prices\n\n" + prices().to_csv(),
}


def assert_prices(series, channels=("Close", "Open")):
    assert (series.ids, series.channels) == (IDS, list(channels))
    assert_array_equal(series.values, BLOCK)


@pytest.mark.parametrize("spelling", TWO_ROWS)
def test_two_rows_of_names(read, spelling):
    assert_prices(read(TWO_ROWS[spelling]))


def test_two_levels_in_frames_and_workbooks(read, tmp_path):
    assert_prices(as_series(prices()))
    assert_prices(as_series(prices().reset_index()))
    assert_prices(as_series(prices((None, "farm"), ("p", "q"))), "pq")
    prices().to_excel(tmp_path / "a.xlsx")
    assert_prices(read((tmp_path / "a.xlsx").read_bytes()))


def test_one_ticker_or_one_measure(read):
    assert_array_equal(read(prices().iloc[:, ::3].to_csv()).values, BLOCK[:1])
    assert_array_equal(read(prices().iloc[:, :3].to_csv()).values, BLOCK[..., :1])


def test_the_values_say_which_level_holds_the_channels(read, tmp_path):
    assert read(prices().to_csv(), values=["BBB"]).ids == ["Close", "Open"]
    layout = layout_of(read(prices().to_csv(), values=["Open"]))
    again = read_like_fit(ReadOptions(str(tmp_path / "data.csv")), layout)
    assert_array_equal(again.values, BLOCK[..., 1:])


def test_measures_above_years(read):
    columns = pd.MultiIndex.from_product([["gdp", "pop"], range(2001, 2005)])
    frame = pd.DataFrame(BLOCK.transpose(0, 2, 1).reshape(3, 8), IDS, columns)
    for table in frame, frame.rename_axis("country"):
        assert_prices(read(table.to_csv()), ["gdp", "pop"])
        assert_prices(as_series(table), ["gdp", "pop"])
