"""A wide table without ids knows its series by position, also those without values."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from lit_mssm.io.containers import as_series

VALUES = np.random.default_rng(0).normal(size=(6, 8)).round(2)
WRITERS = {
    "csv": lambda frame: frame.to_csv(index=False),
    "tabs": lambda frame: frame.to_csv(index=False, sep="\t", lineterminator="\r\n"),
    "no header": lambda frame: frame.to_csv(index=False, header=False),
    "double-spaced": lambda frame: frame.to_csv(index=False, lineterminator="\n\n"),
    "padded": lambda frame: f"\n{frame.to_csv(index=False, header=False)}\n \n",
    "parquet": lambda frame: frame.to_parquet(),
    "json": lambda frame: frame.to_json(orient="records"),
}


def frame_without(empty):
    frame = pd.DataFrame(VALUES.copy(), columns=[f"t{step}" for step in range(8)])
    frame.loc[empty] = np.nan
    return frame


def assert_placed(series, empty):
    assert series.all_ids == [*"012345"]
    assert series.left_out == tuple((row, str(row)) for row in empty)
    assert_array_equal(series.values[..., 0], np.delete(VALUES, empty, 0))
    assert any("cluster -1" in note for note in series.notes) == bool(empty)


@pytest.mark.parametrize("empty", [[], [0], [2, 3], [0, 2, 5]])
@pytest.mark.parametrize("writer", WRITERS)
def test_an_empty_series_keeps_its_row(read, writer, empty):
    assert_placed(read(WRITERS[writer](frame_without(empty))), empty)
    assert_placed(as_series(frame_without(empty)), empty)


def test_so_it_does_in_a_workbook(read):
    frame_without([2]).to_excel(book := io.BytesIO(), index=False)
    assert_placed(read(book.getvalue(), "data.xlsx"), [2])


def test_blank_rows_beside_remarks_or_ids_are_padding(read):
    blank, frame = ",,,,,,,\n", frame_without([])
    assert_placed(read(f"{blank}{frame.to_csv(index=False)}{blank}Source: our own survey\n"), [])
    assert read(f"{frame.rename_axis('id').to_csv()},{blank}").all_ids == [*"012345"]
