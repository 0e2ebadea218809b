"""Which series each row of a table belongs to, and each series' label."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from lit_mssm.errors import InputError
from lit_mssm.io.cells import BLANKS, is_number
from lit_mssm.io.layout.words import read_values
from lit_mssm.io.numerals import read_numbers
from lit_mssm.io.table import Table, is_text, matches
from lit_mssm.settings.reading import ReadOptions
from lit_mssm.wording import counted, listing


def ids_of_rows(table: Table, chosen: ReadOptions) -> tuple[NDArray[np.int64], list[str]]:
    """Return the series of each row, and their ids. Without an id, each file is a series."""
    if not chosen.id and table.file_ids and table.file_of_row is not None:
        files, series = np.unique(table.file_of_row, return_inverse=True)
        return series, [table.file_ids[file] for file in files]
    if not chosen.id:
        return np.zeros(len(table), dtype=np.int64), ["0"]
    series, ids = table.categories(chosen.id)
    if "" in ids:
        row = (series == ids.index("")).argmax()
        raise InputError(f"{table.where(row)} has no id in {listing(chosen.id)}")
    spellings: dict[str, str] = {}
    for name in ids:
        if (other := spellings.setdefault(name.casefold(), name)) != name:
            table.notes.append(
                f"Ids that differ in case, such as {other!r} and {name!r}, stay apart."
            )
            break
    return series, ids


def drop_untimed_rows(table: Table, chosen: ReadOptions) -> bool:
    """Drop missed visits, which have no time, value or event, and rows at a missing mark."""
    column = table.columns[chosen.time[0]]
    if not (chosen.missing or is_text(column) or column.null_count):
        return False
    codes, cells = table.codes(chosen.time[:1])
    texts = pc.utf8_lower(cells.cast(pa.string()).fill_null(""))
    missed = np.array(pc.is_in(texts, pa.array(BLANKS)))[codes]
    if missed.any():
        missed &= np.isnan(read_values(replace(table, notes=[]), chosen.values, chosen)).all(1)
    if missed.any() and chosen.events:
        events = read_numbers(replace(table, notes=[]), chosen.events, chosen)
        missed &= ~np.nan_to_num(events).any(1)
    for mark in chosen.missing:
        is_marked = matches(texts, rf"^{re.escape(mark.lower())}(\.0+| 00:00:00\S*)?$")
        if is_marked.any() and is_number(mark):  # among the other times, 0 or 99 is one of them
            others = pd.to_numeric(texts.to_pandas()[~is_marked], errors="coerce")
            is_marked &= (others - float(mark)).abs().min() > others.max() - others.min()
        missed |= is_marked[codes]
    if missed.all() or not missed.any():
        return False
    table.notes.append(f"Skipped {counted(int(missed.sum()), 'row')} without a time.")
    table.keep_rows(~missed)
    return True


def labels_of_series(
    table: Table, chosen: ReadOptions, given: ReadOptions, series: NDArray[np.int64], ids: list[str]
) -> list[str] | None:
    """Each series' label, which may stand in only some of its rows."""
    if not chosen.label:
        return None
    codes, texts = table.categories([chosen.label])
    if not table.headed:
        texts = [_whole_if_possible(text) for text in texts]
    stated = np.array([bool(text) for text in texts])[codes]
    own = np.full(len(ids), -1)
    own[series[stated]] = codes[stated]
    if (differs := stated & (own[series] != codes)).any():
        row = differs.argmax()
        both = listing([texts[codes[row]], texts[own[series[row]]]])
        cause = f"series {ids[series[row]]!r} has two labels ({both}; see {table.where(row)})"
    elif (own < 0).any():
        cause = f"series {ids[own.argmin()]!r} has no label"
    else:
        return [texts[code] for code in own]
    if given.label:
        raise InputError(f"{cause} in the column {chosen.label!r}")
    table.notes.append(f"Did not use {chosen.label!r}: {cause}.")
    return None


def _whole_if_possible(text: str) -> str:
    """Older UCR files write the class 1 as 1.0000000e+00."""
    try:
        return str(float(text)).removesuffix(".0") if "." in text else text
    except ValueError:
        return text
