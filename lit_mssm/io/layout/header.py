"""Finding the column names among title rows, and where the data end."""

import re
from collections.abc import Sequence
from itertools import pairwise, takewhile, zip_longest
from statistics import median_high
from typing import Any

import numpy as np
import pyarrow as pa

from lit_mssm.errors import InputError
from lit_mssm.io.cells import BLANKS, is_date, is_number, name_key, plain, unflagged
from lit_mssm.io.layout.stacked import paired_names
from lit_mssm.io.names import is_known_name, is_time_name
from lit_mssm.io.table import Table, filled_cells
from lit_mssm.settings.reading import ReadOptions
from lit_mssm.wording import counted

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
    titles = sum(any(row) for row in head[:-1])
    if headed:
        names, rows_above, rows_below, levels = _whole_header([*head[:-1], names], columns)
        columns, rows = [column[rows_below:] for column in columns], rows[rows_below:]
        titles -= rows_above
        fields |= levels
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
    if titles:
        table.notes.append(f"Skipped {counted(titles, 'row')} above the table (--data.header).")
    if not headed:
        table.notes.append("Found no column names (--data.header).")
    _drop_units(table)
    _drop_footer(table)
    return table


def _whole_header(head: Sequence[Row], columns: list[Any]) -> tuple[list[str], int, int, Any]:
    """The names, how many rows above and below theirs add to them, and the table's levels."""
    names, levels, above, below = list(head[-1]), {}, 0, 0
    first = zip(*(column[:_FOOT_ROWS].to_pylist() for column in columns), strict=True)
    filled = {place: row for place, row in enumerate(first) if any(map(plain, row))}
    body = [[plain(cell) for cell in row] for row in filled.values()]
    tries = [(names, body[0], 0)] if len(body) > 1 else []
    if body and len(head) > 1 and len(set(filter(None, names))) < _filled(names):
        tries.insert(0, (head[-2], names, 1))  # type: ignore[arg-type]
    for upper, lower, is_above in tries:
        if pairs := paired_names(upper, lower, body[-1], lower_repeats=bool(is_above)):
            names = ["/".join(filter(None, pair)) for pair in pairs]
            above, below = is_above, 1 - is_above
            corners = (plain(row[0]) for row in (upper, lower))
            levels = {
                "pairs": {name: pair for name, pair in zip(names, pairs, strict=True) if pair[0]},
                "level_names": tuple("" if is_time_name(name) else name for name in corners),
            }
            break
    # pandas writes the name of the index in a row of its own.
    if len(body) > below + 1:
        index = list(takewhile(bool, body[below]))
        alone = 0 < len(index) == _filled(body[below]) < len(names) and _only_words(index)
        if alone and (is_known_name(index[-1]) or is_date(body[below + 1][len(index) - 1])):
            names[: len(index)], below = index, below + 1
    return names, above, list(filled)[below - 1] + 1 if below else 0, levels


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
    units = units and (not first[0] or first[0][0] in "[(" or is_date(second[0]))
    untimed = any(
        is_time_name(name) and unit in ("", "-") and _is_datum(below)
        for name, unit, below in zip(table.columns, first, second, strict=True)
    )
    if _only_words(first) and (units or (untimed and set(first) <= {"", "-"})):
        table.notes.append(f"Skipped the units in row {table.rows[0]}.")
        table.blank_rows = [row for row in table.blank_rows if row > table.rows[0]]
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
        table.blank_rows = [row for row in table.blank_rows if row < table.rows[-1]]


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _is_datum(cell: str) -> bool:
    return is_number(unflagged(cell)) or is_date(cell)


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


def _numbers(row: Row) -> list[float]:
    cells = (re.sub(r"(?<=^\d{4}) ?\[YR\d+\]", "", unflagged(cell)) for cell in row)
    return [float(cell.replace(",", ".")) for cell in cells if re.fullmatch(_SIMPLE, cell)]


def _stand_apart(numbers: list[float], below: Sequence[Row], has_corner: bool) -> bool:
    """Whether the numbers are times, in any order, in a way that those of the next rows are not."""

    def are_years(cells: list[float]) -> bool:
        return all(cell % 1 == 0 and 1800 < cell < 2200 for cell in cells)

    def gaps(cells: list[float]) -> set[float]:
        return {round(later - earlier, 9) for earlier, later in pairwise(cells)}

    rows = [cells for row in below if (cells := _numbers(row))]
    if len(numbers) < 2 or len(set(numbers)) < len(numbers):
        return False
    own = gaps(numbers)
    ordered = min(own) > 0 or max(own) < 0
    if are_years(numbers):
        if len(numbers) > 2 and own == {-1}:
            return True
        # Values near 2000 pass for years by chance, but then the next rows are of their size.
        unlike = (
            rows
            and not any(map(are_years, rows))
            and (ordered or np.ptp(numbers) < 2 * len(numbers))
        )
        if unlike and (has_corner or len(numbers) > 2) and (np.ptp(numbers) < 30 * len(numbers)):
            return True
    if not (rows and has_corner and ordered and len(numbers) > 2):
        return False
    if len(own) == 1 and len(numbers) > 3 and all(len(gaps(cells)) != 1 for cells in rows):
        return True
    whole = all(number % 1 == 0 for number in numbers)
    return whole and len(rows) > 1 and all(2 * sum(c % 1 > 0 for c in r) > len(r) for r in rows)


def _names_columns(row: Row, below: Sequence[Row], words: list[str]) -> bool:
    if any(map(is_known_name, words)) or (words and _only_words(row)):
        return True
    if sum(map(is_date, row)) > 1:
        return True
    # Numbers that count up may be the times of a wide table.
    numbers = _numbers(row)
    gaps = {round(later - earlier, 9) for earlier, later in pairwise(numbers)}
    rising = bool(gaps) and min(gaps) > 0
    under = zip_longest(*below, fillvalue="")
    above_data = any(
        cell in words and any(map(_is_datum, cells))
        for cell, cells in zip(row, under, strict=False)
    )
    if above_data and (rising or 2 * len(words) >= _filled(row)):
        return True
    cornered = not row[0] and all(later[0] for later in below)
    if _stand_apart(numbers, below, cornered or bool(words)):
        return True
    if not rising:
        return False
    years = all(1800 < number < 2200 for number in numbers) and min(gaps) == 1
    even = len(numbers) > 2 and len(gaps) == 1
    return cornered or years or even and (bool(words) or numbers[0] == 0)
