"""From a table in any of the three layouts to series."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError
from lit_mssm.io.arrays import from_blocks, numbered
from lit_mssm.io.cells import Table
from lit_mssm.io.checks import check_size, counted, listing
from lit_mssm.io.dates import read_times
from lit_mssm.io.grid import Placement, place
from lit_mssm.io.numerals import read_numbers
from lit_mssm.io.options import ReadOptions
from lit_mssm.io.roles import assign_roles, time_headers
from lit_mssm.io.sources import frame_table, load_table


def read_table(path: Path, options: ReadOptions) -> SeriesSet:
    return from_table(load_table(path.read_bytes(), path.name, options), options)


def from_frame(frame: pd.DataFrame, options: ReadOptions) -> SeriesSet:
    return from_table(frame_table(frame), options)


def from_table(table: Table, options: ReadOptions, ids: list[str] | None = None) -> SeriesSet:
    """The table's series. `ids` names the files of a table that was joined from several."""
    chosen = assign_roles(table, options)
    if chosen.layout == "long":
        return _long(table, chosen, options, ids)
    series = _wide(table, chosen, options) if chosen.layout == "wide" else _columns(table, chosen)
    # Another file has other times or series, so its value columns have other names.
    return replace(series, source=replace(chosen, values=options.values))


def _long(
    table: Table, chosen: ReadOptions, given: ReadOptions, files: list[str] | None
) -> SeriesSet:
    if chosen.id:
        series, ids = _ids(table, chosen)
    elif files and table.file_of_row is not None:
        series, ids = table.file_of_row, files
    else:
        series, ids = np.zeros(len(table), dtype=np.int64), ["0"]
    placement = _place_rows(table, chosen, series, ids)
    names = chosen.values + chosen.inputs
    check_size(len(ids), int(placement.lengths.max()), len(names))
    block = _scatter(read_numbers(table, names, chosen), series, placement, table)
    width = len(chosen.values)
    return from_blocks(
        np.ascontiguousarray(block[..., :width]),
        np.ascontiguousarray(block[..., width:]),
        placement.lengths,
        ids=ids,
        channels=chosen.values if table.headed else numbered("y", width),
        input_names=chosen.inputs,
        labels=_labels(table, chosen, given, series, ids),
        grid=placement.grid,
        notes=table.notes,
        named=table.headed,
        source=chosen,
    )


def _wide(table: Table, chosen: ReadOptions, given: ReadOptions) -> SeriesSet:
    rows = np.arange(len(table))
    ids = [str(row) for row in rows]
    if chosen.id:
        series, ids = _ids(table, chosen)
        if len(ids) < len(table):
            again = int((series != rows).argmax())
            raise InputError(
                f"series {ids[series[again]]!r} is in {table.where(series[again])} and "
                f"{table.where(again)}. Name the columns that tell them apart with --data.id."
            )
    names, times = chosen.values, None
    if table.headed and time_headers(names) == names:
        positions = {name: position for position, name in enumerate(table.columns, 1)}
        header = Table(
            {"the header": pa.chunked_array([names])},
            np.array([positions[name] for name in names]),
            notes=table.notes,
            row_word="column",
        )
        times = read_times(header, ["the header"], chosen)
    placement = place(
        np.zeros(len(names), dtype=np.int64), times, chosen.step, lambda at: f"column {names[at]!r}"
    )
    numbers = read_numbers(table, names, chosen).T
    labels = _labels(table, chosen, given, rows, ids)
    return _on_one_clock(numbers, placement, table, ids=ids, labels=labels)


def _columns(table: Table, chosen: ReadOptions) -> SeriesSet:
    placement = _place_rows(table, chosen, np.zeros(len(table), dtype=np.int64), None)
    numbers = read_numbers(table, chosen.values, chosen)
    return _on_one_clock(numbers, placement, table, ids=chosen.values if table.headed else None)


def _on_one_clock(
    numbers: NDArray[np.float64], placement: Placement, table: Table, **fields: Any
) -> SeriesSet:
    """Series from (time, series) numbers that share their times."""
    n_series = numbers.shape[1]
    check_size(n_series, int(placement.lengths[0]), 1)
    block = _scatter(numbers, np.zeros(len(numbers), dtype=np.int64), placement, table)
    grid = placement.grid and placement.grid.take(np.zeros(n_series, dtype=np.int64))
    return from_blocks(np.ascontiguousarray(block.T), grid=grid, notes=table.notes, **fields)


def _place_rows(
    table: Table, chosen: ReadOptions, series: NDArray[np.int64], ids: list[str] | None
) -> Placement:
    times = read_times(table, chosen.time, chosen) if chosen.time else None
    placement = place(series, times, chosen.step, table.where, ids)
    if chosen.time or chosen.id:
        return placement
    # With only its position to go by, an empty row is a gap, unless the file is double-spaced.
    skips = np.maximum(np.diff(table.rows, prepend=table.rows[0]), 1)
    if np.median(skips) > 1 or skips.max() == 1:
        return placement
    return replace(place(series, skips.cumsum().astype(float), 1, table.where, ids), grid=None)


def _scatter(
    numbers: NDArray[np.float64], series: NDArray[np.int64], placement: Placement, table: Table
) -> NDArray[np.float64]:
    """Put (row, column) numbers into a (series, time, column) block."""
    n_series, n_steps = len(placement.lengths), int(placement.lengths.max())
    cells: Any = series * n_steps + placement.steps
    if placement.shared:
        means = pd.DataFrame(numbers).groupby(cells).mean()
        table.notes.append(f"Averaged {len(cells):,} times into {counted(len(means), 'step')}.")
        cells, numbers = means.index, means.to_numpy()
    block = np.full((n_series * n_steps, numbers.shape[1]), np.nan)
    block[cells] = numbers
    return block.reshape(n_series, n_steps, -1)


def _ids(table: Table, chosen: ReadOptions) -> tuple[NDArray[np.int64], list[str]]:
    series, ids = table.categories(chosen.id)
    if "" in ids:
        row = (series == ids.index("")).argmax()
        raise InputError(f"{table.where(row)} has no id in {listing(chosen.id)}")
    spellings: dict[str, str] = {}
    for name in ids:
        if (other := spellings.setdefault(name.casefold(), name)) != name:
            table.notes.append(
                f"Ids that differ in case, such as {other!r} and {name!r}, stay apart."
            )
            break
    return series, ids


def _labels(
    table: Table, chosen: ReadOptions, given: ReadOptions, series: NDArray[np.int64], ids: list[str]
) -> list[str] | None:
    """Each series' label, which may stand in only some of its rows."""
    if not chosen.label:
        return None
    codes, texts = table.categories([chosen.label])
    if not table.headed:
        texts = [_whole_if_possible(text) for text in texts]
    stated = np.array([bool(text) for text in texts])[codes]
    own = np.full(len(ids), -1)
    own[series[stated]] = codes[stated]
    if (differs := stated & (own[series] != codes)).any():
        row = differs.argmax()
        both = listing([texts[codes[row]], texts[own[series[row]]]])
        cause = f"series {ids[series[row]]!r} has two labels ({both}; see {table.where(row)})"
    elif (own < 0).any():
        cause = f"series {ids[own.argmin()]!r} has no label"
    else:
        return [texts[code] for code in own]
    if given.label:
        raise InputError(f"{cause} in the column {chosen.label!r}")
    table.notes.append(f"Did not use {chosen.label!r}: {cause}.")
    return None


def _whole_if_possible(text: str) -> str:
    """Older UCR files write the class 1 as 1.0000000e+00."""
    try:
        return str(float(text)).removesuffix(".0") if "." in text else text
    except ValueError:
        return text
