"""Series from a long table, which has a row for each step."""

from typing import Any

import numpy as np
import pandas as pd

from lit_mssm.data.calendar import Times
from lit_mssm.data.left_out import placed_among
from lit_mssm.data.levels import MAX_LEVELS, coded
from lit_mssm.data.series import Rows, SeriesSet, Values
from lit_mssm.data.timeline import Timeline
from lit_mssm.io import audit
from lit_mssm.io.cells import blanked, is_number
from lit_mssm.io.layout.arrays import finished, numbered
from lit_mssm.io.layout.indicators import read_covariates, read_inputs
from lit_mssm.io.layout.placing import placement_of, series_from, with_blank_rows
from lit_mssm.io.layout.roles.sheet import RoleSheet
from lit_mssm.io.layout.rows import drop_untimed_rows, ids_of_rows, labels_of_series
from lit_mssm.io.layout.words import read_values
from lit_mssm.io.limits import check_size
from lit_mssm.io.names import OCCASION_NAMES, REPLICATE_NAMES, is_called
from lit_mssm.io.table import Table
from lit_mssm.io.times.columns import read_times
from lit_mssm.settings.reading import RECORDED, ReadOptions


def from_long(sheet: RoleSheet) -> SeriesSet:
    """Read the times, audit them, and then read the numbers and place them."""
    table, chosen = sheet.table, sheet.chosen
    series, ids = ids_of_rows(table, chosen)
    every_id = ids
    if chosen.time and drop_untimed_rows(table, chosen):
        series, ids = ids_of_rows(table, chosen)
    parts = series
    if chosen.channel:  # each measure of a series has a time line of its own
        codes, cells = table.codes([chosen.channel])
        parts = pd.factorize(series * len(cells) + codes)[0]
    times = read_times(table, chosen.time, chosen, parts) if chosen.time else None
    owners = series[np.unique(parts, return_index=True)[1]] if chosen.channel else range(len(ids))
    rows = Timeline(parts, times, table.where, [ids[owner] for owner in owners])
    if times is not None:
        _audit_times(sheet, rows, parts, times)
    values, chosen = _measurements(sheet, rows), sheet.chosen
    channels = chosen.values if table.headed else numbered("y", len(chosen.values))
    inputs, input_names, levels = read_inputs(table, chosen)
    if chosen.channel:
        events = np.nan_to_num(inputs[:, (n_lasting := inputs.shape[1] - len(chosen.events)) :])
        values, channels, merged = _by_channel(table, chosen, values, series, parts, times, events)
        origins = np.unique(merged, return_index=True)[1]
        lasting = pd.DataFrame(inputs[:, :n_lasting]).groupby(merged).first().to_numpy(float)
        inputs = np.hstack([lasting, pd.DataFrame(events).groupby(merged).sum().to_numpy(float)])
        own_times = None if times is None else times[origins]
        rows = Timeline(series[origins], own_times, lambda row: table.where(origins[row]), ids)
    placement = placement_of(rows, values, channels, chosen)
    found, sources = series_from(
        rows,
        placement if chosen.time or chosen.id else with_blank_rows(placement, rows, table),
        np.hstack([values, inputs])[None],
        table,
        chosen,
        ids=ids,
        channels=channels,
        input_names=input_names,
        labels=labels_of_series(table, chosen, sheet.options, series, ids),
        named=table.headed,
        input_levels=levels,
        **read_covariates(table, chosen, sheet.options.covariates, series, ids),
    )
    found = finished(found, chosen, lambda row, _: rows.where(sources[row]))
    return found if len(ids) == len(every_id) else placed_among(found, every_id)


def _audit_times(sheet: RoleSheet, rows: Timeline, series: Rows, times: Times) -> None:
    table, chosen = sheet.table, sheet.chosen
    audit.audit_times(rows, table, chosen)
    if chosen.step not in (None, RECORDED) or "restarts" in (chosen.accept or ()):
        return
    guessed = chosen.values if len(chosen.values) > 1 and not sheet.given["values"] else []
    names = [*sheet.free, *guessed, *(n for n in chosen.inputs if is_called(n, OCCASION_NAMES))]
    others = {
        name: table.codes([name]).of_rows
        for name in names
        if len(table.sample(name)) <= MAX_LEVELS and not is_called(name, REPLICATE_NAMES)
    }
    if others:
        audit.refuse_restarts(rows, series, times, others, chosen.id)


def _measurements(sheet: RoleSheet, rows: Timeline) -> Values:
    """Return the (row, channel) values, less guessed columns that count steps or are totals."""
    names = list(sheet.roles["values"])
    values = read_values(sheet.table, names, sheet.chosen)
    if len(names) > 1 and not sheet.given["values"]:
        others = [
            n for n, own in zip(names, values.T, strict=True) if audit.counts_steps(n, own, rows)
        ]
        others += audit.totals_among(names, values, by_name_only=True)
        values = values[:, sheet.keep_values(others if len(others) < len(names) else [])]
        if values.shape[1] > 1 and not (sheet.roles["time"] or sheet.table.files):
            hint = sheet.time_hint(sheet.roles["values"])
            raise sheet.unclear(", but ".join(["no column is evidently the time", *hint]))
    sheet.note()
    return values


def _by_channel(
    table: Table,
    chosen: ReadOptions,
    values: Values,
    series: Rows,
    parts: Rows,
    times: Any,
    events: Values,
) -> tuple[Values, list[str], Rows]:
    """Join the rows of one time. Returns their values, the channels, and the joined row of each."""
    assert chosen.channel is not None
    (codes, texts), is_seen = table.categories([chosen.channel]), ~np.isnan(values).all(1)
    used = set(np.unique(codes[is_seen]).tolist())
    texts = [text if code in used else "" for code, text in enumerate(texts)]
    positions, levels = coded(blanked(texts, ()), chosen.channel, "channel", most=len(texts))
    table.refuser([chosen.channel])(
        is_seen & np.isnan(positions[codes]), "but its value needs a channel"
    )
    keys = pd.DataFrame({"series": series, "part": parts, "time": 0 if times is None else times})
    # A value that follows an event of its own time stays after it.
    keys["event"] = events.any(1)
    keys["after"] = keys.groupby(["series", "time"]).event.cumsum() - keys.event
    keys["repeat"] = keys.groupby(["part", "time", "after"]).cumcount()
    merged = keys.groupby(["series", "time", "after", "repeat"], sort=False).ngroup().to_numpy()
    check_size(merged.max() + 1, len(levels) * values.shape[1])
    block = np.full((merged.max() + 1, len(levels), values.shape[1]), np.nan)
    if chosen.absent == "zero":
        block[merged[is_seen]] = 0
    block[merged[is_seen], positions[codes[is_seen]].astype(int)] = values[is_seen]
    names = [f"{chosen.channel}={level}" if is_number(level) else level for level in levels]
    if len(chosen.values) > 1:
        names = [f"{name}/{column}" for name in names for column in chosen.values]
    return block.reshape(len(block), -1), names, merged
