"""Row counters, unnamed ids and look-alike names: every table here holds the same panel."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from lit_mssm.errors import InputError
from lit_mssm.io.containers import as_series

VALUES = np.random.default_rng(0).normal(50, 3, (4, 6)).round(2)
NAMES = ["North Bay", "Côte d'Or", "C", "D"]
ROWS = np.arange(1, 25)
SHUFFLED = np.random.default_rng(1).permutation(24)


def panel(**first):
    own = {
        "stock": np.repeat(NAMES, 6),
        "date": np.tile(pd.date_range("2024-01-01", periods=6).astype(str), 4),
        "price": VALUES.ravel(),
    }
    return pd.DataFrame(first | own)


def assert_panel(series, ids=NAMES):
    assert sorted(series.ids) == sorted(ids)
    assert_array_equal(series.values[[series.ids.index(name) for name in ids]], VALUES[..., None])


@pytest.mark.parametrize("name", ["id", "row_id", "rownames", "index", "X", "...1", "Lfd. Nummer"])
@pytest.mark.parametrize("numbers", [ROWS, ROWS - 1, ROWS + 1000, SHUFFLED])
def test_a_row_counter_is_neither_id_nor_channel(read, name, numbers):
    frame = panel(**{name: numbers})
    assert_panel(as_series(frame))
    series = read(frame.iloc[:, ::-1].to_csv(index=False))
    assert_panel(series)
    assert f"Left out {name!r}." in series.notes


@pytest.mark.parametrize(
    "extra",
    [
        {"rownames": 3 * SHUFFLED},
        {"obs": 3 * ROWS},
        {"id": 7 * SHUFFLED},
        {"id": [f"{row:x}-f3" for row in ROWS]},
        {"remark": [f"the note {row}" for row in ROWS]},
        {"k": np.tile(np.arange(6), 4)},
        {"id": ROWS, "rownames": ROWS},
        {"region": np.repeat(["east", "west"], 12)},
    ],
)
def test_other_columns_that_name_no_series(read, extra):
    assert_panel(read(panel(**extra).to_csv(index=False)))


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_r_writes_no_name_above_its_row_names(read, delimiter):
    frame = panel().set_axis(ROWS.astype(str))
    assert_panel(read(frame.to_csv(sep=delimiter, index_label=False, quoting=2)))


@pytest.mark.parametrize("name", ["id", "rownames"])
def test_a_counter_beside_one_series_or_a_column_for_each(read, name):
    frame = pd.DataFrame({name: ROWS[:6], "year": range(2001, 2007)})
    frame[NAMES] = VALUES.T
    assert_panel(read(frame.to_csv(index=False)))
    for columns in [name, "year", "C"], [name, "C"]:
        assert_array_equal(read(frame[columns].to_csv(index=False)).values[..., 0], VALUES[2:3])


def test_a_counter_in_a_table_without_times(read):
    frame = panel(id=ROWS).drop(columns="date")
    assert_panel(read(frame.rename(columns={"stock": "symbol"}).to_csv(index=False)))
    assert_panel(read(frame.assign(visit=np.tile(range(6), 4)).to_csv(index=False)))


def test_series_of_one_step_must_be_asked_for(read):
    text = panel(id=ROWS).drop(columns="stock").to_csv(index=False)
    with pytest.raises(InputError, match="every series is one step long.*--data.id"):
        read(text)
    assert read(text, id=["id"]).values.shape == (24, 1, 1)


@pytest.mark.parametrize("dates", [["2024-01-01"] * 4, [f"2024-01-1{day}" for day in range(4)]])
def test_the_date_of_entry_does_not_make_a_wide_table_long(read, dates):
    frame = pd.DataFrame({"id": NAMES, "date": dates})
    frame[[f"wk{week}" for week in range(6)]] = VALUES
    assert_panel(read(frame.to_csv(index=False)))


@pytest.mark.parametrize("order", [ROWS - 1, SHUFFLED, np.arange(24).reshape(4, 6).T.ravel()])
@pytest.mark.parametrize("time", ["year", "age", "wave"])
def test_the_one_column_that_makes_the_times_unique(read, order, time):
    frame = pd.DataFrame(
        {
            "sales": VALUES.ravel(),
            time: np.tile(np.arange(11, 17), 4),
            "firm": np.repeat([7, 3, 120, 9], 6),
            "sector": np.repeat([1, 2], 12),
            "size": np.repeat(["big", "small"], 12),
        }
    )
    assert_panel(read(frame.iloc[order].to_csv(index=False)), ["7", "3", "120", "9"])


def test_two_columns_of_numbers_make_an_id(read):
    frame = panel(shop=np.repeat([1, 2], 12), dept=np.repeat([5, 6, 5, 6], 6)).drop(columns="stock")
    assert_panel(read(frame.to_csv(index=False)), ["1/5", "1/6", "2/5", "2/6"])


@pytest.mark.parametrize(
    "text",
    [
        "year,cases,rate\n2001,4,.1\n2002,4,.2\n2002,5,.3\n2003,5,.4\n2004,6,.5\n2005,6,.6\n",
        "year,firm,rank,y\n1,1,1,.1\n1,2,2,.2\n2,1,2,.3\n2,2,1,.4\n3,1,1,.5\n3,2,2,.6\n",
    ],
)
def test_a_doubtful_key_is_not_taken(read, text):
    with pytest.raises(InputError, match="times in 'year' repeat.*--data.id"):
        read(text)


@pytest.mark.parametrize(
    "row, spelling",
    [
        (0, "North\u00a0Bay"),
        (3, "North\u202fBay"),
        (3, "North  Bay\u00a0"),
        (3, "\u200bNorth Bay\u200e"),
        (3, "Nor\u00adth Bay"),
        (7, "Co\u0302te d\u2019Or"),
    ],
)
def test_ids_that_look_alike_are_one(read, row, spelling):
    frame = panel()
    frame.loc[row, "stock"] = spelling
    assert_panel(read(frame.to_csv(index=False)))
    assert_panel(as_series(frame))


def test_an_id_spelled_one_way_stays_as_typed(read):
    text = panel().to_csv(index=False).replace("'", "\u2019")
    assert read(text).ids[1] == "Côte d\u2019Or"
