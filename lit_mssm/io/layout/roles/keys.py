"""Telling from their cells which columns name the series, and which only count the rows."""

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from lit_mssm.io.names import COUNTER_NAMES, ROW_NAMES, is_called
from lit_mssm.io.table import Table


def is_whole(table: Table, name: str) -> bool:
    return not any(re.fullmatch(r"-?\d*[.,]\d*[1-9].*", cell) for cell in table.sample(name))


def counts_rows(table: Table, name: str, min_rows: int = 20, min_rows_if_first: int = 6) -> bool:
    """Whether a column of numbers numbers the rows, which may since have been sorted or thinned.

    Measurements can run 1, 2, 3 by chance, so without a telling name it takes `min_rows` rows.
    """
    if is_called(name, ROW_NAMES):
        return True
    numbers = _integers(table, name)
    if numbers is None or len(numbers) < 2:
        return False
    first, called = name == next(iter(table.columns)), is_called(name, COUNTER_NAMES)
    if np.ptp(numbers) == len(numbers) - 1 and len(pd.unique(numbers)) == len(numbers):
        return called or len(numbers) >= (min_rows_if_first if first else min_rows)
    # A price index or a position may rise throughout too, but it does not stand first.
    return called and first and bool((np.diff(numbers) > 0).all())


def splits_files(table: Table, name: str, time: Sequence[str]) -> bool:
    """Return whether a column tells apart several series in a file."""
    files = np.asarray(table.file_of_row)
    n_parts, n_moments = (
        len(pd.unique(files * len(table) + table.codes(names).of_rows)) for names in ([name], time)
    )
    is_needed = n_moments < len(table) if time else 2 * n_parts <= len(table)
    return is_needed and n_parts > len(table.files) and 2 * table.distinct([name]) <= len(table)


def rises_within(table: Table, name: str, series: NDArray[np.int64]) -> bool:
    """Whether a column of numbers goes up from each row of a series to its next, as a time does."""
    numbers = pd.to_numeric(table.columns[name].to_pandas(), errors="coerce")
    changes = numbers.astype(float).groupby(series).diff().dropna()
    return len(changes) > 0 and bool((changes > 0).all())


def panel_key(
    table: Table, candidates: Sequence[str], time: Sequence[str], max_paired: int = 8
) -> list[str]:
    """The one column, or else the one pair, that evidently tells apart the rows of each time.

    Almost any measurement makes the times unique. A key also gives series of several rows, which
    either stand together or have most times in common. Empty if there is none, or it is unclear.
    """
    times, moments = table.codes(time)
    restarts = (np.diff(times) < 0).sum() > 1  # unlike a row that was entered twice
    if 3 * len(moments) > 2 * len(table) and not restarts:
        return []
    repeating = [name for name in candidates if 1 < table.distinct([name]) <= len(table) / 2]
    for groups in combinations(repeating, 1), combinations(repeating[:max_paired], 2):
        together: dict[bytes, list[str]] = {}
        interleaved: dict[bytes, list[str]] = {}
        for names in groups:
            series, ids = table.categories(names)
            unique = len(pd.unique(series * len(moments) + times)) == len(table)
            if not unique or 2 * len(ids) > len(table) or "" in ids:
                continue
            # Codes go by first appearance, so columns that split the rows alike share them.
            if (np.diff(series) >= 0).all():
                together.setdefault(series.tobytes(), list(names))
            elif 2 * len(table) > len(ids) * len(moments):
                interleaved.setdefault(series.tobytes(), list(names))
        if keys := list((together or interleaved).values()):
            return keys[0] if len(keys) == 1 else []
    return []


def _integers(table: Table, name: str) -> NDArray[np.int64] | None:
    try:
        table.columns[name][:100].cast(pa.int64())  # a cast is slow to fail
        column = table.columns[name].cast(pa.int64())
    except pa.ArrowException:
        return None
    return None if column.null_count else column.to_numpy()
