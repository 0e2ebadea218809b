"""Inputs that happen at their row and are zero elsewhere, such as doses."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError


def with_events(series: SeriesSet, names: Sequence[str]) -> SeriesSet:
    """Return the series with these inputs as events, whose empty cells are zeros."""
    if not names:
        return series
    own = {name.casefold(): name for name in series.input_names}
    if unknown := [name for name in names if name.casefold() not in own]:
        raise InputError(f"--data.events: {unknown[0]!r} is no column of numbers among the inputs")
    series = replace(series, events=tuple(own[name.casefold()] for name in names))
    is_empty = np.isnan(series.row_inputs) & are_events(series)
    return replace(series, row_inputs=np.where(is_empty, 0.0, series.row_inputs))


def are_events(series: SeriesSet) -> NDArray[np.bool_]:
    """Return which of the inputs are events."""
    return np.array([name in series.events for name in series.input_names], bool)
