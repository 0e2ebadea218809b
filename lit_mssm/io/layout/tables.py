"""From a table in any of the three layouts to series."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from lit_mssm.data.clock import step_name
from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError
from lit_mssm.io.cells import Table
from lit_mssm.io.checks import check_size, counted, needing_even_steps, placed_among
from lit_mssm.io.formats.tables import frame_table, load_table
from lit_mssm.io.layout.arrays import from_blocks, numbered
from lit_mssm.io.layout.covariates import covariates_in_table
from lit_mssm.io.layout.indicators import Levels, holds_levels, indicator_names, read_indicators
from lit_mssm.io.layout.measures import Measures, timed_columns
from lit_mssm.io.layout.roles import assign_roles
from lit_mssm.io.layout.rows import ids_of_rows, labels_of_series, without_missed_visits
from lit_mssm.io.layout.stacked import unstacked
from lit_mssm.io.numerals import evident_marks, read_numbers
from lit_mssm.io.options import RECORDED, ReadOptions
from lit_mssm.io.times.dates import read_times
from lit_mssm.io.times.grid import Placement, place
from lit_mssm.io.times.recorded import place_as_recorded, recorded_fields


def read_table(path: Path, options: ReadOptions) -> SeriesSet:
    return from_table(load_table(path.read_bytes(), path.name, options), options)


def from_frame(frame: pd.DataFrame, options: ReadOptions) -> SeriesSet:
    return from_table(frame_table(frame), options)


def from_table(table: Table, options: ReadOptions, ids: list[str] | None = None) -> SeriesSet:
    """The table's series. `ids` names the files of a table that was joined from several."""
    table = unstacked(table, options)
    chosen = assign_roles(table, options)
    if marks := evident_marks(table, chosen.values, options.missing):
        chosen = replace(chosen, missing=[*chosen.missing, *marks])
    if chosen.layout == "long":
        return _long(table, chosen, options, ids)
    series = _wide(table, chosen, options) if chosen.layout == "wide" else _columns(table, chosen)
    # Another file has other times or series, so its value columns have other names.
    return replace(series, source=replace(series.source, values=options.values))


def _long(
    table: Table, chosen: ReadOptions, given: ReadOptions, files: list[str] | None
) -> SeriesSet:
    if chosen.id:
        series, ids = ids_of_rows(table, chosen)
    elif files and table.file_of_row is not None:
        series, ids = table.file_of_row, files
    else:
        series, ids = np.zeros(len(table), dtype=np.int64), ["0"]
    every_id = ids
    if chosen.step == RECORDED and chosen.time:
        series, ids = without_missed_visits(table, chosen, series, ids)
    placement = _place_rows(table, chosen, series, ids)
    numbers, input_names, levels = _values_and_inputs(table, chosen)
    with needing_even_steps() if placement.divided else nullcontext():
        check_size(len(ids), int(placement.lengths.max()), numbers.shape[1])
    block = _scatter(numbers, series, placement, table)
    width = len(chosen.values)
    found = from_blocks(
        np.ascontiguousarray(block[..., :width]),
        np.ascontiguousarray(block[..., width:]),
        placement.lengths,
        chosen.incomplete,
        ids=ids,
        channels=chosen.values if table.headed else numbered("y", width),
        input_names=input_names,
        labels=labels_of_series(table, chosen, given, series, ids),
        grid=placement.grid,
        notes=table.notes,
        named=table.headed,
        source=_with_step(chosen, placement),
        input_levels=levels,
        **recorded_fields(placement, series, chosen, table.clock),
        **covariates_in_table(table, chosen, given, series, ids),
    )
    return found if len(ids) == len(every_id) else placed_among(found, every_id)


def _values_and_inputs(
    table: Table, chosen: ReadOptions
) -> tuple[NDArray[np.float64], list[str], Levels]:
    """The (row, column) numbers, the names of the inputs among them, and text inputs' levels."""
    texts = [name for name in chosen.inputs if holds_levels(table, name, chosen)]
    numeric = chosen.values + [name for name in chosen.inputs if name not in texts]
    numbers = read_numbers(table, numeric, chosen)
    if not texts:
        return numbers, list(chosen.inputs), {}
    blocks, names, levels = [numbers[:, : len(chosen.values)]], [], {}
    for name in chosen.inputs:
        if name in texts:
            indicators, levels[name] = read_indicators(table, name, chosen.missing)
            blocks.append(indicators)
            names += indicator_names(name, levels[name])
        else:
            blocks.append(numbers[:, [numeric.index(name)]])
            names.append(name)
    return np.hstack(blocks), names, levels


def _with_step(chosen: ReadOptions, placement: Placement) -> ReadOptions:
    """Keep a step that new series, seen at only some of the times, would not show."""
    grid = placement.grid
    if grid is None or not placement.divided:
        return chosen
    return replace(chosen, step=step_name(grid.step, grid.unit))


def _wide(table: Table, chosen: ReadOptions, given: ReadOptions) -> SeriesSet:
    rows = np.arange(len(table))
    # Without ids a series is known by its position, so the blank rows count too.
    ids = [str(row) for row in rows + np.searchsorted(table.blank_rows, table.rows)]
    if chosen.id:
        series, ids = ids_of_rows(table, chosen)
        if len(ids) < len(table):
            again = int((series != rows).argmax())
            raise InputError(
                f"series {ids[series[again]]!r} is in {table.where(series[again])} and "
                f"{table.where(again)}. Name the columns that tell them apart with --data.id."
            )
    names = chosen.values
    measures = timed_columns(names) if table.headed else {}
    moments, placement = _place_columns(table, chosen, measures)
    numbers = dict(zip(names, read_numbers(table, names, chosen).T, strict=True))
    groups = [list(columns) for columns in measures.values()] or [names]
    check_size(len(table), int(placement.lengths[0]), len(groups))
    block = np.full((len(placement.steps), len(table), len(groups)), np.nan)
    for channel, columns in enumerate(groups):
        for name in columns:
            block[moments[name], :, channel] = numbers[name]
    named: dict[str, Any] = {"channels": list(measures), "named": True} if len(measures) > 1 else {}
    labels = labels_of_series(table, chosen, given, rows, ids)
    named |= covariates_in_table(table, chosen, given, rows, ids)
    found = _on_one_clock(block, placement, table, chosen, ids=ids, labels=labels, **named)
    if chosen.id or not table.blank_rows:
        return found
    return placed_among(found, [str(row) for row in range(len(table) + len(table.blank_rows))])


def _place_columns(
    table: Table, chosen: ReadOptions, measures: Measures
) -> tuple[dict[str, int], Placement]:
    """Number the moments at which a wide table's columns were measured, and give each its step."""
    names, times = chosen.values, None
    moments = {name: position for position, name in enumerate(names)}
    when = {name: time for columns in measures.values() for name, time in columns.items()}
    if len(measures) > 1:
        codes, _ = pd.factorize(np.array([when[name] for name in names], dtype=object))
        moments = dict(zip(names, codes.tolist(), strict=True))
        names = [names[first] for first in np.unique(codes, return_index=True)[1]]
    if measures:
        positions = {name: position for position, name in enumerate(table.columns, 1)}
        header = Table(
            {"the header": pa.chunked_array([[when[name] for name in names]])},
            np.array([positions[name] for name in names]),
            notes=table.notes,
            row_word="column",
        )
        times = read_times(header, ["the header"], chosen)
        table.clock = header.clock
    elif table.headed:
        table.notes.append("Took the columns as steps, in the order given (--data.values).")
    one_series = np.zeros(len(names), dtype=np.int64)
    placement = _place(one_series, times, chosen.step, lambda at: f"column {names[at]!r}")
    return moments, _noted(placement, table)


def _columns(table: Table, chosen: ReadOptions) -> SeriesSet:
    placement = _place_rows(table, chosen, np.zeros(len(table), dtype=np.int64), None)
    numbers = read_numbers(table, chosen.values, chosen)[..., None]
    ids = chosen.values if table.headed else None
    return _on_one_clock(numbers, placement, table, chosen, ids=ids)


def _on_one_clock(
    numbers: NDArray[np.float64],
    placement: Placement,
    table: Table,
    chosen: ReadOptions,
    **fields: Any,
) -> SeriesSet:
    """Series from (time, series, channel) numbers that share their times."""
    n_times, n_series, width = numbers.shape
    check_size(n_series, int(placement.lengths[0]), width)
    one_series, first = np.zeros(n_times, np.int64), np.zeros(n_series, np.int64)
    flat = _scatter(numbers.reshape(n_times, -1), one_series, placement, table)
    if recorded := recorded_fields(placement, one_series, chosen, table.clock):
        fields |= {"times": recorded["times"][first], "clock": recorded["clock"].take(first)}
    return from_blocks(
        np.ascontiguousarray(flat.reshape(-1, n_series, width).swapaxes(0, 1)),
        incomplete=chosen.incomplete,
        grid=placement.grid and placement.grid.take(first),
        notes=table.notes,
        source=_with_step(chosen, placement),
        **fields,
    )


def _place(
    series: NDArray[np.int64],
    times: NDArray[Any] | None,
    step: str | float | None,
    where: Callable[[int], str],
    ids: list[str] | None = None,
) -> Placement:
    if step == RECORDED and times is not None:
        return place_as_recorded(series, times, where, ids)
    return place(series, times, step, where, ids)


def _noted(placement: Placement, table: Table) -> Placement:
    """Pass the placement's notes to the table, and the table's zone to the grid."""
    table.notes += placement.notes
    return replace(placement, grid=placement.grid and replace(placement.grid, **table.clock))


def _place_rows(
    table: Table, chosen: ReadOptions, series: NDArray[np.int64], ids: list[str] | None
) -> Placement:
    times = read_times(table, chosen.time, chosen) if chosen.time else None
    placement = _noted(_place(series, times, chosen.step, table.where, ids), table)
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
