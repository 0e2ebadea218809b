"""Blocks of numbers, (series, time, column), and the series that they make."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import FitWarning, InputError
from lit_mssm.io.checks import check_size, counted, observed_lengths, validated
from lit_mssm.io.layout.incomplete import completed
from lit_mssm.io.options import Incomplete

INPUT_PREFIX = "input_"
COVARIATE_PREFIX = "covariate_"  # marks one in a file that `write_series` wrote


class _NotNumbers(InputError, TypeError):
    """scikit-learn expects a TypeError for objects that are no numbers."""


def from_blocks(
    values: NDArray[np.float64],
    inputs: NDArray[np.float64] | None = None,
    lengths: NDArray[np.int64] | None = None,
    incomplete: Incomplete | None = None,
    **fields: Any,
) -> SeriesSet:
    """Checked series from (series, time, column) blocks, with default names where none is given."""
    if inputs is None:
        inputs = np.empty((*values.shape[:2], 0))
    if inputs.shape[:2] != values.shape[:2]:
        raise InputError(
            f"the values are {values.shape[0]} series of {values.shape[1]} steps, "
            f"but the inputs are {inputs.shape[0]} series of {inputs.shape[1]} steps"
        )
    if 0 in values.shape:
        raise InputError("there are no values")
    if values.shape[2] > values.shape[1] and not fields.get("named"):
        warnings.warn(
            f"Took the axes as (series, time, channel): {values.shape[2]} channels of "
            f"{counted(values.shape[1], 'step')}. If they are (series, channel, time), as in aeon "
            "and sktime, swap the last two: X.swapaxes(1, 2), or [x.T for x in X] for a list.",
            FitWarning,
            stacklevel=2,
        )
    defaults: dict[str, Any] = {
        "ids": [str(row) for row in range(len(values))],
        "channels": numbered("y", values.shape[2]),
        "input_names": [f"{INPUT_PREFIX}{column}" for column in range(inputs.shape[2])],
    }
    given = {name: value for name, value in fields.items() if value is not None}
    lengths = observed_lengths(values) if lengths is None else lengths
    return completed(
        validated(SeriesSet(values, lengths, inputs, **(defaults | given))), incomplete
    )


def numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{column}" for column in range(count)]


def as_block(data: Any, what: str, missing: Sequence[str] = ()) -> NDArray[np.float64]:
    """A new (series, time, column) array, padded with NaN."""
    if hasattr(data, "toarray"):
        raise InputError(
            f"{what} must be dense, not sparse; use .toarray() if the zeros are values"
        )
    ragged = isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1
    if ragged or isinstance(data, list | tuple):
        block = padded([_floats(item, f"series {row} of {what}") for row, item in enumerate(data)])
    else:
        shape = np.shape(data)
        if len(shape) not in (2, 3):
            raise InputError(
                f"{what} must be shaped (series, time) or (series, time, channel), "
                f"not {tuple(shape)}. Reshape your data; a single series x is [x]."
            )
        check_size(shape[0], shape[1], shape[2] if len(shape) == 3 else 1)
        block = np.atleast_3d(_floats(data, what))
    return blank_marks(block, missing)


def padded(
    items: Sequence[NDArray[np.float64]], ids: Sequence[str] | None = None
) -> NDArray[np.float64]:
    """Stack (time,) or (time, column) arrays of unequal lengths."""
    if not items:
        raise InputError("there are no series")
    names = ids or range(len(items))
    width = items[0].shape[1] if items[0].ndim == 2 else 1
    for name, item in zip(names, items, strict=True):
        if item.ndim not in (1, 2):
            raise InputError(
                f"series {name!r} must be shaped (time,) or (time, channel), not {item.shape}"
            )
        if (own := item.shape[1] if item.ndim == 2 else 1) != width:
            raise InputError(
                f"series {name!r} has {own} channels, and {names[0]!r} has {width}. Each must be "
                "shaped (time, channel); transpose those shaped (channel, time), as in aeon."
            )
    longest = max(map(len, items))
    check_size(len(items), longest, width)
    block = np.full((len(items), longest, width), np.nan)
    for row, item in enumerate(items):
        block[row, : len(item)] = item.reshape(len(item), width)
    return block


def blank_marks(numbers: NDArray[np.float64], missing: Sequence[str]) -> NDArray[np.float64]:
    """Set numeric marks such as -999 to NaN, in place."""
    for mark in missing:
        with suppress(ValueError, OverflowError), np.errstate(over="ignore"):
            value = float(mark)
            numbers[numbers == value] = np.nan
            # A file of single-precision numbers holds -999.9 only roughly.
            if np.isfinite(single := np.float32(value)) and not value.is_integer():
                numbers[numbers == float(single)] = np.nan
    return numbers


def _floats(data: Any, what: str) -> NDArray[np.float64]:
    if hasattr(data, "detach"):
        data = data.detach().cpu()
    try:
        array = np.ma.asarray(data) if np.ma.isMaskedArray(data) else np.asarray(data)
        if array.dtype.kind == "c":
            raise TypeError("Complex data not supported; give each part as a channel")
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        return np.asarray(np.ma.filled(array.astype(np.float64, order="C"), np.nan))
    except (TypeError, ValueError) as error:
        raise _NotNumbers(f"{what} must hold real numbers: {error}") from error
