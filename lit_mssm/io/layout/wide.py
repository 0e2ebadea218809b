"""Series that share their times, from a table with a row or a column for each."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lit_mssm.data.left_out import placed_among
from lit_mssm.data.series import SeriesSet, Values
from lit_mssm.data.timeline import Timeline
from lit_mssm.errors import InputError
from lit_mssm.io import audit
from lit_mssm.io.layout.arrays import finished
from lit_mssm.io.layout.indicators import read_covariates
from lit_mssm.io.layout.measures import timed_columns
from lit_mssm.io.layout.placing import series_from, with_blank_rows
from lit_mssm.io.layout.roles.sheet import RoleSheet
from lit_mssm.io.layout.rows import drop_untimed_rows, ids_of_rows, labels_of_series
from lit_mssm.io.layout.words import read_values
from lit_mssm.io.table import Table
from lit_mssm.io.times.columns import read_times
from lit_mssm.io.times.grid import Placement, place


def from_wide(sheet: RoleSheet) -> SeriesSet:
    """Read a table with a row for each series."""
    values, table, chosen = _without_totals(sheet), sheet.table, sheet.chosen
    series, names = np.arange(len(table)), chosen.values
    # Without ids a series is known by its position, so the blank rows count too.
    ids = [str(row) for row in series + np.searchsorted(table.blank_rows, table.rows)]
    if chosen.id:
        codes, ids = ids_of_rows(table, chosen)
        if len(ids) < len(table):
            again = int((codes != series).argmax())
            raise InputError(
                f"series {ids[codes[again]]!r} is in {table.where(codes[again])} and "
                f"{table.where(again)}. Name the columns that tell them apart with --data.id."
            )
    measures = timed_columns(names) if table.headed else {}
    cells = {n: (c, time) for c, own in enumerate(measures.values()) for n, time in own.items()}
    moments, times = np.arange(len(names)), None
    if len(measures) > 1:
        moments = pd.factorize(np.array([cells[name][1] for name in names], dtype=object))[0]
    heads = [names[first] for first in np.unique(moments, return_index=True)[1]]
    if measures:
        positions = {name: position for position, name in enumerate(table.columns, 1)}
        header = Table(
            {"the header": pa.chunked_array([[cells[name][1] for name in heads]])},
            np.array([positions[name] for name in heads]),
            notes=table.notes,
            row_word="column",
            settled=table.settled,
        )
        times = read_times(header, ["the header"], chosen)
        table.clock = header.clock
    elif table.headed:
        table.notes.append("Took the columns as steps, in the order given (--data.values).")
    rows = Timeline(np.zeros(len(heads), np.int64), times, lambda at: f"column {heads[at]!r}")
    if rows.dated:
        audit.audit_times(rows, header, replace(chosen, time=["the header"]))
    block = np.full((len(table), len(heads), max(len(measures), 1)), np.nan)
    block[:, moments, [cells[name][0] for name in names] if measures else 0] = values
    found = _on_one_clock(
        sheet,
        rows,
        place(rows, chosen.step),
        block,
        lambda owner, moment: f"{table.where(owner)}, {rows.where(moment)}",
        ids=ids,
        labels=labels_of_series(table, chosen, sheet.options, series, ids),
        **{"channels": list(measures), "named": True} if len(measures) > 1 else {},
        **read_covariates(table, chosen, sheet.options.covariates, series, ids),
    )
    if chosen.id or not table.blank_rows:
        return found
    return placed_among(found, [str(row) for row in range(len(table) + len(table.blank_rows))])


def from_columns(sheet: RoleSheet) -> SeriesSet:
    """Read a table with a column for each series."""
    if sheet.roles["time"]:
        drop_untimed_rows(sheet.table, sheet.chosen)
    values, table, chosen = _without_totals(sheet), sheet.table, sheet.chosen
    times = read_times(table, chosen.time, chosen) if chosen.time else None
    rows = Timeline(np.zeros(len(table), np.int64), times, table.where)
    if times is not None:
        audit.audit_times(rows, table, chosen)
    placement = place(rows, chosen.step)
    return _on_one_clock(
        sheet,
        rows,
        placement if chosen.time else with_blank_rows(placement, rows, table),
        values.T[..., None],
        lambda owner, row: f"{table.where(row)}, column {chosen.values[owner]!r}",
        ids=chosen.values if table.headed else [str(n) for n in range(len(chosen.values))],
    )


def _without_totals(sheet: RoleSheet) -> Values:
    names = list(sheet.roles["values"])
    values = read_values(sheet.table, names, sheet.chosen)
    is_timed = sheet.layout == "wide" and timed_columns(names)
    if sheet.table.headed and not sheet.given["values"] and not is_timed:
        values = values[:, sheet.keep_values(audit.totals_among(names, values, by_name_only=False))]
    sheet.note()
    return values


def _on_one_clock(
    sheet: RoleSheet,
    rows: Timeline,
    placement: Placement,
    block: Values,
    where: Callable[[int, int], str],
    **fields: Any,
) -> SeriesSet:
    """Build series from (series, time, channel) numbers. Each ends at its last value."""
    # Another file has other times or series, so its value columns have other names.
    chosen = replace(sheet.chosen, values=sheet.options.values, absent=None)
    fields = {"channels": ["y"], "input_names": [], **fields}
    whole, sources = series_from(rows, placement, block, sheet.table, chosen, **fields)
    series = whole.cut(whole.observed_lengths.clip(min=1))
    return finished(
        series, chosen, lambda at, _: where(series.owners[at], sources[series.steps[at]])
    )
