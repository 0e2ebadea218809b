import io
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from lit_mssm.errors import InputError
from lit_mssm.io.options import ReadOptions
from lit_mssm.io.read import read_series

TS = "# A toy\n@problemName toy\n@classLabel true Up down\n@data\n1,?,3:4,5,6:Up\n7:8:down\n"
ONES = np.ones((2, 3))


def npz(**arrays):
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def zipped(files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def test_trailing_nan_is_padding(read):
    series = read(npz(y=[[1, nan, 3, nan], [5, nan, nan, nan]]), "a.npz")
    assert (series.ids, series.lengths.tolist()) == (["0", "1"], [3, 1])
    assert series.values.shape == (2, 3, 1)


def test_named_arrays(read):
    content = npz(s=ONES, i=2 * ONES, u=3 * ONES, k=[1.0, 0.0], who=["007", "b"], lengths=[3, 1])
    series = read(content, "a.npz", values=["i", "s"], inputs=["u"], label="k", id=["who"])
    assert (series.channels, series.ids, series.labels) == (["i", "s"], ["007", "b"], ["1", "0"])
    assert_array_equal(series.values[1], [[2, 1], [nan, nan], [nan, nan]])
    assert_array_equal(series.inputs[..., 0], 3 * ONES)


def test_arrays_need_neither_pandas_nor_torch(tmp_path):
    np.save(tmp_path / "a.npy", ONES)
    code = (
        "import sys; from lit_mssm.io import describe, read, write; "
        "read.read_series(read.ReadOptions(sys.argv[1])); "
        "assert not {'pandas', 'torch'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "a.npy"], check=True)


def test_a_huge_array_is_refused_from_its_header(read):
    file = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="past the limit"):
        read(file.getvalue(), "a.npy")


def test_ts(read):
    series = read(TS, "a.ts")
    assert (series.labels, series.lengths.tolist()) == (["Up", "down"], [3, 1])
    assert_array_equal(series.values[0], [[1, 4], [nan, 5], [3, 6]])
    assert read(zipped({"a_TEST.ts": TS, "a_TRAIN.ts": TS}), "a.zip").labels == ["Up", "down"] * 2


def test_ucr_tsv(read):
    series = read("1.0000000e+00\t0.5\t0.7\t0.1\n-1\t0.2\tNaN\tNaN\n", "Toy_TRAIN.tsv")
    assert (series.labels, series.lengths.tolist()) == (["1", "-1"], [3, 1])
    assert series.values[0].ravel().tolist() == [0.5, 0.7, 0.1]


def test_zip_with_class_folders(read):
    files = {"all/b/s10.TXT": "5 6 4\n", "all/b/s2.txt": "3\r\n", "all/a/s1.txt": "1\n2\n"}
    junk = {"__MACOSX/all/._s1.txt": b"\0", "all/README.txt": "Hello"}
    series = read(zipped(files | junk), "a.zip")
    assert (series.ids, series.labels) == (["s1", "s2", "s10"], ["a", "b", "b"])
    assert_array_equal(series.values[..., 0], [[1, 2, nan], [3, nan, nan], [5, 6, 4]])


def test_files_of_a_folder_share_one_clock(tmp_path):
    (tmp_path / "007.csv").write_text("date,a,b\n2024-01-01,1,2\n2024-01-02,3,4\n")
    (tmp_path / "008.csv").write_text("B;A;Date\n6;5,5;2024-01-03\n")
    series = read_series(ReadOptions(str(tmp_path)))
    assert (series.ids, series.labels) == (["007", "008"], None)
    assert series.values[:, 0].tolist() == [[1, 2], [5.5, 6]]
    assert series.grid.offsets.tolist() == [0, 2]


def test_folder_of_arrays(tmp_path):
    np.save(tmp_path / "a.npy", [1, 2])
    np.save(tmp_path / "b.npy", [3])
    assert_array_equal(read_series(ReadOptions(str(tmp_path))).values[..., 0], [[1, 2], [3, nan]])


def test_a_zipped_table(read):
    assert read(zipped({"a.csv": "id,t,y\np,0,1\nq,0,2\n"}), "a.zip").ids == ["p", "q"]


FAULTS = [
    ("a.npz", npz(y=np.array([[1], [2, 3]], dtype=object)), "Python objects"),
    ("a.npz", npz(a=ONES, b=ONES), "'a', 'b'.*--data.values"),
    ("a.npz", npz(y=np.ones(3)), r"must be shaped \(series, time\)"),
    ("a.npz", npz(y=[[1, 2], [3, np.inf]]), "series '1' at step 1 .* has an infinite 'y'"),
    ("a.npz", npz(y=ONES, lengths=[3, 4]), "series 1 has 4"),
    ("a.npz", npz(y=ONES, label=[1]), r"'label' must be shaped \(2,\)"),
    ("a.npz", npz(y=ONES, id=[1, 1]), "2 series have the id '1'"),
    ("a.npz", npz(y=ONES)[:100], "damaged"),
    ("a.npy", b"1,2,3", "not in NumPy's format"),
    ("a.ts", TS.replace("7:8", "7:x"), "line 6 holds 'x'"),
    ("a.ts", TS.replace(":down", ""), "line 6 does not end in one of the classes"),
    ("a.ts", TS.replace("7:8", "7"), "series 1 has 1 channel"),
    ("a.ts", "import x from 'y'", "not a .ts file"),
    ("a.zip", b"PK", "damaged"),
    ("a.zip", zipped({"a.pdf": "x"}), "it holds no .csv"),
    ("a.zip", zipped({"a.txt": "1\n2\n", "b.txt": "3\nx\n"}), "row 2 of b.txt"),
    ("a.zip", zipped({"a.csv": "y\n1\n", "b.csv": "z\n1\n"}), "b.csv: its columns are 'z'"),
]


@pytest.mark.parametrize("name, content, message", FAULTS, ids=[fault[2] for fault in FAULTS])
def test_faults_are_named(read, name, content, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read(content, name)


def test_absent_file(tmp_path):
    with pytest.raises(InputError, match="cannot read .*gone.csv: No such file"):
        read_series(ReadOptions(str(tmp_path / "gone.csv")))
