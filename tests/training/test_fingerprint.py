"""A folder resumes only on the data that it was begun with."""

import hashlib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from processes import TINY

from lit_mssm.data.transforms import transformed
from lit_mssm.errors import InputError
from lit_mssm.io.containers import as_series
from lit_mssm.io.options import ReadOptions
from lit_mssm.results.folder import claimed, run_manifest
from lit_mssm.results.manifest import Manifest
from lit_mssm.settings import Settings
from lit_mssm.sweep.grid import Plan, grid
from lit_mssm.sweep.running import Job, enrol

TABLE = pd.DataFrame(
    {
        "id": [*"aaabbb"],
        "t": [0, 1, 2] * 2,
        "y": [0.3, 1.2, 0.1, 2.5, 0.7, 2],
        "kind": [*"uuuvvv"],
    }
)


def read(**changes):
    options = ReadOptions(id=["id"], time=["t"], values=["y"], label="kind")
    return as_series(TABLE.assign(**changes), options=options)


def claim(folder, series, settings=None):
    with claimed(folder, run_manifest(folder, settings or Settings(), series, None)) as manifest:
        return manifest.data


def set_fingerprint(folder, text):
    replace(Manifest.read(folder), data=text).write(folder)


@pytest.mark.parametrize(
    "change",
    [
        {"t": [5, 6, 7] * 2},
        {"t": [0, 2, 4] * 2},
        {"t": [0, 1, 2, 1, 2, 3]},
        {"kind": [*"uuuuuu"]},
        {"y": TABLE["y"] + 1},
    ],
)
def test_other_times_labels_or_values_are_other_data(tmp_path, change):
    assert claim(tmp_path, read()) == claim(tmp_path, read())
    with pytest.raises(InputError, match="other data"):
        claim(tmp_path, read(**change))


def test_series_given_beside_a_simulation_are_not_taken_for_it(tmp_path):
    settings = Settings.from_file(TINY)
    claim(tmp_path, as_series(np.arange(8.0).reshape(2, 4)), settings)
    with pytest.raises(InputError, match="other data"):
        claim(tmp_path, as_series(np.arange(8.0).reshape(2, 4) ** 2), settings)


def test_the_older_fingerprint_is_accepted_and_brought_up_to_date(tmp_path):
    series, run, sweep = read(), tmp_path / "run", tmp_path / "sweep"
    content = series.values.tobytes() + series.inputs.tobytes() + repr(series.ids).encode()
    older, newer = hashlib.sha256(content).hexdigest(), claim(run, series)
    set_fingerprint(run, older)
    with pytest.raises(InputError, match="other data"):
        claim(run, read(y=TABLE["y"] + 1))
    assert claim(run, series) == newer

    cells = grid([1], 1)
    enrol(Job(Settings(), series), cells, sweep)
    claim(sweep / cells[0].name, series)
    replace(Plan.read(sweep), fingerprint=older).write(sweep)
    assert enrol(Job(Settings(), series), cells, sweep) == cells
    with pytest.raises(InputError, match="other data"):
        enrol(Job(Settings(), read(kind=[*"uuuuuu"])), cells, sweep)


def test_the_places_of_empty_series_count_but_not_for_the_older_fingerprint(tmp_path):
    first, second, empty = [1.0, 2.0], [4.0, 3.0], [np.nan, np.nan]
    claim(tmp_path, as_series([first, empty, second]))
    for other in [first, second], [empty, first, second]:
        with pytest.raises(InputError, match="other data"):
            claim(tmp_path, as_series(other))
    older = hashlib.sha256(np.array([first, second]).tobytes() + b"['0', '1']").hexdigest()
    set_fingerprint(tmp_path, older)
    assert claim(tmp_path, as_series([first, empty, second])).startswith(f"{older} ")


def test_values_that_a_transform_makes_equal_are_other_data(tmp_path):
    low, high = (transformed(read(y=np.arange(6) ** 2 + level), ["difference"]) for level in (0, 8))
    np.testing.assert_array_equal(low.values, high.values)
    claim(tmp_path, low)
    with pytest.raises(InputError, match="other data"):
        claim(tmp_path, high)
