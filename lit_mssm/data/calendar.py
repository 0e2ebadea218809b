"""Steps of a calendar: how many lie between two times, and where the next ones fall.

A step is a size in one of four units: numbers, seconds, business days or months. With steps of
months each series has an anchor, the pandas offset that picks its day in a month.
"""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lit_mssm.errors import InputError

Times = NDArray[Any]  # float64 or datetime64[us]

DAY = 86_400
_SECONDS = {"week": 7 * DAY, "day": DAY, "hour": 3600, "minute": 60, "second": 1}
_MONTHS = {"year": 12, "quarter": 3, "month": 1}
TIME_UNITS = _SECONDS | {"month": 365.25 * DAY / 12, "year": 365.25 * DAY}  # of recorded dates
_SHORT = {
    **{name[0]: name for name in ("week", "day", "hour", "second", "year", "quarter")},
    **{"min": "minute", "sec": "second", "mo": "month", "b": "business day", "daily": "day"},
}
_WEEKDAYS = "MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"
# Saved runs hold positions in this tuple. A day past the end of a month stands for its last.
ANCHORS = (
    *range(1, 32),
    "BMS",
    "BME",
    *(f"WOM-{week}{day}" for week in range(1, 5) for day in _WEEKDAYS),
    *(f"LWOM-{day}" for day in _WEEKDAYS),
)


def parse_step(text: str | float) -> tuple[float, str]:
    """Return the size and unit of a step written as 0.5, 15min, 3 months or a pandas offset."""
    units = {"": (1.0, "number"), "business day": (1.0, "business day"), "ms": (1e-3, "second")}
    units |= {name: (float(size), "second") for name, size in _SECONDS.items()}
    units |= {name: (float(size), "month") for name, size in _MONTHS.items()}
    units |= {short: units[name] for short, name in _SHORT.items()}
    words = re.sub(
        r"B?(?:M[SE]|([QY])[SE])(-[A-Z]{3})?$", lambda m: m[1] or "mo", str(text).strip()
    )
    words = re.sub("(?<=W)-[A-Z]{3}$", "", words).lower()
    match = re.fullmatch(r"([\d.]*\d(?:e[-+]?\d+)?)? *([a-z _-]*)", words)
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
    """Return a step in words, which `parse_step` reads back."""
    if unit == "number":
        return f"{step:.10g}"
    for name, size in {"second": _SECONDS, "month": _MONTHS}.get(unit, {}).items():
        if step % size == 0:
            step, unit = step / size, name
            break
    return f"{step:.10g} {unit}{'' if step == 1 else 's'}"


def elapsed(times: Times, origin: float | str, unit: str) -> NDArray[np.float64]:
    """Return how many of `unit` each time lies after `origin`."""
    if unit == "number":
        return times - float(origin)
    start = np.datetime64(str(origin), "us")
    if unit == "month":
        return (times.astype("M8[M]") - start.astype("M8[M]")).astype(np.float64)
    if unit == "business day":
        return np.busday_count(start.astype("M8[D]"), times.astype("M8[D]")).astype(np.float64)
    return (times - start) / np.timedelta64(1, "s")


def advanced(start: Times, amounts: Any, unit: str, anchors: Any = None) -> Times:
    """Return the dates that lie `amounts` of `unit` after `start`. All the arrays broadcast.

    Example:
        >>> start, anchor = np.datetime64("2024-02-29", "us"), ANCHORS.index("BME")
        >>> advanced(start, [1, 2], "month", anchor).astype("M8[D]").astype(str).tolist()
        ['2024-03-29', '2024-04-30']
    """
    if unit == "second":
        return start + np.rint(amounts * 1e6).astype("m8[us]")
    day, whole = start.astype("M8[D]"), np.rint(amounts).astype(np.int64)
    if unit == "business day":
        return np.busday_offset(day, whole, roll="backward") + (start - day)
    return anchored(day.astype("M8[M]") + whole.astype("m8[M]"), anchors) + (start - day)


def anchored(months: Times, anchors: Any) -> Times:
    """Return the day that each of `anchors` picks in its month."""
    months, anchors = np.broadcast_arrays(months, anchors)
    last = (months + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
    days = np.array(np.minimum(months.astype("M8[D]") + anchors.astype("m8[D]"), last))
    for anchor in np.unique(anchors[anchors >= ANCHORS.index("BMS")]):
        import pandas as pd

        offset = pd.tseries.frequencies.to_offset(ANCHORS[anchor])
        distinct, places = np.unique(months[anchors == anchor], return_inverse=True)
        picked = [offset.rollforward(pd.Timestamp(month)).date() for month in distinct]
        days[anchors == anchor] = np.array(picked, "M8[D]")[places]
    return days


def shown(times: NDArray[Any], step: float = DAY) -> NDArray[Any]:
    """Return whole numbers as integers, and dates as ISO text no finer than they or `step` need."""
    if times.dtype.kind != "M":
        whole = step % 1 == 0 and (times % 1 == 0).all() and (np.abs(times) < 2**63).all()
        return times.astype(np.int64) if whole else times
    for unit, seconds in ("D", DAY), ("s", 1):
        coarse = times.astype(f"M8[{unit}]")
        if step % seconds == 0 and (coarse == times).all():
            return np.datetime_as_string(coarse)
    return np.datetime_as_string(times)
