"""Finding the column names among title rows, and where the data end."""

import re
from collections.abc import Sequence
from itertools import pairwise, zip_longest
from statistics import median_high
from typing import Any

import numpy as np
import pyarrow as pa

from lit_mssm.errors import InputError
from lit_mssm.io.cells import BLANKS, Table, filled_cells, is_date, is_number, name_key, plain
from lit_mssm.io.checks import counted
from lit_mssm.io.options import ReadOptions
from lit_mssm.io.roles import is_known_name

HEAD_ROWS = 100
_FOOT_ROWS = 10
_SIMPLE = r"-?\d+([.,]\d+)?"
Row = Sequence[str]


def find_header(head: Sequence[Row], options: ReadOptions) -> tuple[int, bool]:
    """The first row of the table proper, and whether it holds the column names."""
    if options.header is not None:
        if not 0 <= options.header <= len(head):
            raise InputError(f"--data.header must be a row from 0 to {len(head)}")
        return max(options.header - 1, 0), options.header > 0
    rows = {index: [plain(cell) for cell in row] for index, row in enumerate(head)}
    rows = {index: row for index, row in rows.items() if any(row)}
    comments = [index for index, row in rows.items() if re.match(r"#(?!N/A)", row[0])]
    body = [row for index, row in rows.items() if index not in comments] or list(rows.values())
    if not body:
        raise InputError("there are no rows of data")
    usual = median_high(_filled(row) for row in body[len(body) // 2 :])
    marks = BLANKS.union(mark.casefold() for mark in options.missing)
    order = list(rows)
    for position, index in enumerate(order):
        row = rows[index]
        below = [rows[later] for later in order[position + 1 : position + 9]]
        full = _filled(row) + (not row[0] and _filled(row) > 1) >= usual
        words = [cell for cell in row if cell.casefold() not in marks and not _is_datum(cell)]
        if index in comments:
            # NumPy writes the names as a comment just above the numbers.
            if below and len(row) == len(below[0]) > 1 and full and not _only_words(below[0]):
                return index, True
        elif not words or full and not _is_preamble(row, below):
            return index, _names_columns(row, below, words)
        elif _filled(row) > 1 and any(map(is_known_name, row)) and not _is_preamble(row, below):
            return index, True
    return order[0], True


def table_from_rows(rows: Sequence[Row], options: ReadOptions, **fields: Any) -> Table:
    start, headed = find_header(rows[:HEAD_ROWS], options)
    body = rows[start + headed :]
    columns = [pa.array(cells, pa.string()) for cells in zip_longest(*body, fillvalue="")]
    return table_below(rows[: start + 1], headed, columns, **fields)


def table_below(head: Sequence[Row], headed: bool, columns: list[Any], **fields: Any) -> Table:
    """The table made of `columns`, whose names or first row are the last row of `head`."""
    if not columns:
        raise InputError("there are no rows of data")
    names = list(head[-1]) if headed else []
    if names:
        names[0] = re.sub(r"^#\s*(?=\S)", "", names[0])
    rows = np.arange(len(columns[0])) + len(head) + headed
    for column in columns[len(names) :] if headed else []:
        if (surplus := filled_cells(pa.chunked_array([column]))).any():
            raise InputError(
                f"row {rows[surplus.argmax()]} has more cells than the {len(names)} names in row "
                f"{len(head)}. Quote cells that hold the delimiter, or set --data.delimiter or "
                "--data.header."
            )
    columns = columns + [pa.repeat("", len(rows))] * (len(names) - len(columns))
    names += [""] * (len(columns) - len(names))
    table = Table.of(names, columns, rows, headed=headed, **fields)
    if titles := sum(any(row) for row in head[:-1]):
        table.notes.append(f"Skipped {counted(titles, 'row')} above the table (--data.header).")
    if not headed:
        table.notes.append("Found no column names (--data.header).")
    _drop_units(table)
    _drop_footer(table)
    return table


def _drop_units(table: Table) -> None:
    """Drop a row such as ',,kg,cm' between the names and the numbers."""
    if not table.headed or len(table) < 2 or len(table.columns) < 2:
        return
    first, second = zip(*(column[:2].to_pylist() for column in table.columns.values()), strict=True)
    units = any(
        # Alone, '-' is a missing value; where the id or time is blank too, it is 'no unit'.
        (unit.casefold() not in BLANKS or (unit == "-" and not first[0] and second[0]))
        and is_number(below)
        for unit, below in zip(first, second, strict=True)
    )
    if units and _only_words(first) and (not first[0] or first[0][0] in "[(" or is_date(second[0])):
        table.notes.append(f"Skipped the units in row {table.rows[0]}.")
        table.keep_rows(np.arange(len(table)) > 0)


def _drop_footer(table: Table) -> None:
    """Drop closing remarks and a row of totals."""
    tails = [column[-_FOOT_ROWS:].to_pylist() for column in table.columns.values()]
    rows = list(zip(*tails, strict=True))
    end = len(table)
    for row in reversed(rows[1:]):
        cells = [cell for cell in row if cell]
        remark = len(cells) == 1 and re.match(r"#(?!N/A)|```|\S+ \S+ \S|\w+: |\(\d+ rows", cells[0])
        if not (remark or name_key(cells[0]) in ("total", "totals", "grand_total", "sum")):
            break
        if _is_datum(cells[0]):
            break
        end -= 1
    if end < len(table):
        table.notes.append(f"Skipped remarks or totals from row {table.rows[end]} on.")
        table.keep_rows(np.arange(len(table)) < end)


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _is_datum(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _only_words(row: Row) -> bool:
    return not any(map(_is_datum, row))


def _is_preamble(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row such as 'Station,Kiel' has the real names still to come."""
    return any(
        _only_words(later)
        and _filled(later) >= _filled(row)
        and sum(map(is_known_name, later)) > sum(map(is_known_name, row))
        for later in below
    )


def _names_columns(row: Row, below: Sequence[Row], words: list[str]) -> bool:
    if any(map(is_known_name, words)) or (words and _only_words(row)):
        return True
    if sum(map(is_date, row)) > 1:
        return True
    # Numbers that count up may be the times of a wide table.
    numbers = [float(cell.replace(",", ".")) for cell in row if re.fullmatch(_SIMPLE, cell)]
    gaps = {round(later - earlier, 9) for earlier, later in pairwise(numbers)}
    rising = bool(gaps) and min(gaps) > 0
    under = zip_longest(*below, fillvalue="")
    above_data = any(
        cell in words and any(map(_is_datum, cells))
        for cell, cells in zip(row, under, strict=False)
    )
    if above_data and (rising or 2 * len(words) >= _filled(row)):
        return True
    if not rising:
        return False
    cornered = not row[0] and all(later[0] for later in below)
    years = all(1800 < number < 2200 for number in numbers) and min(gaps) == 1
    even = len(numbers) > 2 and len(gaps) == 1
    return cornered or years or even and (bool(words) or numbers[0] == 0)
