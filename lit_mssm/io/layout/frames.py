"""pandas objects whose index or cells hold structure. Each is read as a long table.

Columns are matched by name, and an index is the time unless it only numbers rows.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_integer_dtype, is_numeric_dtype

from lit_mssm.data.left_out import placed_among
from lit_mssm.data.levels import INPUT_PREFIX, Levels, coded, indicator_names, indicators
from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import FitWarning, InputError, NameNotFound, naming
from lit_mssm.io.cells import blanked, is_date, is_number, name_key
from lit_mssm.io.layout.arrays import floats, numbered, stacked
from lit_mssm.io.layout.frame_table import frame_table
from lit_mssm.io.layout.roles.times import time_headers
from lit_mssm.io.layout.tables import from_table
from lit_mssm.io.names import VISIT_NAMES, is_called, is_known_name, is_time_name
from lit_mssm.io.times.columns import read_times
from lit_mssm.settings.reading import ReadOptions
from lit_mssm.wording import listing

# Columns that are added here, under names that the user's will not have.
_ID, _TIME = "(series)", "(index)"


def is_table(data: pd.DataFrame | pd.Series) -> bool:
    """Whether its cells are single values, and it can hold several series."""
    frame = pd.DataFrame(data)
    return not _nested_columns(frame) and (data.ndim == 2 or data.index.nlevels > 1)


def from_pandas_table(data: pd.DataFrame | pd.Series, options: ReadOptions) -> SeriesSet:
    frame = data if data.ndim == 2 else data.to_frame(data.name or "y")
    if options.layout in (None, "long") and (time := _time_level(frame)) is not None:
        names = [f"level {n}" if name is None else name for n, name in enumerate(frame.index.names)]
        frame, levels = frame.rename_axis(index=names), [str(name) for name in names]
        taken = {name_key(name) for name in (*options.id, *options.time, options.label or "")}
        free = [name for name in levels if name_key(name) not in taken]
        options = replace(
            options,
            layout="long",
            id=options.id or [name for name in free if name != levels[time]],
            time=options.time or [name for name in free if name == levels[time]],
        )
    return from_table(frame_table(frame), options)


def pieces_of(data: pd.DataFrame | pd.Series, options: ReadOptions) -> tuple[list[str] | None, Any]:
    """The ids and the series of a nested or MultiIndex object; of another, only its numbers."""
    frame = pd.DataFrame(data)
    if nested := _nested_columns(frame):
        keys = frame[[name for name in frame if str(name) in options.id]]
        index = pd.MultiIndex.from_frame(keys) if keys.shape[1] else frame.index
        wanted = [*options.inputs, *options.covariates, *options.outcomes, options.label]
        constant = [name for name in frame if str(name) in wanted and name not in nested]
        pieces = [
            pd.DataFrame({name: pd.Series(row[name]) for name in nested}).assign(
                **{str(name): row[name] for name in constant}
            )
            for row in frame.to_dict("records")
        ]
        return [_id(key) for key in index], pieces if data.ndim == 2 else list(data)
    if (time := _time_level(frame)) is None:
        return None, floats(data, "the data")
    others = [level for level in range(frame.index.nlevels) if level != time]
    groups = list(data.groupby(level=others if len(others) > 1 else others[0], sort=False))
    return [_id(key) for key, _ in groups], [piece.droplevel(others) for _, piece in groups]


def are_labelled(items: Any) -> bool:
    """Whether a list of series has column names or an index, so that positions are not enough."""
    return isinstance(items, list) and any(
        _has_names(item) or (isinstance(item, pd.DataFrame | pd.Series) and _has_index(item))
        for item in items
    )


def from_pieces(ids: list[str], items: Any, inputs: Any, options: ReadOptions) -> SeriesSet:
    """One series from each of `items`, with the `inputs` at the same position."""
    if len(set(ids)) < len(ids):
        twice = pd.Index(ids)[pd.Index(ids).duplicated()][0]
        raise InputError(f"several series have the id {twice!r}. Each needs its own.")
    pieces = _frames(ids, items, "the data", "y")
    if not pieces:
        raise InputError("there are no values")
    named = any(map(_has_names, items))
    columns = list(next(iter(pieces.values())).columns)
    reading = options if named else replace(options, values=columns, inputs=[], label=None)
    if not reading.values:
        reading = replace(reading, values=_evident_values(list(pieces.values()), reading))
    if inputs is not None:
        given = _frames(ids, inputs, "the inputs", INPUT_PREFIX)
        pieces = {name: _joined(name, piece, given.get(name)) for name, piece in pieces.items()}
        reading = replace(reading, inputs=list(next(iter(given.values())).columns))
    table = pd.concat(pieces.values(), ignore_index=True)
    # Categories that differ between the pieces lose their type when they are joined.
    categories = {name for piece in pieces.values() for name in piece.select_dtypes("category")}
    table = table.astype(dict.fromkeys(categories, "category"))
    table[_ID] = np.repeat(list(pieces), [len(p) for p in pieces.values()])
    reading = replace(reading, id=[_ID], layout="long", ignore=[*options.ignore, *options.id])
    has_time = options.time and {*map(name_key, options.time)} <= {*map(name_key, table.columns)}
    if not has_time and (times := _index_times(pieces, reading)) is not None:
        table[_TIME], reading = times, replace(reading, time=[_TIME])
    with naming("the series, stacked into one table"):
        series = from_table(frame_table(table), reading)
    if len(series.all_ids) < len(pieces):
        raise InputError("some ids differ only in their spacing. Give each series its own.")
    source = replace(
        series.source,
        id=[],
        layout=None,
        time=[name for name in series.source.time if name != _TIME],
        values=series.source.values if named else [],
        inputs=series.source.inputs if inputs is None else [],
    )
    named = named or (isinstance(inputs, list) and any(map(_has_names, inputs)))
    kept = np.array(list(pieces), dtype=object)[series.input_rows].tolist()
    return placed_among(replace(series, ids=kept, named=named, source=source), ids)


def by_id_and_time(
    table: Any, reading: dict[str, Any] | None
) -> tuple[Any, dict[str, list[Any]] | None]:
    """Split a long table that has the fit's id columns. Returns its pieces and their times, by id.

    Any other object comes back as it is.
    """
    if not isinstance(table, pd.DataFrame) or not reading or table.index.nlevels > 1:
        return table, None
    own = frame_table(table.reset_index(drop=table.index.name is None))
    if not (keys := reading["id"] or reading["time"]) or not all(map(own.matching, keys)):
        return table, None
    if len(own) < len(table):
        raise InputError("the future inputs have an empty row")
    ids = [own.find(name, "id") for name in reading["id"]]
    codes, names = own.categories(ids) if ids else (np.zeros(len(own), np.int64), ["0"])
    table = table.reset_index(drop=True)
    times: dict[str, list[Any]] | None = None
    if reading["time"] and all(map(own.matching, reading["time"])):
        habits = ("date_order", "decimal", "day_numbers", "weeks", "packed")
        options = ReadOptions(**{key: reading[key] for key in habits if key in reading})
        time = [own.find(name, "time") for name in reading["time"]]
        moments = read_times(own, time, options)
        if own.clock:  # with a zone, the cells themselves say more
            moments = np.array(own.columns[time[0]].to_pylist(), object)
        table, times = table.iloc[np.argsort(moments, kind="stable")], {}
    pieces = {}
    for code, piece in table.groupby(codes[table.index], sort=False):
        pieces[names[code]] = piece.reset_index(drop=True)
        if times is not None:
            times[names[code]] = list(map(str, moments[piece.index]))
    return pieces, times


def in_order(
    item: pd.DataFrame | pd.Series, names: Sequence[str], levels: Levels, what: str
) -> Any:
    """Return one series' inputs, oldest first, with their columns in the order of `names`.

    Text is coded by the fit's `levels`.
    """
    if _is_dated(item.index) or item.index.name is not None:
        item = item.sort_index()
    if not _has_names(item) or list(names) == _numbered(INPUT_PREFIX, len(names)):
        return item
    for name in item.columns:
        for column in (column for column in levels if name_key(column) == name_key(str(name))):
            cells = pd.DataFrame({"text": item[name].array, "kept": 0})
            codes, texts = frame_table(cells).categories(["text"])
            positions = coded(blanked(texts, ()), column, "input", levels[column])[0][codes]
            found = indicators(positions, levels[column]).T
            item = item.assign(
                **dict(zip(indicator_names(column, levels[column]), found, strict=True))
            )
    own = {name_key(str(name)): name for name in item.columns}
    if absent := [name for name in names if name_key(name) not in own]:
        raise NameNotFound(f"{what} lack {listing(absent)}; they have {listing(list(item))}")
    return item[[own[name_key(name)] for name in names]]


def _frames(ids: list[str], items: Any, what: str, stem: str) -> dict[str, pd.DataFrame]:
    """The series that have rows, as frames with the same columns."""
    frames: dict[str, pd.DataFrame] = {}
    for name, item in zip(ids, items, strict=True):
        if np.ndim(item) and not len(item):
            continue
        if _has_names(item):
            frame = item.rename(columns=_id).infer_objects()
        else:
            block = stacked([floats(item, f"{what} of series {name!r}")], [name]).rows
            index = item.index if isinstance(item, pd.DataFrame | pd.Series) else None
            frame = pd.DataFrame(block, index, _numbered(stem, block.shape[1]))
        first_name, first = next(iter(frames.items()), (name, frame))
        if sorted(frame.columns) != sorted(first.columns) or not frame.columns.is_unique:
            raise InputError(
                f"in {what}, series {name!r} has the columns {listing(list(frame))} and series "
                f"{first_name!r} has {listing(list(first))}. Give each the same names, once each."
            )
        frames[name] = frame
    return frames


def _joined(name: str, values: pd.DataFrame, inputs: pd.DataFrame | None) -> pd.DataFrame:
    """By time if both have an index, and otherwise row by row."""
    if inputs is None or len(inputs) != len(values):
        count = 0 if inputs is None else len(inputs)
        raise InputError(f"series {name!r} has {len(values)} steps, and its inputs {count}")
    if both := [column for column in inputs if column in values]:
        raise InputError(f"the data and the inputs both have {listing(both)}; give each once")
    same_labels = inputs.index.is_unique and values.index.isin(inputs.index).all()
    if values.index.equals(inputs.index) or not (same_labels or _has_index(inputs)):
        inputs = inputs.set_axis(values.index)
    elif same_labels:
        inputs = inputs.reindex(values.index)
    elif not _has_index(values):
        values = values.set_axis(inputs.index)
    else:
        raise InputError(f"series {name!r} and its inputs have different times in their indexes")
    return pd.concat([values, inputs], axis=1)


def _evident_values(pieces: list[pd.DataFrame], options: ReadOptions) -> list[str]:
    """Every free column, unless one may be an id, a time or a label: then the table must tell."""
    roles = [*options.id, *options.time, *options.inputs, *options.ignore, options.label or ""]
    roles += [*options.covariates, *options.outcomes, *options.events, options.censored or ""]
    free = [name for name in pieces[0] if name_key(name) not in map(name_key, roles)]

    def is_key(column: pd.Series) -> bool:
        in_order = column.is_monotonic_increasing or column.is_monotonic_decreasing
        return in_order or (is_integer_dtype(column) and column.is_unique)

    for name in free:
        if any(not is_numeric_dtype(p[name]) and p[name].notna().any() for p in pieces) or (
            is_known_name(name) and all(is_key(piece[name]) for piece in pieces)
        ):
            return []
    return free


def _index_times(pieces: dict[str, pd.DataFrame], options: ReadOptions) -> pd.Index | None:
    """The time of each row, or None if the indexes do not tell it."""
    first, *others = indexes = [piece.index for piece in pieces.values()]
    if not any(map(_has_index, pieces.values())):
        return None
    for name, index in zip(pieces, indexes, strict=True):
        if _is_dated(index) != _is_dated(first) or index.nlevels > 1:
            raise InputError(
                f"series {name!r} has a {type(index).__name__} and series {next(iter(pieces))!r} a "
                f"{type(first).__name__}. Give each an index of one level: its times, or none."
            )
    if len({str(getattr(index, "tz", None)) for index in indexes}) > 1:
        if any(getattr(index, "tz", None) is None for index in indexes):
            raise InputError("some series have a time zone and some have none; give each one")
        others = [index.tz_convert(first.tz) for index in others]
    times = first.append(others)
    if _is_dated(first) or _is_time_name(first.name):
        return times
    if _has_time_column(next(iter(pieces.values())).drop(columns=options.values, errors="ignore")):
        return None
    if reason := _why_no_time(indexes, times, options):
        if not all(index.is_monotonic_increasing for index in indexes):
            warnings.warn(
                f"Took the rows in the order given, since their index {reason}. If it is the time, "
                "sort it, or name it with .rename_axis('time').",
                FitWarning,
                stacklevel=2,
            )
        return None
    return times


def _why_no_time(indexes: list[pd.Index], times: pd.Index, options: ReadOptions) -> str:
    if is_integer_dtype(times):
        cut_from_one_table = len(indexes) > 1 and times.is_unique
        counts_rows = all(
            index.sort_values().equals(pd.RangeIndex(len(index))) for index in indexes
        )
        if cut_from_one_table or counts_rows:
            return "holds row numbers"
    if not all(index.is_unique for index in indexes):
        return "repeats"
    try:
        read_times(frame_table(pd.DataFrame({_TIME: times})), [_TIME], options)
    except InputError:
        return "holds no times"
    return ""


def _time_level(frame: pd.DataFrame) -> int | None:
    """The level of a MultiIndex that holds the time, unless the columns do."""
    index = frame.index
    if index.nlevels == 1:
        return None
    dated = [n for n, level in enumerate(index.levels) if _is_dated(level)]
    timed = [n for n, name in enumerate(index.names) if _is_time_name(name)]
    headers = [] if isinstance(frame.columns, pd.RangeIndex) else time_headers([*map(_id, frame)])
    stem = headers[0].rstrip("0123456789._- ") if headers else None
    if headers and (is_number(headers[0]) or is_date(headers[0]) or _is_time_name(stem)):
        return None
    if found := dated or timed:
        return found[0] if len(found) == 1 else None  # a year and a month: the table joins them
    if _has_time_column(frame):
        return None
    last = index.levels[-1]
    counts_steps = is_numeric_dtype(last) and not is_known_name(str(last.name))
    return index.nlevels - 1 if counts_steps and len(last) >= frame.shape[1] else None


def _nested_columns(frame: pd.DataFrame) -> list[Any]:
    return [
        name
        for name, column in frame.items()
        if column.dtype == object
        and any(isinstance(cell, pd.Series | np.ndarray | list) for cell in column.dropna()[:1])
    ]


def _has_time_column(frame: pd.DataFrame) -> bool:
    return any(is_time_name(str(name)) or _is_dated(column) for name, column in frame.items())


def _has_names(item: Any) -> bool:
    return isinstance(item, pd.DataFrame) and list(item.columns) != list(range(item.shape[1]))


def _has_index(item: pd.DataFrame | pd.Series) -> bool:
    return item.index.name is not None or not item.index.equals(pd.RangeIndex(len(item)))


def _is_dated(values: pd.Index | pd.Series) -> bool:
    return values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype)


def _is_time_name(name: Any) -> bool:
    """Of an index, which holds no measurements, so more names count than for a column."""
    spellings = str(name), str(name).removesuffix("s")
    return any(is_time_name(text) or is_called(text, VISIT_NAMES) for text in spellings)


def _numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}{n}" for n in range(count)] if stem == INPUT_PREFIX else numbered(stem, count)


def _id(key: Any) -> str:
    return "/".join(map(str, key)) if isinstance(key, tuple) else str(key)
