"""Which series each row of a table belongs to, and each series' label."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from lit_mssm.errors import InputError
from lit_mssm.io.cells import BLANKS, Table
from lit_mssm.io.checks import counted, listing
from lit_mssm.io.numerals import read_numbers
from lit_mssm.io.options import ReadOptions


def ids_of_rows(table: Table, chosen: ReadOptions) -> tuple[NDArray[np.int64], list[str]]:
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


def without_missed_visits(
    table: Table, chosen: ReadOptions, series: NDArray[np.int64], ids: list[str]
) -> tuple[NDArray[np.int64], list[str]]:
    """Drop the rows that have neither a time nor a value, and number the series that remain."""
    cells = table.columns[chosen.time[0]].cast(pa.string()).fill_null("")
    missed = pc.is_in(pc.utf8_lower(cells), pa.array(sorted(BLANKS))).to_numpy()
    if missed.any():
        missed = missed & np.isnan(
            read_numbers(replace(table, notes=[]), chosen.values, chosen)
        ).all(1)
    if missed.all() or not missed.any():
        return series, ids
    table.notes.append(f"Skipped {counted(int(missed.sum()), 'row')} without a time and a value.")
    table.keep_rows(~missed)
    kept, series = np.unique(series[~missed], return_inverse=True)
    return series, [ids[number] for number in kept]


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
