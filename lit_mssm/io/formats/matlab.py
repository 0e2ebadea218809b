"""MATLAB's .mat files, whose variables are read like the arrays of a .npz file."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError
from lit_mssm.io.formats.npz import NamedArrays
from lit_mssm.io.limits import check_size, reading_as
from lit_mssm.settings.reading import ReadOptions


def read_mat(path: Path, options: ReadOptions) -> SeriesSet:
    arrays = _variables(path)
    series = NamedArrays(list(arrays), arrays.__getitem__).series(options)
    note = "Took each row as one series; if the columns are, save the matrix transposed."
    matrix = arrays[series.source.values[0]].shape[:-1][:1] == (len(series.all_ids),)
    return replace(series, notes=[*series.notes, note]) if matrix else series


def _variables(path: Path) -> dict[str, NDArray[Any]]:
    from scipy.io.matlab import loadmat, matfile_version, whosmat

    with path.open("rb") as file, reading_as("a MATLAB file"):
        if matfile_version(file)[0] == 2:
            raise InputError("it is a MATLAB 7.3 file. Save it again with save -v7.")
        check_size(sum(math.prod(shape) for _, shape, _ in whosmat(file)), 1)
        variables = loadmat(file)
    arrays: dict[str, NDArray[Any]] = {}
    for name, value in variables.items():
        if name.startswith("__") or not isinstance(value, np.ndarray):
            continue
        if value.dtype.names and value.size == 1:
            arrays |= {field: _array(value[field].item()) for field in value.dtype.names}
        else:
            arrays[name] = _array(value)
    return arrays


def _array(value: Any) -> NDArray[Any]:
    """A variable without the two dimensions that MATLAB gives even to a vector or a cell array."""
    value = np.asarray(value)
    if value.dtype.kind == "U":
        return np.char.rstrip(value)
    if value.dtype != object:
        return value.ravel() if value.ndim == 2 and 1 in value.shape else value
    cells = [_array(cell) for cell in value.ravel()]
    if all(cell.size == 1 for cell in cells):
        return np.array([cell.item() for cell in cells])
    return np.fromiter(cells, dtype=object, count=len(cells))
