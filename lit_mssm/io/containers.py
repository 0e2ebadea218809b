"""Series from objects in memory: arrays, data frames, and lists or dicts of either."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import narwhals as nw
import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.conforming import conform
from lit_mssm.data.incomplete import varying_inputs
from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError, NameNotFound
from lit_mssm.io.cells import name_key
from lit_mssm.io.layout.arrays import as_block, finished, from_blocks
from lit_mssm.io.read import reading_defaults
from lit_mssm.settings.reading import ReadOptions
from lit_mssm.wording import listing


def as_series(data: Any, inputs: Any = None, options: ReadOptions | None = None) -> SeriesSet:
    """Check `data` and copy it into a `SeriesSet`.

    `data` is an array shaped (series, time) or (series, time, channel); a list, or a dict by id, of
    arrays shaped (time,) or (time, channel), Series or data frames; or one data frame, whose
    columns `options` names. Frames may be pandas', polars' or Arrow's. NaN is missing.
    """
    data, inputs, options = _in_pandas(data), _in_pandas(inputs), options or ReadOptions()
    if isinstance(data, str | Path):
        raise InputError(f"X must hold the series, not name a file ({data}); read it first")
    if isinstance(data, SeriesSet):
        if inputs is not None:
            raise InputError("a SeriesSet carries its own inputs; do not pass others")
        return data
    series = _read(data, inputs, options)
    if not (_is_pandas(data) or isinstance(data, Mapping) or _any_pandas(data)):
        return series
    from lit_mssm.io.key_types import key_types

    return replace(series, key_types=key_types(data, series))


def _read(data: Any, inputs: Any, options: ReadOptions) -> SeriesSet:
    if _is_pandas(data):
        from lit_mssm.io.layout import frames  # pandas takes a while to load

        if frames.is_table(data):
            if inputs is not None:
                raise InputError(
                    "a DataFrame holds its own inputs; name them in columns={'inputs': [...]}"
                )
            return frames.from_pandas_table(data, options)
    ids, items = _split(data, "the data", options)
    given = None if inputs is None else _matched(inputs, "the inputs", ids, _count(items))
    if isinstance(items, list) and isinstance(given, list):
        for row, (own, other) in enumerate(zip(items, given, strict=True)):
            if np.ndim(own) and np.ndim(other) and len(own) != len(other):
                name = ids[row] if ids else row
                raise InputError(
                    f"series {name!r} has {len(own)} steps, and its inputs {len(other)}"
                )
    if _any_pandas(items) or _any_pandas(given):
        from lit_mssm.io.layout import frames

        if frames.are_labelled(items) or frames.are_labelled(given):
            ids = ids or [str(row) for row in range(len(items))]
            return frames.from_pieces(ids, items, given, options)
    if options.covariates:
        raise InputError(
            f"the covariates {listing(options.covariates)} are columns, so X must be a DataFrame "
            "that has them, or a list or dict of such"
        )
    values = as_block(items, "the data")
    block = None if given is None else as_block(given, "the inputs")
    return finished(from_blocks(values, block, options, ids=ids), options)


def as_series_like_fit(
    data: Any, inputs: Any, options: ReadOptions, layout: dict[str, Any]
) -> SeriesSet:
    """Read new series with the fit's settings and conform them to its layout."""
    data, defaults = _in_pandas(data), reading_defaults(options, layout)
    if _is_pandas(data) and data.index.nlevels == 1:
        return conform(as_series(data, inputs, defaults), layout)
    defaults = replace(defaults, layout=options.layout)
    try:
        return conform(as_series(data, inputs, defaults), layout)
    except NameNotFound as absent:
        # The container may itself hold the ids and times that the fit took from columns.
        try:
            return conform(as_series(data, inputs, replace(defaults, id=[], time=[])), layout)
        except NameNotFound:
            raise absent from None


def as_inputs(
    inputs: Any, what: str, like: SeriesSet, ids: list[str] | None = None
) -> NDArray[np.float64]:
    """Return inputs without values, (series, time, input), in the order of `ids`, as in `like`."""
    inputs = _in_pandas(inputs)
    items = _split(inputs, what)[1] if ids is None else _matched(inputs, what, ids, len(ids))
    if _any_pandas(items):
        from lit_mssm.io.layout.frames import in_order

        items = [
            in_order(item, like.input_names, like.input_levels, what) if _is_pandas(item) else item
            for item in items
        ]
    rows, lengths = as_block(items, what)
    if np.ptp(lengths):
        raise InputError(f"{what} must have as many steps for each series")
    return rows.reshape(len(lengths), lengths[0], rows.shape[1])


def future_inputs_and_times(
    given: Any, series: SeriesSet, layout: dict[str, Any]
) -> tuple[NDArray[np.float64], list[list[Any]] | None]:
    """Return the inputs of each of `series`, and their times if `given` is a long table."""
    given, times = _in_pandas(given), None
    if _is_pandas(given):
        from lit_mssm.io.layout.frames import by_id_and_time

        given, times = by_id_and_time(given, layout.get("reading"))
    if times is None:
        inputs = as_inputs(given, "the future inputs", series, series.all_ids)
        return inputs[series.input_rows], None
    changing = np.isin(series.input_names, layout.get("changing_inputs", []))
    varies = varying_inputs(series).any(0) | changing
    for name, first in zip(series.ids, series.row_inputs[series.firsts], strict=True):
        if name in given:  # an input that is constant may be left out
            own = {name_key(str(column)) for column in given[name]}
            known = compress(zip(series.input_names, first, strict=True), ~varies)
            given[name] = given[name].assign(**{n: v for n, v in known if name_key(n) not in own})
    inputs = as_inputs(given, "the future inputs", series, series.ids)
    return inputs, [times[name] for name in series.ids]


def _split(
    data: Any, what: str, options: ReadOptions | None = None
) -> tuple[list[str] | None, Any]:
    """The ids, if the container has any, and a list of its series or else an array."""
    if _is_pandas(data):
        from lit_mssm.io.layout.frames import pieces_of

        return pieces_of(data, options or ReadOptions())
    if isinstance(data, Mapping) and not hasattr(data, "shape"):  # one sparse matrix is a dict
        if columns := sorted({"id", "time", "date"}.intersection(data)):
            raise InputError(
                f"the keys of a dict are ids, but {listing(columns)} in {what} suggest columns; "
                "make it a DataFrame"
            )
        keys = (key if isinstance(key, tuple) else (key,) for key in data)
        return ["/".join(map(str, key)) for key in keys], list(data.values())
    ragged = isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1
    if ragged or isinstance(data, list | tuple):
        return None, list(data)
    if len(getattr(data, "shape", ())) < 2:
        rows, lengths = as_block(data, what)
        return None, rows.reshape(len(lengths), -1, rows.shape[1])
    return None, data


def _matched(inputs: Any, what: str, ids: list[str] | None, count: int) -> Any:
    """The inputs of each series: by id where both sides have ids, and otherwise by position."""
    keys, items = _split(inputs, what)
    numbered = ids == [str(row) for row in range(count)] and set(keys or ()) != set(ids or ())
    if keys and ids and not numbered:
        by_id = dict(zip(keys, items, strict=True))
        if absent := [name for name in ids if name not in by_id]:
            raise InputError(f"{what} lack series {listing(absent, 5)}")
        return [by_id[name] for name in ids]
    if _count(items) != count:
        raise InputError(f"there are {count} series, but {what} are for {_count(items)}")
    return items


def _count(items: Any) -> int:
    return len(items) if isinstance(items, list) else items.shape[0]


def _in_pandas(data: Any) -> Any:
    """Convert other libraries' frames and series, also those in a list or a dict."""
    if type(data) is dict:
        return {key: _in_pandas(item) for key, item in data.items()}
    if type(data) in (list, tuple) and data and _in_pandas(data[0]) is not data[0]:
        return [_in_pandas(item) for item in data]
    if _is_pandas(data) or isinstance(data, np.ndarray | list):
        return data
    frame = nw.from_native(data, pass_through=True, allow_series=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return frame.to_pandas() if isinstance(frame, nw.DataFrame | nw.Series) else data


def _is_pandas(data: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def _any_pandas(items: Any) -> bool:
    return isinstance(items, list) and any(map(_is_pandas, items))
