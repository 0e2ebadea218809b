"""MATLAB's .mat files, whose variables are read like the arrays of a .npz file."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError
from lit_mssm.io.checks import MAX_CELLS
from lit_mssm.io.formats.npz import NamedArrays
from lit_mssm.io.options import ReadOptions


def read_mat(path: Path, options: ReadOptions) -> SeriesSet:
    arrays = _variables(path)
    series = NamedArrays(list(arrays), arrays.__getitem__).series(options)
    note = "Took each row as one series; if the columns are, save the matrix transposed."
    matrix = arrays[series.source.values[0]].ndim > 1
    return replace(series, notes=[*series.notes, note]) if matrix else series


def _variables(path: Path) -> dict[str, NDArray[Any]]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        try:
            if sum(math.prod(shape) for _, shape, _ in whosmat(file)) > MAX_CELLS:
                raise InputError(f"its variables pass the limit of {MAX_CELLS:,} values")
            variables = loadmat(file)
        except InputError:
            raise
        except NotImplementedError as error:
            raise InputError("it is a MATLAB 7.3 file. Save it again with save -v7.") from error
        except Exception as error:  # SciPy lets through whatever its unpacking raises
            raise InputError(f"it is damaged, or not a MATLAB file ({error})") from error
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
