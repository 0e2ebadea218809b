"""Put an update's rows after those that each series has had."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lit_mssm.data.clock import place_name
from lit_mssm.data.events import are_events
from lit_mssm.data.series import Rows, SeriesSet, Values, steps_within
from lit_mssm.errors import InputError
from lit_mssm.wording import counted

LONG_GAP = 1000  # usual steps; one beyond this and beyond 20 times a series' past is a wrong time


class Ends(NamedTuple):
    """Where each series' rows so far have ended. One that has had none has `n_steps` of 0."""

    n_steps: Rows
    last_time: Values  # as recorded, or the last step's place on the grid
    start: Values  # of a series that counts its times from its own first
    n_waiting: Rows  # steps without times and values, which came after the last value
    values: Values  # (series, row, channel): the last few as read, for a difference
    inputs: Values  # (series, input)

    @classmethod
    def before_any(cls, count: int, n_rows: int, n_channels: int, n_inputs: int) -> "Ends":
        zeros, nothing = np.zeros(count, np.int64), np.full(count, np.nan)
        values = np.full((count, n_rows, n_channels), np.nan)
        return cls(zeros, nothing, nothing, zeros, values, np.zeros((count, n_inputs)))

    def take(self, rows: Rows) -> "Ends":
        return Ends(*(part[rows] for part in self))  # type: ignore[arg-type]


class Arrival(NamedTuple):
    """`series` are those at `positions` in the update, from their next step to their last value."""

    series: SeriesSet
    positions: Rows
    times: Values  # (row,): as recorded, or the place on the grid
    note: str  # on the rows that were left out


def is_timed(series: SeriesSet) -> bool:
    return series.grid is not None or series.clock is not None


def arrival(update: SeriesSet, ends: Ends, accepts_far_times: bool = False) -> Arrival:
    """Return the rows that are new, with empty ones for the steps that a series has skipped.

    Rows after a series' last value wait, since their values may yet come.
    """
    is_known, times = ends.n_steps > 0, _times(update, ends)
    is_old = times <= ends.last_time[update.owners]
    is_new = ~is_old & (update.steps < update.observed_lengths[update.owners])
    positions = np.flatnonzero(update.each(np.logical_or, is_new))
    note = _note(update, is_old & update.is_seen)
    if not len(positions):
        return Arrival(update, positions, times[:0], note)
    lengths = update.each(np.add, is_new)[positions]
    series = update if len(positions) == len(update) else update.take(positions)
    series = series.keeping(is_new[np.isin(update.owners, positions)])
    times, ends, is_known = times[is_new], ends.take(positions), is_known[positions]
    firsts, usual = times[lengths.cumsum() - lengths], series.clock.gap if series.clock else 1.0
    gaps = np.where(is_known, firsts - ends.last_time, 1.0)
    if (
        not accepts_far_times
        and (is_far := gaps / usual > np.maximum(LONG_GAP, 20 * ends.n_steps)).any()
    ):
        row = positions[is_far.argmax()]
        raise InputError(
            f"series {update.ids[row]!r} goes on at {place_name(update, row, 0)}, "
            f"{gaps[is_far][0] / usual:,.0f} steps after its last row. Correct the time, since all "
            "rows before it would count as late; if it is right, add --data.accept far_times."
        )
    if series.row_times is not None:
        clock = series.clock
        if clock is not None and clock.starts is not None:
            clock = replace(clock, starts=np.where(is_known, ends.start, clock.starts))
        return Arrival(replace(series, row_times=times, clock=clock), positions, times, note)
    # A new series without times counts from its first step, with a value or not.
    n_skipped = np.where(is_known, gaps - 1, 0 if series.grid else firsts).astype(np.int64)
    offsets = firsts.astype(np.int64) - n_skipped
    series = _with_gaps(series, n_skipped, np.where(is_known[:, None], ends.inputs, np.nan))
    if series.grid is not None:
        series = replace(series, grid=replace(series.grid, offsets=offsets))
    return Arrival(series, positions, (offsets[series.owners] + series.steps).astype(float), note)


def _times(update: SeriesSet, ends: Ends) -> Values:
    if not is_timed(update):
        return (ends.n_steps + ends.n_waiting)[update.owners] + update.steps.astype(float)
    if update.grid is not None:
        return update.grid.offsets[update.owners] + update.steps.astype(float)
    assert update.clock is not None and update.row_times is not None
    if update.clock.starts is None:
        return update.row_times
    times = update.row_times + np.nan_to_num(update.clock.starts - ends.start)[update.owners]
    # The sum is rounded, and a row that comes twice must not seem to be a little later.
    last = ends.last_time[update.owners]
    return np.where(np.abs(times - last) < 1e-9 * update.clock.gap, last, times)


def _with_gaps(series: SeriesSet, n_skipped: Rows, last_inputs: Values) -> SeriesSet:
    """Return the series after that many empty steps, whose inputs are interpolated."""
    if not n_skipped.any():
        return series
    longer = with_rows_before(series, n_skipped)
    is_gap, owners = longer.steps < n_skipped[longer.owners], longer.owners
    shares = np.where(is_gap, 1 - (longer.steps + 1) / (n_skipped[owners] + 1), 0.0)[:, None]
    inputs = longer.row_inputs + shares * np.nan_to_num(last_inputs[owners] - longer.row_inputs)
    inputs[is_gap[:, None] & are_events(series)] = 0.0
    return replace(
        longer, row_values=np.where(is_gap[:, None], np.nan, longer.row_values), row_inputs=inputs
    )


def with_rows_before(series: SeriesSet, counts: Rows | int) -> SeriesSet:
    """Return the series with that many copies of their first rows in front."""
    lengths = series.lengths + counts
    steps = steps_within(lengths) - np.broadcast_to(counts, len(series)).repeat(lengths)
    return series.gathered(series.firsts.repeat(lengths) + steps.clip(min=0), lengths)


def _note(update: SeriesSet, is_left: np.ndarray) -> str:
    if not is_left.any():
        return ""
    row, step = update.owners[is_left][0], update.steps[is_left][0]
    return (
        f"Left out {counted(int(is_left.sum()), 'row')} from a time that the series has already "
        f"reached, such as series {update.ids[row]!r} at {place_name(update, row, step)}. Such a "
        "row has come twice, or after later ones: a filter cannot go back, but monitor on the "
        "whole series can."
    )
