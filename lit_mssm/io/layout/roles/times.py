"""Which columns hold the time, or have a time for a name."""

import re

from lit_mssm.io.cells import is_date, is_number
from lit_mssm.io.layout.roles.sheet import RoleSheet
from lit_mssm.io.names import (
    DATE_NAMES,
    NUMBERED,
    STEP_NAMES,
    TIME_NAMES,
    VISIT_OR_AGE_NAMES,
    calendar_part,
)
from lit_mssm.io.times.columns import holds_clock
from lit_mssm.io.times.visits import visit_times


def time_headers(names: list[str]) -> list[str]:
    """The largest group of names that read as times: numbers, dates, or t0, t1, and so on."""
    groups: dict[str, list[str]] = {}
    for name in names:
        numbered = re.fullmatch(NUMBERED, name)
        if is_number(name) or is_date(name):
            groups.setdefault("", []).append(name)
        elif numbered:
            groups.setdefault(numbered[1].casefold(), []).append(name)
    largest = max(groups.values(), key=len, default=[])
    return largest if len(largest) > 1 else []


def evident_time(sheet: RoleSheet) -> list[str]:
    parts = {calendar_part(name): name for name in reversed(sheet.of_kind("number", "text"))}
    times = sheet.named(TIME_NAMES)
    dates = sheet.named(DATE_NAMES) or [name for name in times if sheet.free[name] == "date"]
    if not dates and not times and len(sheet.of_kind("date")) == 1:
        wide = len(time_headers(sheet.of_kind("number"))) > 1 and sheet.roles["id"]
        one_row_each = wide and sheet.distinct(sheet.roles["id"]) == len(sheet.table)
        dates = [] if one_row_each else sheet.of_kind("date")
    if dates:
        clocks = [name for name in sheet.of_kind("text") if holds_clock(sheet.table, name)]
        units = [parts[part] for part in ("hour", "minute") if part in parts and "hour" in parts]
        clocks = clocks[:1] or units
        # Beside a date, a time that is a number is the time of day only if the dates need it.
        ids, numbers = sheet.roles["id"], [name for name in times if sheet.free[name] == "number"]
        if not clocks and numbers and ids and sheet.distinct(ids + dates[:1]) < len(sheet.table):
            clocks = numbers[:1]
        timed = any(":" in cell.replace("00:00:00", "") for cell in sheet.table.sample(dates[0]))
        return dates[:1] + ([] if timed else clocks)
    if times:
        return times[:1]
    if "year" in parts:
        period = next((part for part in ("month", "week", "quarter") if part in parts), None)
        if period == "month" and "week" in parts and "day" not in parts:
            period = "week"
        chosen = ["year", period, "day", "hour", "minute", "second"]
        return [parts[part] for part in chosen if part and part in parts]
    return (sheet.named(STEP_NAMES) + [parts[part] for part in parts if part])[:1]


def occasion(sheet: RoleSheet, pattern: re.Pattern[str] = VISIT_OR_AGE_NAMES) -> list[str]:
    """A column such as visit or age, if it is all that orders the rows of each series."""
    ids = sheet.roles["id"] + sheet.roles["channel"]
    if sheet.roles["time"] or sheet.roles["values"]:
        return []
    if sheet.distinct(ids) == len(sheet.table) or (not ids and sheet.measures()):
        return []
    for name in sorted(sheet.named(pattern), key=lambda n: sheet.distinct([n])):
        cells = sheet.table.categories([name])[1]
        if "" in cells or (sheet.free[name] == "text" and None in visit_times(cells)):
            continue
        if sheet.distinct([*ids, name]) == len(sheet.table) if ids else sheet.key([name]):
            return [name]
    return []
