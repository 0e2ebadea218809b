"""Which column is what: the user's word first, then names and contents that are unambiguous."""

import re
from pathlib import Path

from lit_mssm.errors import InputError
from lit_mssm.io.layout.roles.ids import evident_channel, named_ids, reconsider_ids
from lit_mssm.io.layout.roles.keys import counts_rows, is_whole
from lit_mssm.io.layout.roles.layouts import evident_layout, fill_columns, fill_long, fill_wide
from lit_mssm.io.layout.roles.sheet import NARROW, RoleSheet
from lit_mssm.io.layout.roles.times import evident_time, occasion
from lit_mssm.io.names import LABEL_NAMES
from lit_mssm.io.table import Table
from lit_mssm.settings.reading import ReadOptions


def assign_roles(table: Table, options: ReadOptions) -> RoleSheet:
    """Find the layout and the role of every column."""
    sheet = RoleSheet(table, options)
    sheet.guess("label", _evident_label(sheet))
    layout = sheet.options.layout
    if sheet.table.file_ids or options.channel:
        layout = "long"
    if layout != "columns":
        sheet.guess("id", named_ids(sheet))
    if layout != "wide":
        sheet.guess("time", evident_time(sheet))
    _mark_counters(sheet)
    if layout in (None, "long") and (sheet.roles["id"] or not sheet.table.file_ids):
        sheet.guess("channel", evident_channel(sheet))
        sheet.guess("time", occasion(sheet))
        reconsider_ids(sheet)
    layout = sheet.layout = layout or evident_layout(sheet)
    if layout != "long" and sheet.roles["inputs"]:
        raise InputError(
            f"--data.inputs needs a long table (a row per time step), but the layout is {layout}"
        )
    {"long": fill_long, "wide": fill_wide, "columns": fill_columns}[layout](sheet)
    if not sheet.roles["values"]:
        raise sheet.unclear("no column of numbers is left for the values")
    return sheet


def _mark_counters(sheet: RoleSheet) -> None:
    """Set aside the columns that count the rows, unless there are no other numbers."""
    numbers = sheet.of_kind("number")
    if sheet.table.headed:
        timed = {name for columns in sheet.measures().values() for name in columns}
        suspects = [n for n in numbers if n not in timed and not re.fullmatch(r"y_\d+", n)]
    else:
        suspects = [name for name in list(sheet.table.columns)[:1] if name in numbers]
    counters = [name for name in suspects if counts_rows(sheet.table, name)]
    if len(counters) == len(numbers):
        counters = counters[:-1]
    sheet.free |= dict.fromkeys(counters, "counter")


def _evident_label(sheet: RoleSheet) -> list[str]:
    if sheet.table.headed or sheet.table.file_ids or sheet.options.layout not in (None, "wide"):
        return sheet.named(LABEL_NAMES)[:1]
    # The UCR archive: no names, and the class before the values.
    path, first = Path(sheet.options.path or ""), next(iter(sheet.table.columns))
    archived = path.stem.upper().endswith(("_TRAIN", "_TEST"))
    if first not in sheet.free or sheet.roles["id"] or len(sheet.free) < 3:
        return []
    if archived or (path.suffix.lower() == ".tsv" and _holds_classes(sheet, first)):
        return [first]
    return []


def _holds_classes(sheet: RoleSheet, name: str) -> bool:
    repeated = sheet.distinct([name]) < len(sheet.table)
    rest = [other for other in sheet.free if other != name]
    numeric = all(sheet.free[other] in ("number", "empty") for other in rest)
    return repeated and is_whole(sheet.table, name) and numeric and len(rest) >= NARROW
