"""From a table's timed rows to series with a row for each step."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lit_mssm.data.calendar import step_name
from lit_mssm.data.recorded import with_recorded_times, with_times
from lit_mssm.data.series import Rows, SeriesSet, Values
from lit_mssm.data.timeline import Timeline
from lit_mssm.errors import InputError, UnevenTimes
from lit_mssm.io import audit
from lit_mssm.io.limits import check_size
from lit_mssm.io.table import Table
from lit_mssm.io.times.grid import Placement, place
from lit_mssm.settings.reading import RECORDED, ReadOptions
from lit_mssm.wording import counted


def placement_of(
    rows: Timeline, values: Values, names: list[str], chosen: ReadOptions
) -> Placement:
    """Place the rows of a table, unless those that are absent may be counts of 0."""
    is_timed = rows.is_timed and chosen.step != "rows"
    is_doubtful = chosen.absent is None and is_timed and audit.may_lack_zeros(names, values)
    if not (is_doubtful or chosen.absent == "zero"):
        return place(rows, chosen.step)
    if not is_timed:
        raise InputError("--data.absent zero needs times (--data.time), and no --data.step rows")
    try:
        placement = place(rows, None if chosen.step == RECORDED else chosen.step)
    except UnevenTimes:  # so sparse that the step does not show, or a row for each sale
        are_whole = (rows.times == rows.times.astype("M8[D]" if rows.dated else int)).all()
        if is_doubtful and not are_whole:
            return place(rows, chosen.step)
        placement = place(rows, "day" if rows.dated else 1)
    if is_doubtful:
        audit.refuse_absent_zeros(rows, placement)
        return place(rows, chosen.step)
    grid = placement.grid
    assert grid is not None
    steps = placement.steps + grid.offsets[rows.series]
    last = steps[~np.isnan(values[rows.order]).all(1)].max(initial=0)
    lengths = np.maximum(placement.lengths + grid.offsets, last + 1)
    return replace(placement, steps=steps, lengths=lengths, grid=replace(grid, offsets=0 * lengths))


def with_blank_rows(placement: Placement, rows: Timeline, table: Table) -> Placement:
    """With only its position to go by, an empty row is a gap, unless the file is double-spaced."""
    skips = np.maximum(np.diff(table.rows, prepend=table.rows[0]), 1)
    if np.median(skips) > 1 or len(skips) != len(rows.order):
        return placement
    steps = skips.cumsum() - skips.cumsum()[rows.first][rows.series]
    return replace(placement, steps=steps, lengths=steps[rows.first + rows.counts - 1] + 1)


def series_from(
    rows: Timeline,
    placement: Placement,
    numbers: Values,
    table: Table,
    chosen: ReadOptions,
    **fields: Any,
) -> tuple[SeriesSet, Rows]:
    """Return the series, and for each of their steps the row of the timeline that it came from.

    `numbers` are (copy, row, column), unsorted. A wide table has one timeline, and a copy of it
    for each series.
    """
    (n_copies, _, width), n_channels = numbers.shape, len(fields["channels"])
    lengths, grid, size = placement.lengths, placement.grid, int(placement.lengths.sum())
    try:
        check_size(size * n_copies, width, lengths.max())
    except InputError as error:
        raise (UnevenTimes.because(error) if placement.divided else error) from None
    table.notes += placement.notes
    places = np.empty_like(placement.steps)
    places[rows.order] = (lengths.cumsum() - lengths)[rows.series] + placement.steps
    block, sources = np.full((n_copies, size, width), np.nan), np.zeros(size, np.int64)
    sources[places] = np.arange(len(places))
    if chosen.absent == "zero":
        block[..., :n_channels] = 0
    if (rows.continues & (np.diff(placement.steps) == 0)).any():
        steps = pd.DataFrame(numbers.swapaxes(0, 1).reshape(len(places), -1)).groupby(places)
        verb, means = "Averaged", steps.mean()
        if chosen.absent == "zero":  # counts add up
            verb, means.iloc[:, :n_channels] = "Summed", steps.sum(min_count=1).iloc[:, :n_channels]
        if count := len(chosen.events):  # and so do doses
            means.iloc[:, -count:] = steps.sum().iloc[:, -count:]
        table.notes.append(f"{verb} {len(places):,} times into {counted(len(means), 'step')}.")
        places, numbers = means.index, means.to_numpy().reshape(-1, n_copies, width).swapaxes(0, 1)
    block[:, places] = numbers
    copies = np.tile(np.arange(len(lengths)), n_copies)
    if grid is not None and placement.divided:  # new series may not show so fine a step
        chosen = replace(chosen, step=step_name(grid.step, grid.unit))
    values, inputs = map(np.ascontiguousarray, np.split(block.reshape(-1, width), [n_channels], 1))
    series = SeriesSet(
        values,
        lengths[copies],
        inputs,
        grid=grid and replace(grid.take(copies), **table.clock),
        notes=table.notes,
        source=replace(chosen, **table.settled),
        **fields,
    )
    if chosen.step != RECORDED or not rows.is_timed:
        return series, sources
    if grid is not None:
        return with_recorded_times(series, chosen), sources
    return with_times(series, np.tile(rows.times, n_copies), chosen, **table.clock), sources
