"""Tables from wherever they are kept: text, Excel, Parquet, data frames."""

import gzip
import io
import re
import warnings
import zipfile
import zlib
from dataclasses import replace
from datetime import datetime, time
from itertools import compress
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lit_mssm.errors import InputError
from lit_mssm.io.cells import Table, is_text, tidy_name
from lit_mssm.io.checks import MAX_CELLS, MAX_FILE_BYTES, check_bytes, listing
from lit_mssm.io.formats.delimited import read_delimited
from lit_mssm.io.formats.encoding import decode
from lit_mssm.io.formats.json_tables import json_frame, refuse_unread, stata_frame
from lit_mssm.io.layout.header import table_from_rows
from lit_mssm.io.options import ReadOptions


def load_table(content: bytes, name: str, options: ReadOptions) -> Table:
    """Go by the content, as files are often saved under the wrong suffix."""
    if content.startswith(b"\x1f\x8b"):
        content = _gunzipped(content)
    refuse_unread(content)
    suffix = PurePath(name.lower().removesuffix(".gz")).suffix
    try:
        return _read_by_format(content, suffix, options)
    except InputError:
        refuse_unread(b"", suffix)
        raise


def _read_by_format(content: bytes, suffix: str, options: ReadOptions) -> Table:
    if content.startswith(b"PAR1") or suffix == ".parquet":
        return _read_parquet(content)
    if content.startswith(b"PK\x03\x04") or suffix == ".xlsx":
        return _read_excel(content, options)
    if content.startswith(b"<stata_dta>") or (suffix == ".dta" and b"\0" in content[:200]):
        return _from_row_one(stata_frame(content, options))
    if suffix in (".json", ".jsonl", ".ndjson") or re.match(rb'\s*(\[\s*)?\{\s*"', content):
        text, notes = decode(content, options.encoding)
        return replace(_from_row_one(json_frame(text)), notes=notes)
    return read_delimited(content, options)


def _from_row_one(frame: pd.DataFrame) -> Table:
    if frame.size > MAX_CELLS:
        raise InputError(f"the table passes the limit of {MAX_CELLS:,} cells")
    table = frame_table(frame)
    return replace(table, rows=table.rows + 1, blank_rows=[row + 1 for row in table.blank_rows])


def frame_table(frame: pd.DataFrame) -> Table:
    """The frame's columns, after those of an index that says more than the row's position."""
    named = [(_name(name), column) for name, column in frame.items()]
    index = frame.index
    if index.name is not None or not isinstance(index, pd.RangeIndex):
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        named[:0] = [
            (_name(level.name), level.to_series()) for level in levels if level.name not in frame
        ]
    columns = [_arrow_column(column) for _, column in named]
    names = [tidy_name(name) for name, _ in named]
    categories = [isinstance(column.dtype, pd.CategoricalDtype) for _, column in named]
    has_numbers = any(dtype.kind in "iuf" for dtype in frame.dtypes)
    return Table.of(
        [name for name, _ in named],
        columns,
        np.arange(len(frame)),
        declared_categories=frozenset(compress(names, categories)),
        declared_texts=frozenset(compress(names, map(is_text, columns)) if has_numbers else ()),
        **_levels(frame.columns),
    )


def _levels(columns: pd.Index) -> dict[str, Any]:
    if columns.nlevels != 2:
        return {}
    pairs = {_name(pair): tuple(map(_cell_text, pair)) for pair in columns}
    return {
        "pairs": {name: pair for name, pair in pairs.items() if all(pair)},
        "level_names": tuple(map(_cell_text, columns.names)),
    }


def _name(name: Any) -> str:
    return "/".join(filter(None, map(_cell_text, name if isinstance(name, tuple) else [name])))


def _arrow_column(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array(column.map(_cell_text, na_action="ignore"), pa.string(), from_pandas=True)
    if pa.types.is_dictionary(array.type):
        array = array.cast(array.type.value_type)
    if pa.types.is_nested(array.type) or pa.types.is_binary(array.type):
        return pa.array(column.astype(str), pa.string(), from_pandas=True)
    widened = pa.types.is_null(array.type) or pa.types.is_float16(array.type)
    return array.cast(pa.float64()) if widened else array


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "" if value is None else str(value)


def _gunzipped(content: bytes) -> bytes:
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"it is a damaged gzip file ({error})") from error
    check_bytes(len(content))
    return content


def _read_parquet(content: bytes) -> Table:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        if file.metadata.num_rows * file.metadata.num_columns > MAX_CELLS:
            raise InputError(f"the table passes the limit of {MAX_CELLS:,} cells")
        frame = file.read(use_threads=False).to_pandas(integer_object_nulls=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is damaged, or not a Parquet file ({error})") from error
    return _from_row_one(frame)


def _read_excel(content: bytes, options: ReadOptions) -> Table:
    try:
        sheets = _sheets(content, options.sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        raise InputError(f"it is damaged, or not an Excel workbook ({error})") from error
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
    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        if wanted is None:
            chosen = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        else:
            chosen = [sheet for sheet in book.worksheets if sheet.title.lower() == wanted.lower()]
            if not chosen:
                raise InputError(f"it has no sheet {wanted!r}, only {listing(book.sheetnames)}")
        sheets = {sheet.title: _sheet_rows(sheet) for sheet in chosen}
    return {name: rows for name, rows in sheets.items() if rows}


def _sheet_rows(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # the stated size is often wrong
    rows = [[_excel_text(cell) for cell in row] for row in sheet.iter_rows()]
    while rows and not any(rows[-1]):
        rows.pop()
    width = max(map(len, rows), default=0)
    if len(rows) * width > MAX_CELLS:
        raise InputError(f"the sheet {sheet.title!r} passes the limit of {MAX_CELLS:,} cells")
    return [row + [""] * (width - len(row)) for row in rows]


def _excel_text(cell: Any) -> str:
    # The id 007 is often the number 7 shown in the format 000.
    if type(cell.value) is int and set(cell.number_format) == {"0"}:
        return str(cell.value).zfill(len(cell.number_format))
    text = _cell_text(cell.value)
    # A fourth decimal keeps the number 1.234 apart from text with a point between thousands.
    return (
        f"{text}0"
        if type(cell.value) is float and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text)
        else text
    )
