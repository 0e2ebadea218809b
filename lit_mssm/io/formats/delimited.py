"""Delimited text, as a table."""

import csv
import re
from contextlib import suppress
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.csv as arrow_csv

from lit_mssm.errors import InputError
from lit_mssm.io.cells import is_number, unflagged
from lit_mssm.io.layout.header import HEAD_ROWS, find_header, table_below, table_from_rows
from lit_mssm.io.limits import check_size
from lit_mssm.io.names import is_known_name
from lit_mssm.io.table import Table
from lit_mssm.settings.reading import ReadOptions

_DELIMITERS = "\t;|, "  # in a tie, the earlier one is less likely to be part of a cell
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_HEAD_CHARACTERS = 100_000


def read_delimited(text: str, options: ReadOptions) -> Table:
    """Find the delimiter and the header, and read the rows below it."""
    declared = re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() :]
    # Whole lines, and at least two of them however long they are.
    cut = text.find("\n", max(_HEAD_CHARACTERS, text.find("\n") + 1))
    lines = (text if cut < 0 else text[:cut]).split("\n", HEAD_ROWS)[:HEAD_ROWS]
    given = options.delimiter or (declared and declared[1])
    delimiter = _NAMED.get(given, given) if given else _detect_delimiter(lines, options)
    if len(delimiter) != 1 or delimiter in '"\n\r':
        raise InputError("--data.delimiter must be one character, or tab or space")
    try:
        table = _read_regular(text, lines, delimiter, options)
        if table is None:
            table = table_from_rows(
                _with_corner(_all_rows(text, delimiter), lines, delimiter), options
            )
        if table.blank_rows or (not table.headed and table.rows[0] > 1):
            table.blank_rows = _rows_of_empty_cells(table, text, delimiter)
    except csv.Error as error:
        raise InputError(f"it is not a readable table ({error})") from error
    table.semicolons = delimiter == ";"
    return table


def _rows_of_empty_cells(table: Table, text: str, delimiter: str) -> list[int]:
    """Those such as ',,,', which may be series without values. An empty line is only padding."""
    mark = re.escape(delimiter)
    if not re.search(rf'^[ "]*{mark}[ "{mark}]*$', text, re.MULTILINE):
        return []  # without parsing a large file again
    found, dropped, at_top = [], set(table.blank_rows), not table.headed
    for number, row in enumerate(_reader(text.split("\n"), delimiter), 1):
        at_top = at_top and not any(row)  # the search for a header has passed over these
        if len(row) > 1 and (at_top or number in dropped):
            found.append(number)
    return found


def _reader(lines: list[str], delimiter: str) -> Any:
    ended = (f"{line.strip() if delimiter == ' ' else line}\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True)


def _detect_delimiter(lines: list[str], options: ReadOptions) -> str:
    """The delimiter that splits the last lines and uncovers the most numbers."""
    lines = [line[:2000] for line in lines if line.strip() and not line.startswith("#")]
    wordy = [line for line in lines if not re.search(r"\d", line)][-1:]
    lines = lines[len(lines) // 3 :][-12:]
    scores = {}
    for delimiter in _DELIMITERS.replace(",", "" if options.decimal == "comma" else ","):
        rows = list(_reader(lines, delimiter))
        if 2 * sum(len(row) > 1 for row in rows) >= max(len(rows), 1):
            scores[delimiter] = sum(is_number(unflagged(c.strip())) for row in rows for c in row)
    # Spaces also uncover the numbers within 1 Mar 2024 and Week 2.
    if any(scores.get(mark) and _splits_evenly(lines, wordy, mark) for mark in "\t,;|"):
        scores.pop(" ", None)
    if options.decimal == "comma" and not scores.keys() - {" "} and '"' in "".join(lines):
        return ","
    return max(scores, key=scores.__getitem__, default="\t")


def _splits_evenly(lines: list[str], names: list[str], delimiter: str) -> bool:
    """Whether all lines have as many cells, by a delimiter that cannot be a decimal mark."""
    widths = {len(row) for row in _reader(lines, delimiter)}
    named = {len(row) for row in _reader(names, delimiter)} == widths
    mark = re.escape(delimiter)
    beside_text = all(re.search(rf"\D{mark}|{mark}\D", line) for line in lines)
    return len(widths) == 1 and (named or beside_text)


def _read_regular(
    text: str, lines: list[str], delimiter: str, options: ReadOptions
) -> Table | None:
    """The fast way, for files whose rows all have the same number of cells."""
    if delimiter == " " or any(f'{delimiter} "' in line for line in lines):
        return None
    head = list(_reader(lines, delimiter))
    start, headed = find_header(head, options)
    above = _reader(lines, delimiter)
    list(islice(above, start + headed))
    if not headed and start and delimiter == "," and len(head[start]) == 2:
        _refuse_split_decimals(head[start - 1 :])
    skipped = sum(len(line.encode()) + 1 for line in lines[: above.line_num])
    names = [str(position) for position in range(len(head[start]))]
    with suppress(pa.ArrowInvalid):
        columns = arrow_csv.read_csv(
            pa.py_buffer(text.encode())[skipped:],
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
            arrow_csv.ParseOptions(
                delimiter=delimiter, newlines_in_values='"' in text, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ).columns
        # A quote left open in the last column swallows the rest of the file without an error.
        if len(columns[-1]) and "\n" not in columns[-1][-1].as_py():
            return table_below(head[: start + 1], headed, columns)
    return None


def _refuse_split_decimals(rows: list[list[str]]) -> None:
    if len(rows[0]) == 1 and all(re.fullmatch(r"-?\d+,\d+", ",".join(row)) for row in rows[1:3]):
        raise InputError(
            f"{','.join(rows[1])!r} may be one number or two. "
            "Add --data.decimal comma for one, or remove the title row for two."
        )


def _with_corner(rows: list[list[str]], lines: list[str], delimiter: str) -> list[list[str]]:
    """R's write.table gives the row names no cell in the header."""
    body = [row for row in rows[1:] if row]
    # With commas, a bare number before one cell too many may be a split decimal.
    if len(body) < 2 or (delimiter == "," and not lines[1].startswith('"')):
        return rows
    shifted = all(len(row) == len(rows[0]) + 1 and row[-1] and row[0].isdigit() for row in body)
    named = len(rows[0]) > 1 and any(map(is_known_name, rows[0])) or lines[1].startswith('"')
    if shifted and named and len({row[0] for row in body}) == len(body):
        return [["", *rows[0]], *rows[1:]]
    return rows


def _all_rows(text: str, delimiter: str) -> list[list[str]]:
    reader = _reader(text.removesuffix("\n").split("\n"), delimiter)
    rows = list(reader)
    if rows[-1] and "\n" in rows[-1][-1] and text.count('"') % 2:
        raise InputError(f"row {len(rows)} opens a quote that is never closed")
    check_size(len(rows), max(map(len, rows)))
    return rows
