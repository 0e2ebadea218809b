"""Tables whose columns are stacked to make a long one: names in two rows, or times in columns."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np
import pyarrow as pa

from lit_mssm.io.cells import BLANKS, is_date, is_number, name_key, plain
from lit_mssm.io.layout.roles.keys import is_whole
from lit_mssm.io.names import (
    OWNER_NAMES,
    SERIES_NAMES,
    is_called,
    is_clock_name,
    is_known_name,
    is_time_name,
)
from lit_mssm.io.numerals import read_numbers
from lit_mssm.io.table import Table, joined
from lit_mssm.settings.reading import ReadOptions
from lit_mssm.wording import listing

Row = Sequence[str]

_MEASURES = re.compile(
    r"price|attributes?|variables?|measures?|fields?|channels?|open|high|low|(adj_)?close|volume"
    r"|temp(erature)?|humidity|pressure|rain(fall)?|wind|sales|value|[xyz]"
)
_AT_WAVE = re.compile(
    r"(?P<stem>.*?\D)(?:[ ._-](?:[wtv]|wave|visit)?)?(?:(?P<wave>\d+)|(?<=_)(?:baseline|bl))"
    r"|[wtv](?P<first>\d+)[._](?P<rest>.+)",
    re.IGNORECASE,
)


def paired_names(
    upper: Row, lower: Row, data: Row, lower_repeats: bool
) -> list[tuple[str, str]] | None:
    """The (upper, lower) name of each column, if it takes both rows to tell the columns apart.

    `data` is a row of the table. The leading columns, which hold ids or times, get ("", name).
    `lower_repeats` says that the lower row is known to hold names, and some of them twice.
    """
    rows = [[plain(cell) for cell in cells] for cells in zip_longest(upper, lower, fillvalue="")]
    while rows and not any(rows[-1]):
        rows.pop()
    lead = 1
    while lead < len(rows) and not (all(rows[lead]) and _is_value("".join(data[lead : lead + 1]))):
        lead += 1
    # A merged cell has its text in the first of its columns only.
    tops = [top for top, _ in rows[lead:]]
    for column in range(1, len(tops)):
        tops[column] = tops[column] or tops[column - 1]
    bottoms = [bottom for _, bottom in rows[lead:]]
    pairs = list(zip(tops, bottoms, strict=True))
    needed = lower_repeats or len(set(tops)) < len(tops)
    if not (
        needed and pairs and all(bottoms) and len(set(pairs)) == len(pairs) and _is_grid(pairs)
    ):
        return None
    return [("", _leading_name(top, bottom)) for top, bottom in rows[:lead]] + pairs


def _is_value(cell: str) -> bool:
    return is_number(plain(cell)) or plain(cell).casefold() in BLANKS


def _is_grid(pairs: list[tuple[str, str]]) -> bool:
    """Whether the lower names are words, or the same times under each upper name."""
    tops, bottoms = (set(side) for side in zip(*pairs, strict=True))
    if any(is_number(bottom) or is_date(bottom) for bottom in bottoms):
        return len(tops) > 1 and len(pairs) == len(tops) * len(bottoms)
    return not any(bottom.casefold() in BLANKS - {"na"} for bottom in bottoms)


def _leading_name(top: str, bottom: str) -> str:
    return top if not bottom or (is_known_name(top) and not is_known_name(bottom)) else bottom


def unstacked(table: Table, options: ReadOptions) -> Table:
    """A long table from one with a column for each series and channel; any other as it is."""
    pairs = {name: pair for name, pair in table.pairs.items() if name in table.columns}
    if not pairs or options.layout not in (None, "long") or set(options.values) & set(pairs):
        return table
    levels = [list(dict.fromkeys(side)) for side in zip(*pairs.values(), strict=True)]
    leading = [name for name in table.columns if name not in pairs]
    timed = any(all(is_number(n) or is_date(n) for n in level) for level in levels)
    dated = any(table.kind(name) == "date" for name in leading)
    if (timed and not dated) or any(table.kind(name) == "text" for name in leading):
        return table  # a row is a series
    side = _channel_side(levels, table.level_names, options)
    channels, ids = levels[side], levels[1 - side]
    cells = {(pair[side], pair[1 - side]): table.columns[name] for name, pair in pairs.items()}
    blank = pa.chunked_array([pa.nulls(len(table), next(iter(cells.values())).type)])
    columns = {name: joined([table.columns[name]] * len(ids)) for name in leading}
    columns["series"] = pa.chunked_array([np.repeat(ids, len(table))])
    for channel in channels:
        columns[channel] = joined([cells.get((channel, name), blank) for name in ids])
    table.notes.append(
        f"The names have two levels: took {listing(ids, 3)} as series and {listing(channels, 3)} "
        "as channels (name the channels with --data.values)."
    )
    return replace(table, columns=columns, rows=np.tile(table.rows, len(ids)), pairs={})


def with_own_times(table: Table, options: ReadOptions) -> tuple[Table, ReadOptions]:
    """Make a long table of a wide one that has times beside its values, as in age_1, score_1."""
    measures: dict[str, dict[int, str]] = {}
    is_open = options.layout in (None, "long") or (options.layout == "wide" and options.time)
    for name in table.columns if table.headed and is_open else ():
        if (match := _AT_WAVE.fullmatch(name)) and name not in options.ignore:
            wave = match["wave"] or match["first"] or 0
            measures.setdefault(match["stem"] or match["rest"], {})[int(wave)] = name
    measures = {key: dict(sorted(own.items())) for key, own in measures.items() if len(own) > 1}
    owners = {name_key(n): key for key, own in measures.items() for n in (key, *own.values())}

    def named(given: list[str]) -> list[str]:
        return list(dict.fromkeys(owners.get(name_key(name), name) for name in given))

    def rises(key: str) -> bool:  # unlike hours worked, say
        if table.kind((names := list(measures[key].values()))[0]) != "number":
            return table.kind(names[0]) == "date"
        changes = np.diff(read_numbers(replace(table, notes=[]), names, options))
        return bool(20 * (changes < 0).sum() < (changes > 0).sum())

    clocks = [key for key in measures if is_clock_name(key) and key not in named(options.values)]
    time = named(options.time) or sorted(filter(rises, clocks), key=is_time_name)[-1:]
    is_long = any(map(table.matching, time + options.time * (len(options.time) == 1)))
    waves = measures.get("".join(time), {}).keys()
    others = [name for name in table.columns if name_key(name) not in owners]
    ids = [table.find(name, "id") for name in options.id]
    unique = [n for n in ids or others if table.distinct([n]) == len(table) and is_whole(table, n)]
    if sum(own.keys() == waves for own in measures.values()) < 2 or is_long:
        return table, options
    if not unique and any(is_called(name, SERIES_NAMES) for name in others) and len(ids) < 2:
        return table, options
    columns = {name: joined([table.columns[name]] * len(waves)) for name in others}
    for key, own in measures.items():
        blank = pa.chunked_array([pa.nulls(len(table), table.columns[own[min(own)]].type)])
        columns[key] = joined([table.columns.get(own.get(wave, ""), blank) for wave in waves])
    keys = [n for n in unique if n == others[0] or is_known_name(n) or table.kind(n) == "text"]
    if not (ids := ids or sorted(keys, key=lambda name: not is_known_name(name))[:1]):
        columns["series"] = pa.chunked_array([np.arange(len(table))] * len(waves))
    long = replace(table, columns=columns, rows=np.tile(table.rows, len(waves)))
    long.notes.append(f"Took each row as one series, at its own times in {time[0]!r}.")
    roles: dict[str, Any] = {"values": named(options.values), "inputs": named(options.inputs)}
    return long, replace(options, id=ids, time=time, layout="long", **roles)


def _channel_side(levels: list[list[str]], titles: Sequence[str], options: ReadOptions) -> int:
    """0 if the upper names are the channels, 1 if the lower are."""
    wanted = set(map(name_key, options.values + options.inputs))

    def evidence(side: int) -> tuple[bool, bool, bool, int]:
        names = levels[side]
        return (
            bool(wanted.intersection(map(name_key, names))),
            is_called(titles[1 - side], OWNER_NAMES, SERIES_NAMES),
            any(is_called(name, _MEASURES) for name in [titles[side], *names]),
            # pandas' pivot names the level that it spreads, and leaves the measures' unnamed.
            -len(names) if bool(titles[0]) == bool(titles[1]) else not titles[side],
        )

    return max(0, 1, key=evidence)
