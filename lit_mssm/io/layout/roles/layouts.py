"""How the series are arranged, and which columns hold the values in each arrangement."""

import re

from lit_mssm.data.levels import INPUT_PREFIX
from lit_mssm.errors import InputError
from lit_mssm.io.cells import is_date, is_number, name_key
from lit_mssm.io.layout.roles.ids import evident_channel, evident_ids
from lit_mssm.io.layout.roles.sheet import NARROW, RoleSheet
from lit_mssm.io.layout.roles.times import time_headers
from lit_mssm.io.names import (
    LABEL_NAMES,
    REPLICATE_NAMES,
    ROW_NAMES,
    SERIES_NAMES,
    VISIT_OR_AGE_NAMES,
    calendar_part,
    is_called,
)
from lit_mssm.settings.reading import Layout


def evident_layout(sheet: RoleSheet) -> Layout:
    ids, times, values = sheet.roles["id"], sheet.roles["time"], sheet.roles["values"]
    numbers = values or sheet.of_kind("number", "empty") or sheet.worded()
    headers = time_headers(numbers)
    true_times = bool(headers) and (is_number(headers[0]) or is_date(headers[0]))
    measures = {} if values else sheet.measures()
    if times:
        if ids or values or any(sheet.roles[role] for role in ("inputs", "label", "covariates")):
            return "long"
        if sheet.distinct(times) < len(sheet.table) or len(numbers) == 1:
            return "long"
        return "columns"
    if ids:
        one_row_each = sheet.distinct(ids) == len(sheet.table)
        has_steps = one_row_each and (len(numbers) > 1 or measures)
        return "wide" if true_times or "" in measures or has_steps else "long"
    if len(numbers) == 1 and not sheet.of_kind("text"):
        return "long"
    if not sheet.table.headed:
        if len(sheet.table.columns) > NARROW or len(sheet.table) <= 2 * NARROW:
            return "wide"
    elif headers and is_called(headers[0].rstrip("0123456789._- "), SERIES_NAMES):
        return "columns"
    elif headers or measures:
        return "wide"
    raise sheet.unclear("it is not evident how the series are arranged")


def fill_long(sheet: RoleSheet) -> None:
    time = sheet.roles["time"]
    if not (sheet.roles["id"] or sheet.table.file_ids) and time:
        sheet.guess("id", evident_ids(sheet, time + sheet.roles["channel"]))
        sheet.guess("channel", evident_channel(sheet))
    prefixed = [name for name in sheet.free if name_key(name).startswith(INPUT_PREFIX)]
    sheet.guess("inputs", prefixed)
    if sheet.roles["values"]:
        return
    measured = [
        name
        for name in _measurements(sheet)
        if not (time and calendar_part(name))
        and not is_called(name, SERIES_NAMES, LABEL_NAMES, REPLICATE_NAMES)
        and not name_key(name).endswith("_id")
    ]
    if sheet.roles["id"] and len(measured + sheet.of_kind("text")) != 1:
        numbers = [name for name in measured if _varies(sheet, name)]
        has_clocks_only = all(is_called(name, VISIT_OR_AGE_NAMES) for name in numbers)
        words = [name for name in sheet.worded() if has_clocks_only and _varies(sheet, name)]
        measured = words or numbers or measured
    texts = sheet.of_kind("text")
    sheet.guess("values", measured or sheet.worded() or texts * (len(texts) == 1 and bool(time)))


def _varies(sheet: RoleSheet, name: str) -> bool:
    """Return whether a column changes within some series, unlike an age or a group number."""
    if re.fullmatch(r"y_\d+", name):  # a channel in a file that `write_series` wrote
        return True
    ids = sheet.roles["id"] + sheet.roles["channel"]
    series, column = sheet.table.codes(ids).of_rows, sheet.table.columns[name]
    if len(column[:1000].unique()) > series[:1000].max() + 1:
        return True
    return sheet.distinct([*ids, name]) > sheet.distinct(ids)


def _measurements(sheet: RoleSheet) -> list[str]:
    return [name for name in sheet.of_kind("number") if not sheet.table.is_unnamed(name)]


def fill_wide(sheet: RoleSheet) -> None:
    if sheet.roles["time"]:
        raise InputError("a wide table has its times in the column names, not in --data.time")
    headers = time_headers(list(sheet.free)) if sheet.table.headed else []
    if 2 * len(headers) <= len(_measurements(sheet)) or not sheet.table.headed:
        headers = []
    timed = {name for columns in sheet.measures().values() for name in columns}
    headers = [name for name in sheet.free if name in timed] or headers
    others = [name for name in sheet.free if name not in headers]
    keys = [name for name in others if sheet.free[name] == "text" or sheet.table.is_unnamed(name)]
    if sheet.distinct(sheet.roles["id"] + keys) < len(sheet.table):
        keys += [name for name in others if is_called(name, ROW_NAMES) and name not in keys]
    if keys and not sheet.given["id"] and sheet.distinct(sheet.roles["id"]) < len(sheet.table):
        if sheet.distinct(sheet.roles["id"] + keys) == len(sheet.table):
            sheet.roles["id"] = sheet.needed(sheet.roles["id"] + keys)
        for name in sheet.roles["id"]:
            sheet.free.pop(name, None)
    numbers = [name for name in sheet.of_kind("number", "empty") if name not in keys]
    sheet.guess("values", headers or numbers)


def fill_columns(sheet: RoleSheet) -> None:
    if sheet.given["id"] or sheet.given["label"]:
        raise InputError("with a column for each series, there is no id or label column")
    for role in filter(sheet.roles.get, ("covariates", "outcomes")):
        raise InputError(f"--data.{role} needs a row per time step or per series")
    names = [name for name in sheet.of_kind("number", "empty") if not calendar_part(name)]
    names = names or sheet.worded()
    sheet.guess("values", [name for name in names if not sheet.table.is_unnamed(name)])
