"""How the series are arranged, and which columns hold the values in each arrangement."""

import re

import pandas as pd

from lit_mssm.errors import InputError
from lit_mssm.io.cells import is_date, is_number, name_key
from lit_mssm.io.layout.arrays import INPUT_PREFIX
from lit_mssm.io.layout.roles.ids import evident_ids
from lit_mssm.io.layout.roles.keys import counts_steps
from lit_mssm.io.layout.roles.sheet import NARROW, RoleSheet
from lit_mssm.io.layout.roles.times import time_headers
from lit_mssm.io.names import (
    LABEL_NAMES,
    ROW_NAMES,
    SERIES_NAMES,
    is_called,
)
from lit_mssm.io.options import Layout
from lit_mssm.io.times.dates import calendar_part


def evident_layout(sheet: RoleSheet) -> Layout:
    ids, times, values = sheet.roles["id"], sheet.roles["time"], sheet.roles["values"]
    numbers = values or sheet.of_kind("number", "empty")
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
        return (
            "wide"
            if true_times or "" in measures or (one_row_each and len(numbers) > 1)
            else "long"
        )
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
    if not (sheet.roles["id"] or sheet.table.files) and time:
        sheet.guess("id", evident_ids(sheet, time))
    prefixed = [name for name in sheet.free if name_key(name).startswith(INPUT_PREFIX)]
    sheet.guess("inputs", prefixed)
    measured = [
        name
        for name in _measurements(sheet)
        if not (time and calendar_part(name))
        and not any(is_called(name, known) for known in (SERIES_NAMES, LABEL_NAMES))
        and not name_key(name).endswith("_id")
    ]
    if len(measured) > 1 and not sheet.roles["values"]:
        measured = _without_step_counters(sheet, measured)
    if not time and not sheet.table.files and not sheet.roles["values"] and len(measured) > 1:
        raise sheet.unclear(", but ".join(["no column is evidently the time", *sheet.time_hint()]))
    if not sheet.roles["values"] and len(measured) > 1 and sheet.roles["id"]:
        measured = [name for name in measured if _varies(sheet, name)] or measured
    sheet.guess("values", measured)


def _without_step_counters(sheet: RoleSheet, names: list[str]) -> list[str]:
    ids = sheet.roles["id"]
    series = sheet.table.categories(ids)[0] if ids else sheet.table.file_of_row
    if series is None:
        return names
    kept = [name for name in names if not counts_steps(sheet.table, name, series)]
    return kept or names


def _varies(sheet: RoleSheet, name: str) -> bool:
    """Whether a column changes within some series, unlike an age or a group number."""
    if re.fullmatch(r"y_\d+", name):  # a channel in a file that `write_series` wrote
        return True
    series, ids = sheet.table.categories(sheet.roles["id"])
    cells = sheet.table.columns[name].combine_chunks().dictionary_encode(null_encoding="encode")
    pairs = series * len(cells.dictionary) + cells.indices.to_numpy()
    return len(cells.dictionary) > len(ids) or len(pd.unique(pairs)) > len(ids)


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
    if sheet.roles["covariates"]:
        raise InputError("--data.covariates needs a row per time step or per series")
    names = [name for name in sheet.of_kind("number", "empty") if not calendar_part(name)]
    sheet.guess("values", [name for name in names if not sheet.table.is_unnamed(name)])
