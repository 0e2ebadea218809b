import gzip
import re
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from lit_mssm.data.clock import time_labels
from lit_mssm.errors import InputError
from lit_mssm.io.describe import describe
from lit_mssm.io.options import ReadOptions
from lit_mssm.io.read import read_series

CLEAN = """id,date,level
007,2024-01-12,1.5
007,2024-01-13,-2.25
007,2024-01-15,1234.5
Zürich,2024-01-13,4
"""
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def assert_clean(series):
    assert series.ids == ["007", "Zürich"]
    assert_array_equal(series.values[..., 0], [[1.5, -2.25, nan, 1234.5], [4, nan, nan, nan]])
    assert series.lengths.tolist() == [4, 1]
    assert series.grid.offsets.tolist() == [0, 1]
    assert time_labels(series, 1, np.arange(2)) == ["2024-01-13", "2024-01-14"]


SPELLINGS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal comma": EUROPEAN,
    "thousands": EUROPEAN.replace("1234", "1.234"),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Levels, as measured\nStation:,Kiel\n\n" + CLEAN,
    "commented names": "# " + CLEAN,
    "units": CLEAN.replace("level\n", "level\n,,cm\n"),
    "no units": CLEAN.replace("level\n", "level\n-,,-\n"),
    "spaces in dates": re.sub(r"2024-01-(..)", r"\1 Jan 2024 00:00:00", CLEAN),
    "footer": CLEAN + "\nTotal,,1237.75\nSource: our own gauges\n",
    "upper case": CLEAN.replace("id,date", "ID,Date"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "empty rows": CLEAN.replace("\nZ", "\n\n,,\nZ"),
    "accountants": CLEAN.replace("-2.25", "(2.25)").replace("1234.5", '"$1,234.50"'),
    "month first": CLEAN.replace("2024-01-1", "1/1")
    .replace("/12,", "/12/24,")
    .replace("/13,", "/13/24,")
    .replace("/15,", "/15/24,"),
    "month name": CLEAN.replace("2024-01-13", "13 Jan 2024"),
    "packed dates": CLEAN.replace("2024-01-", "202401"),
    "serial dates": CLEAN.replace("2024-01-12", "45303")
    .replace("2024-01-13", "45304")
    .replace("2024-01-15", "45306"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_same_series(read, spelling):
    assert_clean(read(SPELLINGS[spelling]))


def test_excel(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("Gauges")
    sheet.append(["id", "date", "level"])
    for name, day, level in (7, 12, 1.5), (7, 13, "-2,25"), (7, 15, 1234.5), ("Zürich", 13, 4):
        sheet.append([name, date(2024, 1, day), level])
        sheet.cell(sheet.max_row, 1).number_format = "000"
    path = tmp_path / "a.xlsx"
    book.save(path)
    assert_clean(read_series(ReadOptions(str(path))))
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="'Gauges', 'Gauges Copy'.*--data.sheet"):
        read_series(ReadOptions(str(path)))
    assert_clean(read_series(ReadOptions(str(path), sheet="gauges")))


def test_excel_numbers_are_not_taken_for_grouped_text(tmp_path):
    frame = pd.DataFrame({"time": [0, 1, 2], "y": [1.234, "1.234", "2,5"]})
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    series = read_series(ReadOptions(str(tmp_path / "a.xlsx"), decimal="comma"))
    assert series.values.ravel().tolist() == [1.234, 1234, 2.5]


def test_parquet_with_an_index(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN, encoding="utf-8")
    frame = pd.read_csv(tmp_path / "a.csv", parse_dates=["date"], dtype={"id": "category"})
    frame.set_index(["id", "date"]).to_parquet(tmp_path / "a.parquet")
    assert_clean(read_series(ReadOptions(str(tmp_path / "a.parquet"))))


def test_roles_are_guessed_and_stated(read):
    series = read(
        ",patient,t,hr,bp,age,class,input_dose,remark\n"
        "0,b,2,61,,40,1,0.5,ok\n1,a,0,70,9,50,0,1,\n2,b,0,60,8,40,1,0,late\n3,a,1,,7,50,0,2,\n"
    )
    assert (series.ids, series.labels) == (["b", "a"], ["1", "0"])
    assert_array_equal(series.values[0], [[60, 8], [nan, nan], [61, nan]])
    assert series.inputs[..., 0].tolist() == [[0, 0.25, 0.5], [1, 2, 2]]
    assert describe(series).splitlines() == [
        "2 series of 2 to 3 steps, 2 channels ('hr', 'bp'), 1 input ('input_dose'), step 1, "
        "40.0% missing, 2 distinct labels.",
        "Assumed --data.id 'patient'; --data.time 't'; --data.values 'hr', 'bp'; "
        "--data.inputs 'input_dose'; --data.label 'class'.",
        "Left out 'age', 'remark'.",
        "Filled 1 missing input value from the known ones beside them.",
    ]


def test_named_columns_and_own_marks(read):
    series = read(
        "Shop,Good,K,Sold,Kind\nNA,x,1,-999.0,p\nNA,x,2,5,\nNA,y,1,gone,q\nNA,y,2,0,q\n",
        id=["shop", "good"],
        time=["k"],
        label="kind",
        missing=["-999", "GONE"],
    )
    assert (series.ids, series.labels, series.channels) == (["NA/x", "NA/y"], ["p", "q"], ["Sold"])
    assert_array_equal(series.values[..., 0], [[nan, 5], [nan, 0]])


@pytest.mark.parametrize(
    "text, ids, labels",
    [
        ("id,0,1,3\na,1.5,2,3\nb,4,5,\n", ["a", "b"], None),
        (",t3,t0,t1,label\na,3,1.5,2,7\nb,,4,5,8\n", ["a", "b"], ["7", "8"]),
        ("Land,Lat,2001,2002,2004\na,50,1.5,2,3\nb,51,4,5\n", ["a", "b"], None),
        ("id,2024-01,2024-02,2024-04\na,1.5,2,3\nb,4,5,NA\n", ["a", "b"], None),
        ("year,a,b\n2001,1.5,4\n2002,2,5\n2004,3,\n", ["a", "b"], None),
        ("1.5,2,NaN,3\n4,5\n", ["0", "1"], None),
        ("a,1.5,2,,3\nb,4,5\n", ["a", "b"], None),
    ],
)
def test_a_row_or_a_column_a_series(read, text, ids, labels):
    series = read(text)
    assert (series.ids, series.labels, series.lengths.tolist()) == (ids, labels, [4, 2])
    assert_array_equal(series.values[..., 0], [[1.5, 2, nan, 3], [4, 5, nan, nan]])


def test_an_empty_line_in_a_bare_column_is_a_gap(read):
    assert_array_equal(read("y\n1\n2\n\n4\n5\n").values.ravel(), [1, 2, nan, 4, 5])


@pytest.mark.parametrize(
    "text, flag, setting, expected",
    [
        ("t;y\n0;1.234\n1;2.500\n", "decimal", "comma", [1234, 2500]),
        ("t;y\n0;1,234\n1;2,500\n", "decimal", "comma", [1.234, 2.5]),
        ('t,y\n0,"1,234"\n1,12\n', "decimal", "point", [1234, 12]),
        ("y\n1,5\n2,25\n", "decimal", "comma", [1.5, 2.25]),
        ("date,y\n01/02/2024,1\n02/01/2024,2\n", "date_order", "mdy", None),
        ("a,b\n1,5\n2,7\n", "layout", "columns", [1, 2, 5, 7]),
        ("t,y\n0,1\n1,X\n2,3\n", "missing", ["X"], [1, nan, 3]),
        ("id,k,y\na,2,5\na,1,6\n", "time", ["k"], [6, 5]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, text, flag, setting, expected):
    with pytest.raises(InputError, match=f"--data.{flag}"):
        read(text)
    series = read(text, **{flag: setting})
    if expected:
        assert_array_equal(series.values.ravel(), expected)
    else:
        assert time_labels(series, 0, np.arange(2)) == ["2024-01-02", "2024-02-01"]


@pytest.mark.parametrize(
    "text, options, message",
    [
        ("", {}, "the file is empty"),
        ("id,t,y\n", {}, "no rows of data"),
        ("Place,2003,2002,2001\n", {}, "no rows of data"),
        ("id,t,y\na,0,1\n\na,0,2\n", {}, r"series 'a' has the time 0 twice \(row 2 and row 4\)"),
        ("id,t,y\na,0,1\na,1,-inf\n", {}, "row 3, column 'y' is infinite"),
        ("id,t,y\na,0,1\na,1,BLQ\n", {}, "row 3, column 'y' holds 'BLQ'"),
        ("id,t,y,z\na,0,1,\n", {"values": ["y", "z"]}, "every value of 'z' is missing"),
        ("id,t,y\na,0,1\n,1,2\n", {}, "row 3 has no id"),
        ("id,t,y\na,0,1\na,,2\n", {}, "row 3 has '' in 't'"),
        ("id,t,y\na,0,1\na,1,2,5\n", {}, "row 3 has more cells"),
        ('id,t,y\na,0,"1\na,1,2\n', {}, "row 2 opens a quote"),
        ("id,t,y,y\na,0,1,2\n", {}, "2 columns are called 'y'"),
        ("id,0,1\na,1,2\na,3,4\n", {}, "series 'a' is in row 2 and row 3"),
        (CLEAN, {"values": ["depth"]}, "no column 'depth'.*'id', 'date', 'level'"),
        (CLEAN, {"values": ["level"], "label": "level"}, "--data.values and --data.label"),
        ("id,t,y,c\na,0,1,p\na,1,2,q\n", {"label": "c"}, "series 'a' has two labels"),
        ("id,t,y,u\na,0,1,1\nb,0,1,\n", {"inputs": ["u"]}, "'b' has no value for the input 'u'"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "not a text file"),
    ],
)
def test_errors_name_file_place_and_cause(read, text, options, message):
    with pytest.raises(InputError, match=f"data.csv: .*{message}"):
        read(text, **options)
