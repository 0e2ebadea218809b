"""NONMEM's tables, in which some rows are doses and not observations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lit_mssm.errors import InputError
from lit_mssm.io.cells import name_key
from lit_mssm.io.numerals import read_numbers
from lit_mssm.io.table import Table, is_text
from lit_mssm.settings.reading import ReadOptions

_RECORD = ("mdv", "evid", "amt", "rate", "addl", "ii", "ss", "cens", "blq")


def observations_only(table: Table, options: ReadOptions) -> ReadOptions:
    """Blank the values in the other rows of such a table. Returns options that read it."""
    names = {name_key(name): name for name in table.columns}
    if not (names.keys() & {"mdv", "evid"} or names.keys() >= {"amt", "dv"}):
        return options
    if "c" in names and "C" in (found := table.categories([names["c"]]))[1]:
        table.keep_rows(found[0] != found[1].index("C"))  # its mark for a comment
    record = dict.fromkeys(_RECORD, np.zeros(len(table)))
    used = [key for key in _RECORD if key in names and names[key] not in options.ignore]
    record |= zip(
        used, np.nan_to_num(read_numbers(table, [names[k] for k in used], options)).T, strict=True
    )
    is_event = (
        (record["mdv"] != 0) | (record["evid"] != 0) | (record["amt"] != 0) & ("evid" not in used)
    )
    for key in {"cens", "blq"}.intersection(used):
        table.refuser([names[key]])(
            record[key] != 0,
            "so its value is censored. Censoring is not modelled, and to drop such rows biases the "
            f"fit. To take the values as they stand, add --data.ignore {names[key]}.",
        )
    ids, time = (
        [table.find(n, key) for n in getattr(options, key)] or [names[key]] * (key in names)
        for key in ("id", "time")
    )
    series = table.codes(ids).of_rows
    is_later = pd.Series(series).duplicated().to_numpy()
    if "evid" in used:
        table.refuser([names["evid"]])(
            is_later & (record["evid"] >= 3),
            "where NONMEM starts afresh. Add the column of the occasion to --data.id.",
        )
    if "amt" in used and "amt" in map(name_key, options.inputs + options.covariates):
        _one_dose_each(table, names["amt"], record, series, table.codes(time).of_rows)
    values = options.values or [names["dv"]] * ("dv" in names)
    if not values:
        raise InputError("it is a NONMEM table without a column DV. Name it with --data.values.")
    for name in (table.find(name, "values") for name in values):
        column = table.columns[name]
        table.columns[name] = pc.if_else(is_event, "" if is_text(column) else None, column)
    table.notes.append(f"Read a NONMEM table: {is_event.sum():,} rows are no observations.")
    told = [
        names[key]
        for key in ("dvid", "ytype", "cmt")
        if names.get(key, "") not in ["", *options.ignore]
    ]
    channel = next((n for n in told if np.ptp(table.codes([n]).of_rows[~is_event]) > 0), None)
    moments = table.codes(ids + time).of_rows
    table.keep_rows(~(is_event & np.isin(moments, moments[~is_event])))
    return replace(options, values=values, channel=options.channel or channel)


def _one_dose_each(
    table: Table, name: str, record: dict[str, np.ndarray], series: np.ndarray, times: np.ndarray
) -> None:
    """Give each series' one dose to all its rows, as an input that is constant."""
    doses = record["amt"] != 0
    follows = pd.Series(doses).groupby(series).cumsum().to_numpy() > 1
    follows |= times != pd.Series(times).groupby(series).transform("first").to_numpy()
    table.refuser([name])(
        doses & (follows | (record["addl"] != 0) | (record["rate"] != 0)),
        "a dose of the NONMEM layout that is not a single one at the start. Such doses cannot be "
        "modelled; use each series' rows up to its second dose.",
    )
    table.columns[name] = pa.chunked_array([np.bincount(series, record["amt"])[series]])
