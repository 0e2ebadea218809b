"""Between the user's own times, with their zone, and the steps or times that a model sees."""

import re
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.calendar import (
    DAY,
    TIME_UNITS,
    Times,
    advanced,
    elapsed,
    parse_step,
    shown,
    step_name,
)
from lit_mssm.data.series import Clock, SeriesSet, TimeGrid, Values
from lit_mssm.errors import InputError

PER_SERIES = ("offsets", "shifts", "starts", "anchors")  # among the fields of grids and clocks


def shared_fields(clock: TimeGrid | Clock) -> dict[str, Any]:
    """Return what all the series of a grid or a clock share, as plain data to save."""
    shared = {f.name: getattr(clock, f.name) for f in fields(clock) if f.name not in PER_SERIES}
    shared["own_starts"] = getattr(clock, "starts", None) is not None
    return {
        name: value for name, value in shared.items() if value is not None and value is not False
    }


def parse_time(time: Any, dated: bool, flag: str, clock: Clock) -> Any:
    """Return a finite number, or else a date as in 2024-01-31T08:00, on the clock."""
    with suppress(ValueError, TypeError):
        if not dated and np.isfinite(float(str(time))):
            return float(str(time))
        if dated and re.match(r"\d{4}-\d|\d{8}$", str(time)):
            import pandas as pd

            date = pd.DatetimeIndex([str(time)]).as_unit("us")
            if not clock.zone:
                return date.tz_localize(None).to_numpy()[0]
            return _on_clock(date if date.tz else date.tz_localize(clock.zone, [True]), clock)[0]
    kind = "dates, so write it like 2024-01-31" if dated else "plain numbers"
    raise InputError(f"{flag} has {str(time)!r}, but the times are {kind}")


def same_instants(times: Times, own: TimeGrid | Clock, other: TimeGrid | Clock) -> Times:
    """Move dates from one clock to another. Those without a zone are local to the other's."""
    if not other.zone or (own.zone, own.utc_offset) == (other.zone, other.utc_offset):
        return times
    return _on_clock(_zoned(times, own if own.zone else Clock(zone=other.zone)), other)


def since_origin(moments: Times, clock: Clock, rows: Any) -> Values:
    """Return numbers or dates of the series `rows` as the model sees them; the two broadcast."""
    dated = clock.unit != "number"
    amounts = elapsed(moments, clock.origin, "second" if dated else "number")
    amounts = amounts / TIME_UNITS[clock.unit] if dated else amounts
    return amounts if clock.starts is None else amounts - clock.starts[rows]


def clock_times(clock: Clock, rows: Any, times: NDArray[np.float64]) -> NDArray[Any]:
    """Return the numbers or dates of recorded `times` of the series `rows`; the two broadcast."""
    amounts = times if clock.starts is None else times + clock.starts[rows]
    if clock.unit == "number":
        return float(clock.origin) + amounts
    microseconds = amounts * TIME_UNITS[clock.unit] * 1e6
    # Whole seconds come back whole, though a day is no round share of a year.
    seconds, slack = np.round(microseconds, -6), 1 + 1e-12 * np.abs(microseconds)
    with np.errstate(invalid="ignore"):
        whole = np.where(np.abs(microseconds - seconds) < slack, seconds, np.rint(microseconds))
        return np.datetime64(str(clock.origin), "us") + whole.astype("m8[us]")


def times_at(grid: TimeGrid, rows: Any, steps: Any) -> NDArray[Any]:
    """Return the numbers or dates of `steps` of the series `rows`; the two broadcast."""
    amount = (grid.offsets[rows] + np.asarray(steps)) * float(grid.step)
    if grid.shifts is not None:
        amount = amount + grid.shifts[rows]
    if grid.unit == "number":
        # Rounding keeps 3 * 0.1 from showing as 0.30000000000000004.
        return np.round(float(grid.origin) + amount, 9 - int(np.floor(np.log10(grid.step))))
    origin: Any = np.datetime64(str(grid.origin), "us")
    return advanced(origin, amount, grid.unit, None if grid.anchors is None else grid.anchors[rows])


def moments_of(series: SeriesSet, rows: Any, times: Any) -> NDArray[Any]:
    """Return the numbers or dates of recorded `times`, or of steps, of the series `rows`."""
    if series.row_times is not None:
        return clock_times(series.clock or Clock(), rows, times)
    return np.asarray(times) if series.grid is None else times_at(series.grid, rows, times)


def time_scale(series: SeriesSet) -> tuple[float, str]:
    """Return the length of a step, or of a unit of recorded time, and its unit: "" for numbers."""
    if series.clock is not None:
        return 1.0, "" if series.clock.unit == "number" else series.clock.unit
    if series.grid is None:
        return 1.0, "step"
    size, _, unit = step_name(series.grid.step, series.grid.unit).partition(" ")
    if unit.startswith("minute") and series.grid.step * np.median(series.lengths) > DAY / 4:
        return float(size) / 60, "hour"
    return float(size), unit.removesuffix("s")


def times_of_steps(series: SeriesSet, rows: Any, steps: NDArray[Any]) -> Values:
    """Return recorded times, which go on past a series' end by its calendar or the usual gap."""
    assert series.row_times is not None
    clock, within = series.clock or Clock(), np.minimum(steps, series.lengths[rows] - 1)
    last, beyond = series.row_times[series.firsts[rows] + within], steps - within
    if not clock.pace or not beyond.any():
        return last + beyond * clock.gap
    size, unit = parse_step(clock.pace)
    anchors = None if clock.anchors is None else clock.anchors[rows]
    dates = advanced(clock_times(clock, rows, last), beyond * size, unit, anchors)
    return np.where(beyond > 0, since_origin(dates, clock, rows), last)


def time_labels(series: SeriesSet, row: Any, steps: NDArray[Any]) -> list[Any]:
    """Return the user's own times for `steps` of series `row`, also beyond its end.

    They are numbers or ISO dates, with an offset if the data had a zone; without a grid, the
    steps themselves. `row` may be an array that broadcasts with `steps`, to label many series in
    one call.
    """
    if series.row_times is not None:
        return recorded_labels(series, row, times_of_steps(series, row, steps))
    grid = series.grid
    if grid is None:
        return list((np.asarray(steps) + np.zeros_like(row)).tolist())
    step = grid.step if grid.unit in ("number", "second") else DAY
    times = times_at(grid, row, steps)
    whole_days = grid.zone and step % DAY == 0 and (times == times.astype("M8[D]")).all()
    labels = _in_zone(times, grid) if grid.zone and not whole_days else shown(times, step)
    return list(labels.tolist())


def place_name(series: SeriesSet, row: Any, step: Any) -> str:
    """Return the user's own time of a step, for a message."""
    timed = series.grid or series.clock
    return f"time {time_labels(series, row, np.array([step]))[0]}" if timed else f"step {step}"


def recorded_labels(series: SeriesSet, row: Any, times: NDArray[np.float64]) -> list[Any]:
    """Return the user's own numbers or ISO dates for `times` on the clock of series `row`."""
    clock = series.clock or Clock()
    moments = clock_times(clock, row, times)
    if clock.unit == "number":
        # Fifteen digits keep 0.1 + 0.2 from showing as 0.30000000000000004.
        largest = max(float(np.abs(moments).max(initial=0)), 1e-100)
        return list(shown(np.round(moments, 14 - int(np.floor(np.log10(largest))))).tolist())
    whole_days = (moments == moments.astype("M8[D]")).all()
    labels = _in_zone(moments, clock) if clock.zone and not whole_days else shown(moments)
    return list(labels.tolist())


def _zoned(times: Times, clock: TimeGrid | Clock) -> Any:
    import pandas as pd

    if clock.utc_offset is None:
        in_summer = np.ones(len(times), dtype=bool)  # of an hour that occurs twice, the first
        return pd.DatetimeIndex(times).tz_localize(clock.zone, in_summer, "shift_forward")
    utc = times - np.timedelta64(round(clock.utc_offset), "s")
    return pd.DatetimeIndex(utc, tz="UTC").tz_convert(clock.zone)


def _on_clock(zoned: Any, clock: TimeGrid | Clock) -> Times:
    if clock.utc_offset is None:
        return zoned.tz_convert(clock.zone).tz_localize(None).to_numpy()
    return zoned.tz_convert(None).to_numpy() + np.timedelta64(round(clock.utc_offset), "s")


def _in_zone(times: Times, clock: TimeGrid | Clock) -> NDArray[Any]:
    distinct, places = np.unique(times, return_inverse=True)
    labels = np.array([time.isoformat() for time in _zoned(distinct, clock)])
    return labels[places].reshape(times.shape)
