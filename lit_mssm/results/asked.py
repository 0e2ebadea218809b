"""Times at which a user asks for forecasts or states, and series with steps at those times."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.calendar import elapsed, step_name
from lit_mssm.data.clock import (
    clock_times,
    parse_time,
    recorded_labels,
    since_origin,
    times_at,
    times_of_steps,
)
from lit_mssm.data.events import are_events
from lit_mssm.data.recorded import with_recorded_times
from lit_mssm.data.series import Clock, SeriesSet, steps_within
from lit_mssm.errors import InputError
from lit_mssm.io.limits import MAX_STEPS, check_size

Steps = NDArray[np.int64]


def asked_times(series: SeriesSet, times: Any) -> SeriesSet:
    """Series without values whose steps are at `times`, by which a table of results is labelled.

    `times` are the user's numbers or dates: one list for all series, or a row for each. Where the
    series have dates, or count from their own first times, a number is a time on that clock.

    Example:
        >>> from lit_mssm.io.containers import as_series
        >>> asked_times(as_series([[1, 2], [3, 4]]), ["2", 5]).times.tolist()
        [[2.0, 5.0], [2.0, 5.0]]
    """
    timed, given = with_recorded_times(series), np.atleast_1d(_cells(times))
    clock = timed.clock or Clock()
    if given.ndim == 2 and series.left_out and len(given) == len(series.all_ids):
        given = given[series.input_rows]
    if not given.size:
        raise InputError("--times needs at least one time")
    if given.shape[:-1] not in ((), (len(series),)):
        raise InputError(
            f"the times must be one list for all series, or {len(series):,} lists of one length"
        )
    shape = len(series), given.shape[-1]
    check_size(shape[0] * shape[1], len(series.channels), shape[1])
    dated = clock.unit != "number" and not all(map(_is_number, given.flat))
    moments = np.array([parse_time(time, dated, "--times", clock) for time in given.flat])
    if clock.unit == "day" and not dated and np.abs(moments).max() > 150_000:
        raise InputError("--times takes dates like 2024-01-31, or days from the origin")
    moments = np.broadcast_to(moments.reshape(given.shape), shape)
    counted = not dated and (clock.unit != "number" or clock.starts is not None)
    own = moments if counted else since_origin(moments, clock, np.arange(len(series))[:, None])
    return replace(
        timed,
        row_values=np.full((own.size, len(series.channels)), np.nan),
        lengths=np.full(len(series), shape[1]),
        row_inputs=np.zeros((own.size, len(series.input_names))),
        row_original=None,
        row_times=own.flatten(),
    )


def with_steps_at(
    series: SeriesSet, asked: SeriesSet, allowed: NDArray[np.bool_]
) -> tuple[SeriesSet, Steps]:
    """The series with empty steps at the `allowed` times of `asked`, and the step of each, or -1.

    A step's inputs act over the gap before it. A new step therefore takes those of the next one,
    which leaves the distribution of the observations as it was; past the end it keeps the last.
    """
    assert asked.times is not None
    if series.row_times is None:
        steps = np.where(allowed, _grid_steps(series, asked), -1)
        if steps.max() >= MAX_STEPS:
            raise InputError(f"--times reaches more than {MAX_STEPS:,} steps into a series")
        return lengthened(series, np.maximum(series.lengths, steps.max(1) + 1)), steps
    owners = np.concatenate([series.owners, allowed.nonzero()[0]])
    times = np.concatenate([series.row_times, asked.times[allowed]])
    order = np.lexsort((times, owners))  # at one time, the series' own rows come first
    owners, times, is_own = owners[order], times[order], order < len(series.row_times)
    kept = is_own | np.r_[True, (np.diff(times) != 0) | (np.diff(owners) != 0)]
    sources = np.minimum(is_own.cumsum() - is_own, series.lasts[owners])
    longer = _gathered(series, sources[kept], is_own[kept], np.bincount(owners[kept]), times[kept])
    steps, places = np.full(allowed.shape, -1), kept.cumsum() - 1 - longer.firsts[owners]
    steps[allowed] = places[order.argsort()][len(series.row_times) :]
    return longer, steps


def lengthened(series: SeriesSet, lengths: Steps) -> SeriesSet:
    """Cut the series to `lengths`, or continue them by empty steps with their last inputs."""
    check_size(int(lengths.sum()), len(series.channels), int(lengths.max()))
    owners, steps = np.repeat(np.arange(len(series)), lengths), steps_within(lengths)
    sources = np.minimum(series.firsts[owners] + steps, series.lasts[owners])
    times = None if series.row_times is None else times_of_steps(series, owners, steps)
    return _gathered(series, sources, steps < series.lengths[owners], lengths, times)


def with_repeated_inputs(series: SeriesSet, length: int) -> SeriesSet:
    """Cut or continue each series to `length` steps, for a simulation. Its inputs start again."""
    sources = series.firsts[:, None] + np.arange(length) % series.lengths[:, None]
    longer = lengthened(series, np.full(len(series), length))
    return replace(longer, row_inputs=series.row_inputs[sources.ravel()])


def _gathered(
    series: SeriesSet, sources: Steps, is_own: NDArray[np.bool_], lengths: Steps, times: Any
) -> SeriesSet:
    longer = replace(series.gathered(sources, lengths), row_times=times)
    longer.row_values[~is_own] = longer.as_read[~is_own] = np.nan
    longer.row_inputs[~is_own[:, None] & are_events(series)] = 0.0
    return longer


def _grid_steps(series: SeriesSet, asked: SeriesSet, tolerance: float = 0.02) -> Steps:
    """Counted from each series' beginning. `tolerance` is a share of a step."""
    assert asked.times is not None
    grid, rows = series.grid, np.arange(len(series))[:, None]
    places = asked.times
    if grid is not None and asked.clock is not None:
        moments = clock_times(asked.clock, rows, asked.times)
        amounts = elapsed(moments, grid.origin, grid.unit)
        amounts = amounts if grid.shifts is None else amounts - grid.shifts[:, None]
        places = amounts / grid.step - grid.offsets[:, None]
    steps = np.rint(places.clip(-1e9, 1e9)).astype(np.int64)
    off = np.abs(places - steps) > tolerance
    if grid is not None and grid.unit in ("month", "business day"):  # counted in whole ones
        off |= times_at(grid, rows, steps).astype("M8[D]") != moments.astype("M8[D]")
    if off.any():
        row, column = np.argwhere(off)[0]
        time = recorded_labels(asked, row, asked.times[row, column : column + 1])[0]
        raise InputError(
            f"the time {time} is not on a step of series {series.ids[row]!r}, which are "
            f"{step_name(grid.step, grid.unit) if grid else 1} apart. Only a family that takes "
            "uneven times can be asked about the times between."
        )
    return steps


def _cells(times: Any) -> NDArray[Any]:
    is_dated = getattr(getattr(times, "dtype", None), "kind", "") == "M"
    return np.asarray(times.astype(str) if is_dated else times, dtype=object)


def _is_number(time: Any) -> bool:
    """Return whether a time counts on the model's clock, unlike a date such as 20240131."""
    try:
        return not 18_000_000 < float(str(time)) < 22_000_000
    except ValueError:
        return False
