"""Tables of results with ids and times in the user's own types, so that they join with the data."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from lit_mssm.data.series import SeriesSet
from lit_mssm.io.key_types import DATE, TEXT


def as_frame(columns: dict[str, Any], series: SeriesSet) -> pd.DataFrame:
    return pd.DataFrame(typed(columns, series))


def typed(columns: dict[str, Any], series: SeriesSet, as_tuples: bool = True) -> dict[str, Any]:
    """Return the columns with `series` and `time` in the types that they came in.

    Those of a file are taken as pandas would read them. Ids of several parts are tuples, or text.
    """
    columns = dict(columns)
    if "series" in columns and (as_tuples or len(series.key_types.get("id", ())) < 2):
        places = pd.Index(series.all_ids, object).get_indexer(pd.Index(columns["series"], object))
        columns["series"] = typed_ids(series).take(places)
    if "time" in columns:
        columns["time"] = _typed_times(columns["time"], series)
    return columns


def typed_ids(series: SeriesSet) -> pd.Index:
    """Return the ids in input order, with those that were left out."""
    ids, kinds = pd.Index(series.all_ids), series.key_types.get("id")
    if kinds is None:
        kinds = ["int64" if ids.str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all() else TEXT]
    if len(kinds) == 1:
        return _parsed(ids, kinds[0])
    parts = ids.str.split("/", expand=True)
    if parts.nlevels != len(kinds):  # a part holds a slash itself, so they cannot be told apart
        return ids
    levels = [_parsed(parts.get_level_values(at), kind) for at, kind in enumerate(kinds)]
    return pd.MultiIndex.from_arrays(levels).to_flat_index()


def typed_index(series: SeriesSet) -> pd.Index:
    """Return the ids as the index of a table, with a level for each of their parts."""
    ids = typed_ids(series)
    return pd.MultiIndex.from_tuples(ids) if isinstance(ids[0], tuple) else ids.rename("series")


def _typed_times(labels: Any, series: SeriesSet) -> Any:
    timing, (kind,) = series.grid or series.clock, series.key_types.get("time", [None])
    if timing is None or timing.unit == "number":
        times = pd.Index(labels if isinstance(labels, np.ndarray) else pd.to_numeric(labels))
        return _parsed(times, kind) if kind and kind.lower().startswith("float") else times
    codes, distinct = pd.factorize(np.asarray(labels, object))
    if kind is None or not kind.startswith((TEXT, DATE, "period", "timestamp")):
        kind = f"datetime64[us, {timing.zone}]" if timing.zone else "datetime64[us]"
    return _parsed(pd.Index(distinct, object), kind).array.take(codes, allow_fill=True)


def _parsed(texts: pd.Index, kind: str) -> pd.Index:
    """Return the values that were spelled so, or the text itself where that fails."""
    with suppress(ValueError, TypeError, OverflowError):
        if kind == TEXT:
            return texts
        if not kind.startswith((DATE, "period", "timestamp")):
            return texts.astype(kind.lower().partition("[")[0]).astype(kind)
        dtype: Any = pd.api.types.pandas_dtype("datetime64[us]" if kind == DATE else kind)
        has_offsets = bool(len(texts)) and pd.Timestamp(texts[0]).tz is not None
        dates = pd.to_datetime(texts, format="ISO8601", utc=has_offsets)
        if zone := getattr(dtype, "tz", None):
            dates = dates.tz_convert(zone) if has_offsets else dates.tz_localize(zone)
        if isinstance(dtype, pd.PeriodDtype):
            return dates.to_period(dtype.freq)
        return pd.Index(dates.date) if kind == DATE else dates.astype(dtype)
    return texts
