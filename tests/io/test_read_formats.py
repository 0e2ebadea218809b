"""Stata, MATLAB and JSON files, formats that are not read, flags and encodings."""

import gzip
import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal
from scipy.io import savemat

from lit_mssm.data.clock import time_labels
from lit_mssm.data.conforming import layout_of
from lit_mssm.errors import InputError
from lit_mssm.io.options import ReadOptions
from lit_mssm.io.read import read_like_fit

VALUES = np.array([[1.5, nan, 3.25], [4.5, 5.0, 6.0]])
DATES = ["2024-01-01", "2024-02-01", "2024-03-01"]
FRAME = pd.DataFrame(
    {"id": np.repeat(["007", "b"], 3), "date": pd.to_datetime(DATES * 2), "y": VALUES.ravel()}
)
RECORDS = json.loads(FRAME.to_json(orient="records", date_format="iso"))


def saved(save, **options):
    save(file := io.BytesIO(), **options)
    return file.getvalue()


def mat(**variables):
    return saved(savemat, mdict=variables)


def as_json(orient, **options):
    return FRAME.to_json(orient=orient, date_format="iso", **options)


FILES = {
    "old.dta": saved(FRAME.to_stata, version=114, convert_dates={"date": "tm"}),
    "new.dta": saved(FRAME.to_stata, version=118, write_index=False),
    **{f"{o}.json": as_json(o) for o in ("records", "columns", "index", "split", "table")},
    "lines.jsonl": as_json("records", lines=True),
    "misnamed.txt": as_json("records"),
    "packed.json.gz": gzip.compress(as_json("records").encode("utf-16")),
    "epoch.json": FRAME.assign(date=FRAME.date.dt.as_unit("ms").astype(int)).to_json(),
    "wrapped.json": json.dumps({"status": "ok", "rows": RECORDS}),
    "lists.json": json.dumps(
        [{"id": i, "date": DATES, "y": list(y)} for i, y in zip(["007", "b"], VALUES, strict=True)]
    ),
    "by id.json": json.dumps({"007": RECORDS[:3], "b": RECORDS[3:]}),
}


@pytest.mark.parametrize("name", FILES)
def test_a_panel_in_other_formats(read, name):
    series = read(FILES[name], name)
    assert (series.ids, time_labels(series, 0, np.arange(3))) == (["007", "b"], DATES)
    assert_array_equal(series.values, VALUES[..., None])


def test_stata_labels_are_levels_of_inputs_and_numbers_of_values(read):
    frame = FRAME.assign(y=[1, 2, 1, 2, 2, 1], arm=[1, 1, 1, 3, 3, 3])
    labels = {"y": {1: "no", 2: "yes"}, "arm": {1: "control", 3: "drug"}}
    series = read(saved(frame.to_stata, value_labels=labels), "a.dta", inputs=["arm"])
    assert (series.values.ravel().tolist(), series.input_names) == (list(frame.y), ["arm=drug"])


@pytest.mark.parametrize(
    "variables",
    [
        {"y": VALUES},
        {"signals": VALUES, "fs": 100, "t": np.arange(3), "about": "a test"},
        {"X": VALUES, "y": np.array([[1], [2]])},
        {"study": {"data": VALUES, "fs": 100}},
        {"trials": np.fromiter(VALUES, dtype=object)},
    ],
)
def test_the_matrix_of_a_matlab_file(read, variables):
    assert_array_equal(read(mat(**variables), "a.mat").values, VALUES[..., None])


def test_matlab_ids_and_labels(read):
    series = read(mat(y=VALUES, label=[1.0, 2.0], id=np.array(["a", "bc"], object)), "a.mat")
    assert (series.ids, series.labels) == (["a", "bc"], ["1", "2"])


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("a.sav", b"$FL2@(#) IBM SPSS\0\0", "an SPSS file. Save it as CSV"),
        ("a.parquet", b"PAR1 cut short", "not a Parquet file"),
        ("a.xlsx", b"PK\x03\x04 cut short", "not an Excel workbook"),
        ("a.rds", gzip.compress(b"X\n\0\0\0\x03\0\x04"), "an R data file.*write.csv"),
        ("a.RData", b"\xfd7zXZ\0\0\x04", "an R data file"),
        ("a.xls", b"\xd0\xcf\x11\xe0\xa1\xb1", "Excel file. Save it as .xlsx"),
        ("a.pkl", pickle.dumps([1]), "a pickle, which is not loaded"),
        ("a.dta", FILES["new.dta"][:300], "damaged, or not a Stata file"),
        ("a.mat", b"not a matrix" * 20, "damaged, or not a MATLAB file"),
        ("a.mat", b"MATLAB 7.3".ljust(124) + b"\0\x02IM", "save -v7"),
        ("a.mat", mat(a=VALUES, b=VALUES), "'a', 'b'. Name the observed one with --data.values"),
        ("a.json", '[{"y": 1},\n{"y": }]', "line 2 is not valid JSON"),
        ("a.json", '{"name": "x"}', "not a table.*a list of records"),
        ("a.json", "[]", "no rows of data"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(read, name, content, message):
    with pytest.raises(InputError, match=message):
        read(content, name)


@pytest.mark.parametrize("flag", [" b", " bep", "p", " (e)", "*", " [r]"])
@pytest.mark.parametrize("gap", [":", ": c", ": @C", "..."])
def test_flags_and_gaps_of_statistical_offices(read, flag, gap):
    names = "unit,geo\\time\t2003 \t2002 \t2001 "
    across = f"{names}\nA,x\t3.25{flag}\t{gap} \t1.5 \nA,y\t6{flag}\t5\t4.5\n"
    cells = ["1,5", gap, f"3,25{flag}", f"4,5{flag}", f"5{flag}", f"6{flag}"]
    down = "geo;year;v\n" + "".join(f"g{n // 3};{n % 3};{cell}\n" for n, cell in enumerate(cells))
    for text in across, down:
        series = read(text)
        assert_array_equal(series.values[..., 0], VALUES)
        assert any("Dropped the flags" in note for note in series.notes)


@pytest.mark.parametrize("cells", ["1.5|2 k|3", "1.5|2 B|3", "1.5|2m|3", "1.5 s|2 d|3 s"])
def test_multipliers_and_units_are_no_flags(read, cells):
    with pytest.raises(InputError, match="which is not a number"):
        read("t,y\n" + "".join(f"{n},{cell}\n" for n, cell in enumerate(cells.split("|"))))


def test_an_x_in_many_cells_is_missing_and_is_kept_for_new_data(read, tmp_path):
    series = read("t,y\n" + "".join(f"{t},{'X' if t % 3 == 1 else 0.5}\n" for t in range(30)))
    assert_array_equal(series.values.ravel(), [0.5, nan, 0.5] * 10)
    assert "Took 'X' as missing, in 10 cells." in series.notes
    (tmp_path / "new.csv").write_text("t,y\n0,1\n1,X\n2,3\n")
    new = read_like_fit(ReadOptions(str(tmp_path / "new.csv")), layout_of(series))
    assert_array_equal(new.values.ravel(), [1, nan, 3])


@pytest.mark.parametrize("end", ["\r", "\n", "\r\n"])
@pytest.mark.parametrize(
    "name, encoding", [("Zürich", "cp1252"), ("Москва", "cp1251"), ("東京", "shift_jis")]
)
def test_a_legacy_encoding_is_guessed_with_a_note(read, end, name, encoding):
    content = end.join(["id,2001,2002,2003", "a,1.5,,3.25", f"{name},4.5,5,6"]).encode(encoding)
    guessed, told = read(content), read(content, encoding=encoding)
    assert_array_equal(guessed.values[..., 0], VALUES)
    assert guessed.ids == told.ids == ["a", name]
    assert any("--data.encoding" in note for note in guessed.notes)
    with pytest.raises(InputError, match="cannot be read as utf-8.*--data.encoding"):
        read(content, encoding="utf-8")
