import subprocess
import sys

from lit_mssm.io.options import ReadOptions
from lit_mssm.io.read import read_ahead, read_series
from lit_mssm.results.archives import write_archive


def test_bad_files_are_refused_before_torch_is_loaded(tmp_path):
    (tmp_path / "text.csv").write_text("id,time,y\na,0,1\na,1,2\na,2,lost\n")
    (tmp_path / "uneven.csv").write_text("id,time,y\na,0,1\na,0.31,2\na,1.7,0\n")
    layout = {"channels": ["y"], "inputs": [], "grid": None, "covariates": ["age"]}
    write_archive(tmp_path / "model.npz", {"format_version": 2, "layout": layout}, {})
    refusals = {
        "fit --data.path text.csv --model.family own.py:Model": "'lost'",
        "sweep --config linear --data.path uneven.csv": "needs even steps",
        "fit --data.path uneven.csv --config trajectory --data.transform log": "log1p",
        "predict --data.path uneven.csv --run . --out p.csv": "no column 'age'",
    }
    code = (
        "import os, sys; from lit_mssm.cli import main; os.chdir(sys.argv[1])\n"
        "print([main(line.split()) for line in sys.argv[2:]], 'torch' in sys.modules)"
    )
    command = [sys.executable, "-c", code, str(tmp_path), *refusals]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout == "[1, 1, 1, 1] False\n"
    for cause, line in zip(refusals.values(), done.stderr.splitlines(), strict=True):
        assert cause in line


def test_a_file_that_was_read_ahead_is_not_read_again(tmp_path):
    (tmp_path / "a.csv").write_text("id,time,y\na,0,1\na,1,2\n")
    options = ReadOptions(str(tmp_path / "a.csv"))
    with read_ahead(options) as early:
        assert read_series(options) is early
    with read_ahead(options) as early:
        pass
    assert read_series(options) is not early
