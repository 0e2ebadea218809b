"""The families to which `auto` hands the data that it does not suit."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lit_mssm.data.series import SeriesSet

MAX_LEVELS = 11  # of a rating, as on a scale from 0 to 10
SMALL_COUNT = 10  # with a larger mean, counts are close enough to continuous
FEW_VISITS = 20  # fewer uneven ones show a trend, but hardly any dynamics
FEW_STEPS = 6  # likewise on even steps


class Route(NamedTuple):
    family: str
    options: dict[str, Any]
    reason: str
    is_contested: bool = False  # `auto` could take these data too, and might fit them better


def route_for(series: SeriesSet) -> Route | None:
    """Return None for continuous values at even steps.

    Example:
        >>> from lit_mssm.io.containers import as_series
        >>> route_for(as_series([[0, 1, 1, 0, 1]] * 4))[:3]
        ('trajectory', {'outcome': 'binary'}, 'the values are 0 or 1')
    """
    is_seen = ~np.isnan(series.row_values)
    n_visits, uneven = np.median(series.each(np.add, is_seen.any(1))), series.row_times is not None
    curve = {"degree": 2} if n_visits >= FEW_STEPS else {}
    whole = partial(Route, is_contested=bool(n_visits >= FEW_STEPS and not uneven))
    channels = [series.row_values[is_seen[:, c], c] for c in range(is_seen.shape[1])]
    kinds = set() if series.transform else set(map(_kind, channels))
    if kinds == {"binary"}:
        return whole("trajectory", {"outcome": "binary"}, "the values are 0 or 1")
    if kinds == {"ordinal"}:
        return whole("trajectory", {"outcome": "ordinal"}, "the values look like ratings")
    if "count" in kinds and "real" not in kinds:
        if uneven or n_visits < FEW_VISITS:
            return whole("trajectory", {"outcome": "count"}, "the values are a few small counts")
        return whole("counts", {}, "the values are small counts")
    if uneven and n_visits >= FEW_VISITS:
        return Route("continuous", {}, "the times are uneven")
    if uneven:
        return Route("trajectory", curve, "the series have few values, at uneven times")
    if n_visits < FEW_STEPS:
        return Route("trajectory", {}, "the series are very short")
    return None


def _kind(values: np.ndarray, min_repeats: int = 5, rare: float = 0.01) -> str:
    """Counts differ from ratings in that they begin at 0, and their highest value is `rare`."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < 2 or (2 * levels % 1).any():
        return "real"
    if levels.tolist() == [0, 1]:
        return "binary"
    is_whole = not (levels % 1).any()
    tails_off = is_whole and levels[0] == 0 and counts[-1] <= rare * len(values)
    if len(levels) <= min(MAX_LEVELS, len(values) / min_repeats) and not tails_off:
        return "ordinal"
    return "count" if is_whole and levels[0] >= 0 and values.mean() < SMALL_COUNT else "real"
