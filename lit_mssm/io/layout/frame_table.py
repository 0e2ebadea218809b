"""A data frame as a table."""

from datetime import datetime, time
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lit_mssm.io.cells import tidy_name
from lit_mssm.io.table import Table, is_text


def frame_table(frame: pd.DataFrame, first_row: int = 0, **fields: Any) -> Table:
    """Return the frame's columns, after those of an index that says more than a position."""
    named = [(_name(name), column) for name, column in frame.items()]
    index = frame.index
    if index.name is not None or not isinstance(index, pd.RangeIndex):
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        named[:0] = [
            (_name(level.name), level.to_series()) for level in levels if level.name not in frame
        ]
    columns = [_arrow_column(column) for _, column in named]
    names = [tidy_name(name) for name, _ in named]
    categories = [isinstance(column.dtype, pd.CategoricalDtype) for _, column in named]
    has_numbers = any(dtype.kind in "iuf" for dtype in frame.dtypes)
    return Table.of(
        [name for name, _ in named],
        columns,
        np.arange(len(frame)) + first_row,
        declared_categories=frozenset(compress(names, categories)),
        declared_texts=frozenset(compress(names, map(is_text, columns)) if has_numbers else ()),
        declared_orders={
            name: list(map(cell_text, column.cat.categories))
            for name, (_, column) in compress(zip(names, named, strict=True), categories)
            if column.cat.ordered
        },
        **_levels(frame.columns) | fields,
    )


def _levels(columns: pd.Index) -> dict[str, Any]:
    if columns.nlevels != 2:
        return {}
    pairs = {_name(pair): tuple(map(cell_text, pair)) for pair in columns}
    return {
        "pairs": {name: pair for name, pair in pairs.items() if all(pair)},
        "level_names": tuple(map(cell_text, columns.names)),
    }


def _name(name: Any) -> str:
    return "/".join(filter(None, map(cell_text, name if isinstance(name, tuple) else [name])))


def _arrow_column(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if "interval" in str(getattr(column.dtype, "categories", column).dtype):
        column = column.map(str, na_action="ignore")
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array(column.map(cell_text, na_action="ignore"), pa.string(), from_pandas=True)
    if pa.types.is_dictionary(array.type):
        array = array.cast(array.type.value_type)
    if pa.types.is_nested(array.type) or pa.types.is_binary(array.type):
        return pa.array(column.astype(str), pa.string(), from_pandas=True)
    widened = pa.types.is_null(array.type) or pa.types.is_float16(array.type)
    return array.cast(pa.float64()) if widened else array


def cell_text(value: Any) -> str:
    """Return a cell or a name as it would be typed."""
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "" if value is None else str(value)
