"""Files and frames as Spark, Stata, Excel, MATLAB, polars and Arrow leave them."""

import datetime
import gzip
import io
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from lit_mssm.data.clock import time_labels
from lit_mssm.data.conforming import layout_of
from lit_mssm.errors import InputError
from lit_mssm.io import limits
from lit_mssm.io.containers import as_series, as_series_like_fit
from lit_mssm.io.formats import tables
from lit_mssm.io.options import ReadOptions
from lit_mssm.io.read import read_series

VALUES = np.random.default_rng(0).normal(35, 2, (4, 6)).round(2)
IDS = ["007", "008", "b", "c"]
FRAME = pd.DataFrame({"id": np.repeat(IDS, 6), "time": [*range(6)] * 4, "y": VALUES.ravel()})


def assert_whole(series):
    assert series.ids == IDS
    assert_array_equal(series.values[..., 0], VALUES)


def saved(save, **options):
    save(file := io.BytesIO(), **options)
    return file.getvalue()


def workbook(rows, time_format=None):
    book = openpyxl.Workbook()
    for row in [["id", "time", "y"], *rows]:
        book.active.append(row)
    for cell in book.active["B"][1:] if time_format else ():
        cell.number_format = time_format
    return saved(book.save)


@pytest.mark.parametrize("step", [None, "recorded"])
@pytest.mark.parametrize(
    "folder, name",
    [
        ("set.parquet", "{}.parquet"),
        ("set", "part-0000{}-c000.snappy.parquet"),
        ("set", "part-{}.csv"),
    ]
    + [("set", "batch{}.parquet"), ("set", "batch{}.csv")],
)
def test_a_table_in_parts(tmp_path, folder, name, step):
    (tmp_path / folder).mkdir()
    (tmp_path / folder / "_SUCCESS").touch()
    for number, part in enumerate([FRAME[:9], FRAME[9:]]):
        write = part.to_csv if name.endswith("csv") else part.to_parquet
        write(tmp_path / folder / name.format(number), index=False)
    assert_whole(read_series(ReadOptions(str(tmp_path / folder), step=step)))


@pytest.mark.parametrize("key", ["id", "time"])
def test_a_partitioned_data_set(tmp_path, key):
    FRAME.to_parquet(tmp_path, partition_cols=[key], index=False)
    assert_whole(read_series(ReadOptions(str(tmp_path))))


@pytest.mark.parametrize(
    "convert", [pa.Table.from_pandas, pl.from_pandas, lambda f: pl.from_pandas(f).lazy()]
)
def test_other_frames(convert):
    assert_whole(fitted := as_series(convert(FRAME)))
    assert_whole(as_series_like_fit(convert(FRAME), None, ReadOptions(), layout_of(fitted)))
    assert_whole(
        as_series(
            {id: convert(own[["y"]].reset_index(drop=True)) for id, own in FRAME.groupby("id")}
        )
    )


@pytest.mark.parametrize("code, label", [(-9, "Refused"), (97, "Skip"), (35, "Don't know")])
def test_a_labelled_code_in_stata(read, code, label):
    frame = FRAME.assign(y=FRAME.y.round().astype(int).mask(FRAME.index == 0, code))
    content = saved(frame.to_stata, write_index=False, value_labels={"y": {code: label}})
    with pytest.raises(InputError, match=f"row 1 has '{code}'.*{label}.*--data.missing {code}"):
        read(content, "a.dta")
    assert np.isnan(read(content, "a.dta", missing=[str(code)]).values[0, 0, 0])


def test_day_numbers_in_a_stata_file_are_statas(read):
    frame = FRAME.rename(columns={"time": "date"}).assign(date=FRAME.time + 23_376)
    series = read(saved(frame.to_stata, write_index=False), "a.dta")
    assert time_labels(series, 0, np.arange(1)) == ["2024-01-01"]


@pytest.mark.parametrize("first", [0, 3])
def test_formulas_without_results(read, first):
    rows = [[1, t, 70.5 + t if t < first else f"=A{t + 2}/2.2"] for t in range(6)]
    with pytest.raises(InputError, match=f"row {first + 2}, column 'y'.*formula without a result"):
        read(workbook(rows), "a.xlsx")


@pytest.mark.parametrize("shown_as", ["[h]:mm:ss", "h:mm"])
def test_excel_durations(read, shown_as):
    series = read(workbook([[1, t / 2, 1.5 * t] for t in range(6)], shown_as), "a.xlsx")
    assert time_labels(series, 0, np.arange(6)) == [12 * 3600 * t for t in range(6)]


def test_durations_in_text(read):
    frame = FRAME.assign(time=[datetime.timedelta(hours=12 * t) for t in FRAME.time])
    assert_whole(read(frame.to_csv(index=False)))


@pytest.mark.parametrize("orient", ["columns", "index", "split"])
def test_json_with_a_date_index(read, orient):
    stamps = pd.date_range("2024", periods=6).as_unit("ms").astype(int)
    series = read(pd.DataFrame(VALUES.T, stamps, IDS).to_json(orient=orient), "a.json")
    assert_whole(series)
    assert time_labels(series, 0, np.array([6])) == ["2024-01-07"]


def test_a_vector_of_times_shows_a_matrix_to_be_turned(read):
    content = saved(savemat, mdict={"X": VALUES.T, "t": np.arange(6.0)[:, None]})
    assert_array_equal(read(content, "a.mat").values[..., 0], VALUES)


def test_an_oversized_gzip_file_is_refused_without_being_kept(read, monkeypatch):
    for module in limits, tables:
        monkeypatch.setattr(module, "MAX_FILE_BYTES", 200 << 20)
    content = gzip.compress(bytes(1 << 20)) * 400
    tracemalloc.start()
    with pytest.raises(InputError, match="past the limit"):
        read(content, "a.csv.gz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 << 20


def test_partitions_whose_files_hold_the_key_too(tmp_path):
    pl.from_pandas(FRAME).write_parquet(tmp_path / "set", partition_by="time")
    assert_whole(read_series(ReadOptions(str(tmp_path / "set"))))
