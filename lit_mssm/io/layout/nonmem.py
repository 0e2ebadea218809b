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
from lit_mssm.settings.reading import DOSES, ReadOptions


def observations_only(table: Table, options: ReadOptions) -> ReadOptions:
    """Blank the values in the other rows of such a table. Returns options that read it."""
    names = {name_key(name): name for name in table.columns if name not in options.ignore}

    def called(*keys: str) -> list[str]:
        return [names[key] for key in keys if key in names][:1]

    def numbers(*keys: str) -> np.ndarray:
        found = [name for name in called(*keys) if table.kind(name) == "number"]
        return np.nansum(read_numbers(table, found, options), 1)

    if "dv" in names and not options.censored:  # as Monolix has it, with the limit in DV
        options = replace(options, censored="".join(called("cens")) or None)
    for name in called("blq", "bloq", "bql") if not options.censored else ():
        table.refuser([name])(
            numbers(name_key(name)) != 0,
            f"so its value is censored. If such rows hold the limit, add --data.censored {name}. "
            f"To take the values as they stand, add --data.ignore {name}.",
        )
    takes_doses = DOSES in (options.accept or ()) and not options.events
    amount = ("amt", "dose") if "dv" in names or takes_doses else ("amt",)
    if takes_doses and not set(amount) & set(map(name_key, options.inputs + options.covariates)):
        options = replace(options, events=called(*amount))
    for name in called("addl") + called("rate") + called("ss") if options.events else ():
        table.refuser([name])(
            (numbers(name_key(name)) != 0) & (numbers(*amount) != 0) & (name not in options.inputs),
            "but each event is one instant. Give every dose a row of its own, and an infusion's "
            "rate as an input.",
        )
    values = options.values or called("dv", "y", "conc", "obs")
    # An amount that most rows have is no dose of its own.
    if not (called("mdv", "evid") or (values and 0 < (numbers(*amount) != 0).mean() < 0.5)):
        return options
    if not values:
        raise InputError("it is a NONMEM table without a column DV. Name it with --data.values.")
    if "c" in names and "C" in (found := table.categories([names["c"]]))[1]:
        table.keep_rows(found[0] != found[1].index("C"))  # its mark for a comment
    doses, events = numbers(*amount), numbers("evid")
    is_event = (numbers("mdv") != 0) | (events != 0) if called("mdv", "evid") else doses != 0
    ids = [table.find(name, "id") for name in options.id] or called(
        "id", "subject", "subj", "usubjid"
    )
    time = [table.find(name, "time") for name in options.time] or called("time", "tad", "t")
    series, times = table.codes(ids).of_rows, numbers(*map(name_key, time))
    table.refuser(called("evid"))(
        pd.Series(series).duplicated().to_numpy() & (events >= 3),
        "where NONMEM starts afresh. Add the column of the occasion to --data.id.",
    )
    lasting = {*map(name_key, options.inputs + options.covariates)}
    for name in called(*lasting.intersection(amount).difference(map(name_key, options.events))):
        doses = doses * is_event
        is_late = times > pd.Series(times).groupby(series).transform("min").to_numpy()
        is_repeated = pd.Series(doses != 0).groupby(series).cumsum().to_numpy() > 1
        table.refuser([name])(
            (doses != 0) & (is_late | is_repeated | (numbers("addl") + numbers("rate") != 0)),
            "a dose of the NONMEM layout that is not a single one at the start. Name the column in "
            "--data.events, for a Diffusion with a jump.",
        )
        table.columns[name] = pa.chunked_array([np.bincount(series, doses)[series]])
    if options.censored:  # NONMEM's tables often mark such a value as missing too
        is_event &= (numbers(name_key(options.censored)) == 0) | (events != 0) | (doses != 0)
    for name in (table.find(name, "values") for name in values):
        column = table.columns[name]
        table.columns[name] = pc.if_else(is_event, "" if is_text(column) else None, column)
    table.notes.append(f"Read a NONMEM table: {is_event.sum():,} rows are no observations.")
    kinds = [
        n for n in called("dvid", "ytype", "cmt") if len({*table.codes([n]).of_rows[~is_event]}) > 1
    ]
    moments = table.codes(ids + time).of_rows
    is_redundant = is_event & np.isin(moments, moments[~is_event])
    table.keep_rows(~is_redundant | (not time or bool(options.events)))
    channel = options.channel or "".join(kinds) or None
    return replace(options, id=ids, time=time, values=values, channel=channel)
