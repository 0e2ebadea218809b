"""Weeks of a year, in the ways that they are numbered."""

from typing import Any

import numpy as np

from lit_mssm.data.calendar import Times
from lit_mssm.errors import InputError, UnevenTimes
from lit_mssm.io.table import Column

# Week 1 begins on the first such weekday from this day of January on, counted from 0.
_SYSTEMS = {
    "iso": ("Mon", -3, "ISO weeks"),
    "mmwr": ("Sun", -3, "US epidemiological (MMWR) weeks"),
    "monday": ("Mon", 0, "those from each year's first Monday"),
    "sunday": ("Sun", 0, "those from each year's first Sunday"),
    "january": ("1111111", 0, "those from 1 January"),
}


def week_starts(year: Any, week: Any, column: Column) -> Times:
    """Return the first day of each week. The years that have a week 53 tell the system."""
    readings = {system: _reading(year, week, system) for system in _SYSTEMS}
    wrong = {system: np.isnat(dates) for system, dates in readings.items()}

    def rank(system: str) -> tuple[int, int, Any]:
        dates = readings[system][~wrong[system]]
        rarity = (system not in ("iso", "mmwr")) + (system == "january")
        return wrong[system].sum(), rarity, np.ptp(dates) if len(dates) else 0

    likeliest = min(_SYSTEMS, key=rank)
    system = column.options.weeks or likeliest
    column.refuse(wrong[system], f"but that year has no such week among {_SYSTEMS[system][2]}")
    try:
        column.refuse(
            (week == 53) & (system == "january" and column.options.step is None),
            "but that year has no such week among ISO or MMWR weeks. Counted from 1 January, week "
            "53 has one or two days: add --data.step rows to take it as a whole step, or "
            "--data.step week to average it with its neighbour.",
        )
    except InputError as error:
        raise UnevenTimes(str(error)) from None
    column.settle("weeks", system, f"Weeks are {_SYSTEMS[system][2]}")
    return readings[system].astype("M8[us]")


def _reading(year: Any, week: Any, system: str) -> Times:
    weekday, day, _ = _SYSTEMS[system]
    years = (np.stack([year, year + 1]) - 1970).astype(np.int64).astype("M8[Y]")
    first, following = np.busday_offset(years + np.timedelta64(day, "D"), 0, "forward", weekday)
    dates = first + (7 * (week - 1)).astype("m8[D]")
    lowest = 0 if system in ("monday", "sunday") else 1  # the days before the first week
    return np.where((week >= lowest) & (dates < following), dates, np.datetime64("NaT", "D"))
