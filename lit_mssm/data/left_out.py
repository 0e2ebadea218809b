"""Series without values, which a fit leaves out and its results keep a row for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lit_mssm.data.series import SeriesSet
from lit_mssm.wording import listing

_LEFT_OUT = "Left out the series that have no"


def without_empty(series: SeriesSet) -> SeriesSet:
    """Leave out the series that have no values. At least one must have some."""
    has_values = series.each(np.logical_or, ~np.isnan(series.row_values).all(1))
    if has_values.all():
        return series
    return placed_among(series.take(np.flatnonzero(has_values)), series.all_ids)


def placed_among(kept: SeriesSet, ids: Sequence[str]) -> SeriesSet:
    """Return `kept` with a record and a note of the other `ids`. Both are in input order."""
    own = set(kept.ids)
    left_out = tuple((row, name) for row, name in enumerate(ids) if name not in own)
    if not left_out:
        return replace(kept, left_out=())
    after = f" after --data.transform {','.join(kept.transform)}" if kept.transform else ""
    lacking = "complete row" if getattr(kept.source, "incomplete", None) == "drop" else "values"
    names = listing([name for _, name in left_out], 5)
    notes = [note for note in kept.notes if not note.startswith(_LEFT_OUT)]
    notes.append(f"{_LEFT_OUT} {lacking}{after}: {names}. Results show them with cluster -1.")
    return replace(kept, left_out=left_out, notes=notes)
