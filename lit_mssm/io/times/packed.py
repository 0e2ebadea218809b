"""Times written as one number: 20240131, the week 202405, the quarter 2024.1, or a count of days."""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from lit_mssm.data.calendar import DAY, Times
from lit_mssm.data.series import Values
from lit_mssm.io.cells import name_key
from lit_mssm.io.table import Refuse, Table
from lit_mssm.io.times.dates import composed, parse_dates
from lit_mssm.io.times.weeks import week_starts
from lit_mssm.settings.reading import ReadOptions

_EPOCHS = {"excel": "1899-12-30", "sas": "1960-01-01", "unix": "1970-01-01", "stata": "1960-01-01"}
_DATED = r"(.*_)?(date|datetime|datum|fecha)"
# What a column's name says of it, the factor of the year, and the periods in a year.
_PERIODS = {"quarter|qtr|yq": (10, 4), "month": (100, 12), "week|wk": (100, 53), "doy": (1000, 366)}


def unpacked(
    numbers: Values, name: str, table: Table, options: ReadOptions, refuse: Refuse
) -> Times:
    """Return the dates that distinct numbers stand for, or else the numbers."""
    key, low, high = name_key(name), numbers.min(), numbers.max()
    is_dated = bool(re.fullmatch(_DATED, key))
    if (dates := _periods(numbers, key, table, options, refuse)) is None:
        dates = _stamps(numbers, is_dated, table, options, refuse)
    if dates is None and high < 80_000 and (options.day_numbers or (is_dated and low > 10_000)):
        dates = _counted_days(numbers, table, options, refuse)
    if dates is not None:
        first = np.datetime_as_string(dates[0], "auto")
        table.notes.append(f"Read the numbers in {name!r} as dates: {numbers[0]:.15g} is {first}.")
        return dates
    clock = seconds_of_packed(numbers)
    gaps = np.unique(np.diff(np.sort(numbers))), np.unique(np.diff(np.sort(clock)))
    if not np.isnan(clock).any() and len(gaps[1]) == 1 < len(gaps[0]) and np.ptp(numbers) > 100:
        table.notes.append(f"Read the numbers in {name!r} as hours and minutes.")
        return clock
    return numbers


def seconds_of_packed(numbers: Values) -> Values:
    """Return the seconds since midnight of times such as 830 and 1745; NaN for other numbers."""
    hour, minute = np.divmod(numbers, 100)
    is_clock = (numbers % 1 == 0) & (numbers >= 0) & (numbers <= 2400) & (minute < 60)
    return np.where(is_clock, 3600 * hour + 60 * minute, np.nan)


def _periods(numbers: Values, key: str, table: Table, options: ReadOptions, refuse: Refuse) -> Any:
    """A counter would pass through parts that no year has, so several years show the packing."""
    is_decimal = numbers.max() < 2200
    named = [word for word in _PERIODS if re.search(word, key)]
    for word in [*named, *_PERIODS]:
        factor, count = _PERIODS[word]
        year, part = np.divmod(np.round(numbers * factor, 3) if is_decimal else numbers, factor)
        fits = (part % 1 == 0) & (part >= (count != 53 or is_decimal)) & (part <= count)
        if not (fits & (year >= 1800) & (year < 2200)).all():
            continue
        wraps = part.min() <= 1 and part.max() >= count - (count > 12)
        is_varied = len(np.unique(part)) > 3 and not is_decimal and part.max() > min(count - 1, 31)
        is_shown = np.ptp(year) > 0 and len(np.unique(part)) > 2 and (wraps or is_varied)
        if not (word in named or is_shown or (count == 12 and not is_decimal)):
            continue
        if count == 53:
            return week_starts(year, part, table, options, refuse)
        if count == 366:
            return composed(year) + (part - 1).astype(np.int64).astype("m8[D]")
        return composed(year, (part - 1) * 12 // count + 1)
    return None


def _stamps(
    numbers: Values, is_dated: bool, table: Table, options: ReadOptions, refuse: Refuse
) -> Any:
    low, high = numbers.min(), numbers.max()
    if high < 80_000 or (numbers % 1).any():
        return None
    for digits in 0, 2, 4, 6:  # of the time of day
        day, clock = np.divmod(numbers, 10**digits)
        if not 18_000_000 + 1_000_000 * bool(digits) < day.min() < 22_000_000:
            continue
        clock *= 10 ** (6 - digits)
        seconds = seconds_of_packed(clock // 100) + np.where(clock % 100 < 60, clock % 100, np.nan)
        dates = composed(day // 10_000, day // 100 % 100, day % 100) + seconds.astype("m8[s]")
        if not np.isnat(dates).any():
            return dates
    # Other orders, and years of two digits, have the choices of any date in text.
    short = composed(2000 + numbers // 10_000, numbers // 100 % 100, numbers % 100)
    is_short = high < 1e6 and not np.isnat(short).any() and len(np.unique(numbers % 100)) > 20
    if not (low > 10_000 and high < 1e8 and (is_dated or (is_short and np.ptp(numbers) > 70))):
        return None
    texts = (f"{number:0{6 if high < 1e6 else 8}.0f}" for number in numbers)
    cuts = r"(\d\d)(\d\d)((?:19|20)?\d\d)$|(\d{4})(\d\d)(\d\d)"
    cells = pa.array(re.sub(f"^(?:{cuts})", r"\1\4/\2\5/\3\6", text) for text in texts)
    return parse_dates(cells, table, options, refuse)[0]


def _counted_days(numbers: Values, table: Table, options: ReadOptions, refuse: Refuse) -> Times:
    seconds = np.rint(numbers * DAY).astype("m8[s]")
    readings = {name: np.datetime64(epoch, "us") + seconds for name, epoch in _EPOCHS.items()}
    # From 30,000 on, all but Excel's lie after 2040.
    if not (
        program := options.day_numbers or table.day_numbers or "excel" * int(numbers.max() > 30_000)
    ):
        excel, sas, unix, _ = (dates[0].astype("M8[D]") for dates in readings.values())
        refuse(
            np.arange(len(numbers)) == 0,
            f"a count of days: {excel} in Excel, {sas} in SAS and Stata, {unix} in Unix and R. "
            "Say which with --data.day_numbers excel, sas, stata or unix.",
        )
    table.settled["day_numbers"] = program
    return readings[program]
