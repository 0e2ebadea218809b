"""Excel workbooks."""

import io
import re
import warnings
import zipfile
from typing import Any

from lit_mssm.errors import InputError
from lit_mssm.io.layout.frame_table import cell_text
from lit_mssm.io.layout.header import table_from_rows
from lit_mssm.io.limits import check_bytes, check_size
from lit_mssm.io.table import Table
from lit_mssm.settings.reading import ReadOptions
from lit_mssm.wording import listing


def read_excel(content: bytes, options: ReadOptions) -> Table:
    """Read the sheet that is asked for, or else the one that holds a table."""
    with warnings.catch_warnings(action="ignore"):
        sheets = _sheets(content, options.sheet)
    # A cover sheet or a page of notes has no numbers in a second column.
    tables = [name for name, rows in sheets.items() if _looks_like_table(rows)] or list(sheets)
    if not tables:
        raise InputError("there are no rows of data")
    if len(tables) > 1:
        raise InputError(f"it has the sheets {listing(tables)}. Choose one with --data.sheet.")
    table = table_from_rows(sheets[tables[0]], options)
    if len(sheets) > 1:
        table.notes.insert(0, f"Read the sheet {tables[0]!r} (--data.sheet).")
    return table


def _looks_like_table(rows: list[list[str]]) -> bool:
    return sum(any(cell[-1:].isdigit() for cell in row[1:]) for row in rows) > 1


def _sheets(content: bytes, wanted: str | None) -> dict[str, list[list[str]]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
    chosen = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if wanted is not None:
        chosen = [sheet for sheet in book.worksheets if sheet.title.lower() == wanted.lower()]
        if not chosen:
            raise InputError(f"it has no sheet {wanted!r}, only {listing(book.sheetnames)}")
    sheets = {}
    for sheet in chosen:
        rows = _cells(sheet)
        formulas = [
            (r, c)
            for r, row in enumerate(rows)
            for c, cell in enumerate(row)
            if cell.data_type == "f"
        ]
        if formulas:
            saved = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            _take_results(rows, formulas, _cells(saved[sheet.title]))
        if texts := _texts(rows):
            sheets[sheet.title] = texts
    return sheets


def _cells(sheet: Any) -> list[list[Any]]:
    sheet.reset_dimensions()  # the stated size is often wrong
    return [list(row) for row in sheet.iter_rows()]


def _take_results(
    rows: list[list[Any]], formulas: list[tuple[int, int]], saved: list[list[Any]]
) -> None:
    """Keep the formulas of a program that cannot calculate: it saves no results, or only 0."""
    results = {(r, c): saved[r][c] for r, c in formulas}
    if len(results) == 1 or any(cell.value != 0 for cell in results.values()):
        for (r, c), cell in results.items():
            if cell.value is not None or cell.data_type != "n":
                rows[r][c] = cell


def _texts(cells: list[list[Any]]) -> list[list[str]]:
    rows = [[_text(cell) for cell in row] for row in cells]
    while rows and not any(rows[-1]):
        rows.pop()
    width = max(map(len, rows), default=0)
    check_size(len(rows), width)
    return [row + [""] * (width - len(row)) for row in rows]


def _text(cell: Any) -> str:
    value = cell.value
    # The id 007 is often the number 7 shown in the format 000.
    if type(value) is int and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))
    # A duration of a day or more that is shown as a time of day comes as a date in 1900.
    if getattr(value, "year", None) == 1900 and not re.search("[dy]", cell.number_format.lower()):
        return str(value - type(value)(1899, 12, 31))
    text = cell_text(value)
    # A fourth decimal keeps the number 1.234 apart from text with a point between thousands.
    is_doubtful = type(value) is float and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text)
    return f"{text}0" if is_doubtful else text
