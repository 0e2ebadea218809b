"""Times written as one number: 20240131, the week 202405, the quarter 2024.1, a count of days."""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from lit_mssm.data.calendar import DAY, Times
from lit_mssm.data.series import Values
from lit_mssm.io.cells import name_key
from lit_mssm.io.table import Column
from lit_mssm.io.times.dates import composed, parse_dates
from lit_mssm.io.times.weeks import week_starts

_EPOCHS = {"excel": "1899-12-30", "sas": "1960-01-01", "unix": "1970-01-01", "stata": "1960-01-01"}
_PERIODS = {"quarter": 4, "month": 12, "week": 53, "day": 366}  # in a year
_CALLED = {"quarter": "quarter|qtr|yq", "month": "month", "week": "week|wk", "day": "doy"}


def unpacked(numbers: Values, column: Column) -> Times:
    """Return the dates or the seconds of the day that distinct numbers stand for, or else them."""
    key, packed = name_key(column.name), column.options.packed
    is_dated = bool(re.fullmatch(r"(.*_)?(date|datetime|datum|fecha)", key))
    if packed == "none":
        return numbers
    seconds = seconds_of_packed(numbers)
    if key in ("time", "hhmm") and not np.isnan(seconds).any() and np.ptp(numbers) > 100:
        # As a clock they are evenly spaced, but for the night, and as numbers they are not.
        as_clock, as_numbers = (np.diff(np.sort(own)) for own in (seconds, numbers))
        n_odd = [np.count_nonzero(gaps != np.median(gaps)) for gaps in (as_clock, as_numbers)]
        packed = "clock" if n_odd[0] < 2 <= n_odd[1] else packed
    if packed == "clock":
        column.refuse(np.isnan(seconds), "which is not a time of day (--data.packed)")
        column.settle("packed", "clock", f"Read {column.name!r} as hours and minutes")
        return seconds
    dates = _periods(numbers, column)
    if dates is None and not (numbers % 1).any():
        dates = _stamps(numbers, is_dated, column)
    is_counted = column.options.day_numbers or (is_dated and numbers.min() > 10_000)
    if dates is None and is_counted and numbers.max() < 80_000:
        dates = _counted_days(numbers, column)
    if dates is None:
        hundreds, rest = np.divmod(np.sort(numbers), 100)
        turns, steps = np.diff(hundreds) > 0, np.diff(rest)
        jumps = turns.sum() > 1 and rest.max() < 54 and rest[1:][turns].max() <= 1
        column.refuse(
            np.full(len(numbers), jumps and numbers.min() > 100 and (steps == 1).mean() > 0.7),
            "where the times jump at each hundred, as a packed date does. Write dates like "
            "2024-01-31, or add --data.packed none if these are plain numbers.",
        )
        column.table.settled["packed"] = "none"
        return numbers
    first = f"{numbers[0]:.15g} is {np.datetime_as_string(dates[0], 'auto')}"
    column.table.notes.append(f"Read the numbers in {column.name!r} as dates: {first}.")
    return dates


def seconds_of_packed(numbers: Values) -> Values:
    """Return the seconds since midnight of times such as 830 and 1745; NaN for other numbers."""
    hour, minute = np.divmod(numbers, 100)
    is_clock = (numbers % 1 == 0) & (numbers >= 0) & (numbers <= 2400) & (minute < 60)
    return np.where(is_clock, 3600 * hour + 60 * minute, np.nan)


def year_and_part(year: Values, part: Values, n_digits: int, is_sure: bool, column: Column) -> Any:
    """Return the dates of periods of a year, or None. `is_sure` says that they are no counter.

    A counter would pass through parts that no year has, so several years show the packing.
    """
    is_text = column.table.kind(column.name) != "number"
    named = [kind for kind, word in _CALLED.items() if re.search(word, name_key(column.name))]
    named = [column.options.packed] if column.options.packed in _PERIODS else named
    likely = {1: ["quarter", "month", "week"], 2: ["month", "week"]}.get(n_digits, ["day"])
    n_parts, are_years = len(np.unique(part)), ((year >= 1800) & (year < 2200)).all()
    for kind in named + likely if are_years and not (part % 1).any() else ():
        count = _PERIODS[kind]
        wraps = part.min() <= 1 and part.max() >= count - (count > 12)
        is_varied = n_parts > 3 and part.max() > min(count - 1, 31)
        is_shown = np.ptp(year) > 0 and n_parts > 2 and (wraps or (is_varied and is_sure))
        is_usual = is_sure and (kind == "month" or (is_text and n_parts > 2 and count > 12))
        if part.min() < (kind != "week") or part.max() > count:
            continue
        if kind in named or is_shown or is_usual:
            column.table.settled["packed"] = kind
            if kind == "week":
                return week_starts(year, part, column)
            if kind == "day":
                return composed(year) + (part - 1).astype(np.int64).astype("m8[D]")
            return composed(year, (part - 1) * 12 // count + 1)
    return None


def _periods(numbers: Values, column: Column) -> Any:
    is_decimal = numbers.max() < 2200
    for n_digits in 1, 2, 3:
        whole = np.round(numbers * 10**n_digits, 3) if is_decimal else numbers
        year, part = np.divmod(whole, 10**n_digits)
        if is_decimal and not part.all():
            break
        dates = year_and_part(year, part, n_digits, n_digits > 1 and not is_decimal, column)
        if dates is not None:
            return dates
    month, year = np.divmod(numbers, 10_000)
    return year_and_part(year, month, 2, True, column) if len(np.unique(month)) == 12 else None


def _stamps(numbers: Values, is_dated: bool, column: Column) -> Any:
    for digits in 0, 2, 4, 6:  # of the time of day
        day, clock = np.divmod(numbers, 10**digits)
        if 18_000_000 + 1_000_000 * bool(digits) < day.min() < 22_000_000:
            clock, second = np.divmod(clock * 10 ** (6 - digits), 100)
            seconds = seconds_of_packed(clock) + np.where(second < 60, second, np.nan)
            dates = composed(day // 10_000, day // 100 % 100, day % 100) + seconds.astype("m8[s]")
            if not np.isnat(dates).any():
                return dates
    # Other orders, and years of two digits, have the choices of any date in text.
    width = 6 if numbers.max() < 1e6 else 8
    is_padded = any(cell[0] == "0" for cell in column.table.sample(column.name))
    if not 10_000 < numbers.min() <= numbers.max() < 1e8 or not (numbers.max() > 8e4 or is_padded):
        return None
    cuts = r"^(?:(\d\d)(\d\d)((?:19|20)?\d\d)|(\d{4})(\d\d)(\d\d))$"
    cells = [re.sub(cuts, r"\1\4/\2\5/\3\6", f"{n:0{width}.0f}") for n in numbers[:100_000]]
    a, b, c = np.array([cell.split("/") for cell in cells], int).T
    is_ymd = (b >= 1) & (b <= 12) & (c >= 1) & (c <= 31)
    is_date = is_ymd | ((np.minimum(a, b) <= 12) & (np.maximum(a, b) <= 31) & (a * b > 0))
    is_shown = is_ymd.all() and len(np.unique(c)) > 20 and np.ptp(b) > 0
    if len(cells) < len(numbers) or not (is_shown or (is_dated and is_date.mean() > 0.8)):
        return None
    return parse_dates(pa.array(cells), column)[0]


def _counted_days(numbers: Values, column: Column) -> Times:
    seconds = np.rint(numbers * DAY).astype("m8[s]")
    readings = {name: np.datetime64(epoch, "us") + seconds for name, epoch in _EPOCHS.items()}
    program = column.options.day_numbers or column.table.day_numbers
    excel, sas, unix, _ = (dates[0].astype("M8[D]") for dates in readings.values())
    column.refuse(
        (numbers == numbers[0]) & (not program and numbers.max() < 30_000),  # in 2042, for SAS
        f"a count of days: {excel} in Excel, {sas} in SAS and Stata, {unix} in Unix and R. "
        "Say which with --data.day_numbers excel, sas, stata or unix.",
    )
    column.table.settled["day_numbers"] = program or "excel"
    return readings[program or "excel"]
