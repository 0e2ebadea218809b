"""The types in which a container holds its ids and times, so that results can return to them."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from lit_mssm.data.series import SeriesSet
from lit_mssm.io.cells import name_key
from lit_mssm.io.layout.frame_table import cell_text

TEXT, DATE = "text", "date"  # any other type is named as pandas names it


def key_types(data: Any, series: SeriesSet) -> dict[str, list[str]]:
    """Return the type of each part of the id, and that of the time, as far as `data` shows them."""
    found = {}
    if ids := _named(data, getattr(series.source, "id", ())) or _matching(data, series.all_ids[0]):
        found["id"] = [_type_of(part) for part in ids]
    if not isinstance(data, pd.DataFrame | pd.Series):
        pieces = list(data.values()) if isinstance(data, Mapping) else data
        data = pieces[0] if isinstance(pieces, list | tuple) else None
    times = _named(data, getattr(series.source, "time", ()))
    times = times or [axis for axis in _axes(data) if _type_of(axis).startswith(("date", "period"))]
    if len(times) == 1 and (kind := _type_of(times[0])):
        # Text stays text only if the results' own spelling, ISO 8601's, will match it.
        is_iso = (
            pd.Index(times[0][:1]).astype(str).str.fullmatch(r"\d{4}-\d\d-\d\d(T[\d:+-]+)?").all()
        )
        found |= {"time": [kind]} if kind != TEXT or is_iso else {}
    return found


def _axes(data: Any) -> Iterator[pd.Index]:
    for index in data.axes if isinstance(data, pd.DataFrame | pd.Series) else ():
        yield from (index.get_level_values(level) for level in range(index.nlevels))


def _named(data: Any, names: Any) -> list[Any]:
    """Return the columns or the levels of the index that have these names, if all do."""
    if not isinstance(data, pd.DataFrame | pd.Series):
        return []
    own = {name_key(str(axis.name)): axis for axis in _axes(data) if axis.name is not None}
    own |= {f"level{n}": data.index.get_level_values(n) for n in range(data.index.nlevels)}
    if isinstance(data, pd.DataFrame) and names:
        wanted = set(map(name_key, names))
        keys = enumerate(name_key(str(name)) for name in data.columns)
        own |= {key: data.iloc[:, at].array for at, key in keys if key in wanted}
    return [own[name_key(name)] for name in names] if {*map(name_key, names)} <= own.keys() else []


def _matching(data: Any, first_id: str) -> list[Any]:
    """Return the levels of the keys, the index or the columns that begin with this id."""
    indexes = data.axes if isinstance(data, pd.DataFrame | pd.Series) else []
    for index in [pd.Index(list(data))] if isinstance(data, Mapping) else indexes:
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        for parts in (levels, *([level] for level in levels)):
            spellings = ("/".join(spell(part[0]) for part in parts) for spell in (str, cell_text))
            if len(index) and first_id in spellings:
                return parts
    return []


def _type_of(values: Any) -> str:
    values = values.categories if isinstance(values.dtype, pd.CategoricalDtype) else values
    if values.dtype.kind in "iufM" or isinstance(values.dtype, pd.PeriodDtype):
        return str(values.dtype)
    kind = pd.api.types.infer_dtype(list(values[:100]))
    return {
        "integer": "int64",
        "floating": "float64",
        "date": DATE,
        "datetime": "datetime64[us]",
    }.get(kind, TEXT)
