"""Between the user's own times and positions on a grid's clock."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.series import Clock, SeriesSet, TimeGrid
from lit_mssm.errors import InputError

DAY = 86_400
_SECONDS = {"week": 7 * DAY, "day": DAY, "hour": 3600, "minute": 60, "second": 1}
_MONTHS = {"year": 12, "quarter": 3, "month": 1}
TIME_UNITS = _SECONDS | {"month": 365.25 * DAY / 12, "year": 365.25 * DAY}  # of recorded dates
_SHORT = {
    **{name[0]: name for name in ("week", "day", "hour", "second", "year", "quarter")},
    **{"min": "minute", "sec": "second", "mo": "month", "b": "business day", "daily": "day"},
}


def parse_step(text: str | float) -> tuple[float, str]:
    """The size and unit of a step written as 0.5, 15min, week or 3 months."""
    units = {"": (1.0, "number"), "business day": (1.0, "business day"), "ms": (1e-3, "second")}
    units |= {name: (float(size), "second") for name, size in _SECONDS.items()}
    units |= {name: (float(size), "month") for name, size in _MONTHS.items()}
    units |= {short: units[name] for short, name in _SHORT.items()}
    match = re.fullmatch(r"([\d.]*\d(?:e[-+]?\d+)?)? *([a-z _-]*)", str(text).strip().lower())
    if match and match[0] and match[0].count(".") < 2:
        word = re.sub("[_-]", " ", match[2])
        word = word if word in units else re.sub("(?<=..)(s|ly)$", "", word)
        size, unit = units.get(word, (0.0, ""))
        size *= float(match[1] or 1)
        if 0 < size < np.inf and (unit in ("number", "second") or size.is_integer()):
            return size, unit
    raise InputError(
        f"--data.step {text} is not a time step. Write it like 0.5, 10s, 15min, 2h, day, "
        "business day, week, month, quarter, year, rows or recorded."
    )


def step_name(step: float, unit: str) -> str:
    if unit == "number":
        return f"{step:.10g}"
    for name, size in {"second": _SECONDS, "month": _MONTHS}.get(unit, {}).items():
        if step % size == 0:
            step, unit = step / size, name
            break
    return f"{step:.10g} {unit}{'' if step == 1 else 's'}"


def elapsed(times: NDArray[Any], origin: float | str, unit: str) -> NDArray[np.float64]:
    """How many of `unit` each time lies after `origin`."""
    if unit == "number":
        return times - float(origin)
    start = np.datetime64(str(origin), "us")
    if unit == "month":
        return (times.astype("M8[M]") - start.astype("M8[M]")).astype(np.float64)
    if unit == "business day":
        return np.busday_count(start.astype("M8[D]"), times.astype("M8[D]")).astype(np.float64)
    return (times - start) / np.timedelta64(1, "s")


def parse_time(time: Any, dated: bool, flag: str, clock: Clock) -> Any:
    """A finite number, or else a date as in 2024-01-31 or 2024-01-31T08:00, in the clock's zone."""
    with suppress(ValueError, TypeError):
        if not dated and np.isfinite(float(str(time))):
            return float(str(time))
        if dated and re.match(r"\d{4}-\d", str(time)):
            import pandas as pd

            date = pd.Timestamp(str(time))
            if clock.zone:
                date = date.tz_convert(clock.zone) if date.tz else date.tz_localize(clock.zone)
            if clock.zone and clock.utc_offset is not None:
                date = date.tz_convert(None) + pd.Timedelta(seconds=clock.utc_offset)
            return np.datetime64(date.tz_localize(None), "us")
    kind = "dates, so write it like 2024-01-31" if dated else "plain numbers"
    raise InputError(f"{flag} has {str(time)!r}, but the times are {kind}")


def since_origin(moments: NDArray[Any], clock: Clock) -> NDArray[np.float64]:
    """Numbers or dates, (series, time), as the model sees them."""
    dated = clock.unit != "number"
    amounts = elapsed(moments, clock.origin, "second" if dated else "number")
    amounts = amounts / TIME_UNITS[clock.unit] if dated else amounts
    return amounts if clock.starts is None else amounts - clock.starts[:, None]


def clock_times(clock: Clock, rows: Any, times: NDArray[np.float64]) -> NDArray[Any]:
    """The numbers or dates of recorded `times` of the series `rows`; the two broadcast."""
    amounts = times if clock.starts is None else times + clock.starts[rows]
    if clock.unit == "number":
        return float(clock.origin) + amounts
    microseconds = amounts * TIME_UNITS[clock.unit] * 1e6
    # Whole seconds come back whole, though a day is no round share of a year.
    seconds, slack = np.round(microseconds, -6), 1 + 1e-12 * np.abs(microseconds)
    with np.errstate(invalid="ignore"):
        whole = np.where(np.abs(microseconds - seconds) < slack, seconds, np.rint(microseconds))
        return np.datetime64(str(clock.origin), "us") + whole.astype("m8[us]")


def is_month_end(dates: Any) -> Any:
    return (dates + np.timedelta64(1, "D")).astype("M8[M]") != dates.astype("M8[M]")


def times_at(grid: TimeGrid, rows: Any, steps: Any) -> NDArray[Any]:
    """The numbers or dates of `steps` of the series `rows`; the two broadcast."""
    amount = (grid.offsets[rows] + np.asarray(steps)) * float(grid.step)
    if grid.shifts is not None:
        amount = amount + grid.shifts[rows]
    if grid.unit == "number":
        # Rounding keeps 3 * 0.1 from showing as 0.30000000000000004.
        return np.round(float(grid.origin) + amount, 9 - int(np.floor(np.log10(grid.step))))
    origin = np.datetime64(str(grid.origin), "us")
    if grid.unit == "second":
        return origin + np.rint(amount * 1e6).astype("m8[us]")
    day, whole = origin.astype("M8[D]"), np.rint(amount).astype(np.int64)
    if grid.unit == "business day":
        return np.busday_offset(day, whole, roll="forward") + (origin - day)
    months = day.astype("M8[M]") + whole.astype("m8[M]")
    last = (months + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
    same_day = months.astype("M8[D]") + (day - day.astype("M8[M]"))
    return (last if is_month_end(day) else np.minimum(same_day, last)) + (origin - day)


def shown(times: NDArray[Any], step: float = DAY) -> NDArray[Any]:
    """Whole numbers as integers, and dates as ISO text no finer than they or `step` need."""
    if times.dtype.kind != "M":
        whole = step % 1 == 0 and (times % 1 == 0).all() and (np.abs(times) < 2**63).all()
        return times.astype(np.int64) if whole else times
    for unit, seconds in ("D", DAY), ("s", 1):
        coarse = times.astype(f"M8[{unit}]")
        if step % seconds == 0 and (coarse == times).all():
            return np.datetime_as_string(coarse)
    return np.datetime_as_string(times)


def time_labels(series: SeriesSet, row: Any, steps: NDArray[Any]) -> list[Any]:
    """The user's own times for `steps` of series `row`, also beyond its end.

    They are numbers or ISO dates, with an offset if the data had a zone; without a grid, the
    steps themselves. `row` may be an array that broadcasts with `steps`, to label many series in
    one call.
    """
    if series.times is not None:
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
    """For a message: the user's own time, or else the step."""
    timed = series.grid or series.clock
    return f"time {time_labels(series, row, np.array([step]))[0]}" if timed else f"step {step}"


def times_of_steps(series: SeriesSet, row: Any, steps: NDArray[Any]) -> NDArray[np.float64]:
    """Recorded times, which go on past a series' end at the usual gap."""
    assert series.times is not None
    within = np.minimum(steps, series.lengths[row] - 1)
    return series.times[row, within] + (steps - within) * (series.clock or Clock()).gap


def recorded_labels(series: SeriesSet, row: Any, times: NDArray[np.float64]) -> list[Any]:
    """The user's own numbers or ISO dates for `times` on the clock of series `row`."""
    clock = series.clock or Clock()
    moments = clock_times(clock, row, times)
    if clock.unit == "number":
        # Fifteen digits keep 0.1 + 0.2 from showing as 0.30000000000000004.
        largest = max(float(np.abs(moments).max(initial=0)), 1e-100)
        return list(shown(np.round(moments, 14 - int(np.floor(np.log10(largest))))).tolist())
    whole_days = (moments == moments.astype("M8[D]")).all()
    labels = _in_zone(moments, clock) if clock.zone and not whole_days else shown(moments)
    return list(labels.tolist())


def _in_zone(times: NDArray[Any], grid: TimeGrid | Clock) -> NDArray[Any]:
    import pandas as pd

    distinct, places = np.unique(times, return_inverse=True)
    if grid.utc_offset is None:
        in_summer = np.ones(len(distinct), dtype=bool)  # of an hour that occurs twice, the first
        zoned = pd.DatetimeIndex(distinct).tz_localize(grid.zone, in_summer, "shift_forward")
    else:
        utc = distinct - np.timedelta64(round(grid.utc_offset), "s")
        zoned = pd.DatetimeIndex(utc, tz="UTC").tz_convert(grid.zone)
    return np.array([time.isoformat() for time in zoned])[places].reshape(times.shape)


def clock_of(grid: TimeGrid) -> dict[str, Any]:
    """The fields of a grid that all its series share, as plain data to save."""
    names = ("origin", "step", "unit", "zone", "utc_offset")
    return {name: value for name in names if (value := getattr(grid, name)) is not None}
