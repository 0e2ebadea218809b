"""Series from objects in memory: arrays, lists of arrays and data frames."""

import sys
from typing import Any

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError
from lit_mssm.io.arrays import as_block, from_blocks
from lit_mssm.io.options import ReadOptions


def as_series(data: Any, inputs: Any = None, options: ReadOptions | None = None) -> SeriesSet:
    """Check `data` and copy it into a `SeriesSet`.

    `data` is an array shaped (series, time) or (series, time, channel), a list of arrays shaped
    (time,) or (time, channel), or a data frame whose columns `options` names. NaN is missing.
    """
    options = options or ReadOptions()
    if isinstance(data, SeriesSet):
        if inputs is not None:
            raise InputError("a SeriesSet carries its own inputs; do not pass others")
        return data
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(data, pandas.DataFrame):
        from lit_mssm.io.tables import from_frame

        if inputs is not None:
            raise InputError("name a data frame's input columns with ReadOptions(inputs=[...])")
        return from_frame(data, options)
    values = as_block(data, "the data", options.missing)
    if inputs is None:
        return from_blocks(values)
    input_block = as_block(inputs, "the inputs", options.missing)
    if isinstance(data, list | tuple) and isinstance(inputs, list | tuple):
        for row, (own, given) in enumerate(zip(data, inputs, strict=False)):
            if len(own) != len(given):
                raise InputError(f"series {row} has {len(own)} steps, and its inputs {len(given)}")
    return from_blocks(values, input_block)
