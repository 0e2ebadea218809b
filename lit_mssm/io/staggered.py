"""Series that begin at very different times, as patients do who enter a study over years."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.series import SeriesSet

_AGE = re.compile(r"(?<![a-z])age(?![a-z])|(?-i:Age)", re.IGNORECASE)
_NOTE = (
    "The series hardly overlap in time, so each counts from its own start. To keep one clock for "
    "all, add --data.time_origin common."
)


def aligned_if_staggered(series: SeriesSet, zero_may_move: bool, most: float = 0.5) -> SeriesSet:
    """Count time from each series' start, if they overlap under `most` of what they then would.

    Dates have no zero of their own. Plain numbers have one, which is kept unless `zero_may_move`,
    and also if they are ages or the values follow them from one series to the next.

    Example:
        >>> from lit_mssm.data.series import Clock
        >>> from lit_mssm.io.containers import as_series
        >>> times = np.array([[0.0, 1.0], [10.0, 12.0], [30.0, 31.0]])
        >>> clock = Clock("2024-01-01", "day")
        >>> series = replace(as_series(np.ones((3, 2))), times=times, clock=clock)
        >>> aligned_if_staggered(series, False).times.tolist()
        [[0.0, 1.0], [0.0, 2.0], [0.0, 1.0]]
    """
    clock, times = series.clock, series.times
    if clock is None or times is None or clock.starts is not None:
        return series
    starts, ends = times[:, 0], np.nanmax(times, 1)
    if not _overlap(starts, ends) < most * _overlap(0 * starts, ends - starts):
        return series
    has_zero = clock.unit == "number" and not clock.origin
    if has_zero and (not zero_may_move or _are_ages(series) or _follow_the_clock(series, starts)):
        return series
    return replace(
        series,
        times=times - starts[:, None],
        clock=replace(clock, starts=starts),
        notes=[*series.notes, _NOTE],
    )


def _overlap(starts: NDArray[np.float64], ends: NDArray[np.float64]) -> float:
    """Return the time that two series have in common, summed over all pairs."""
    moments = np.concatenate([starts, ends])
    order = moments.argsort()
    running = np.repeat([1.0, -1.0], len(starts))[order].cumsum()[:-1]
    return float(np.diff(moments[order]) @ (running * (running - 1) / 2))


def _are_ages(series: SeriesSet) -> bool:
    return any(map(_AGE.search, getattr(series.source, "time", ())))


def _follow_the_clock(series: SeriesSet, starts: NDArray[np.float64], z: float = 3.3) -> bool:
    """Return whether the first values' level or spread has a rank correlation with the starts."""
    from scipy.stats import rankdata

    for values in np.moveaxis(series.values, 2, 0):
        first = values[np.arange(len(values)), np.isnan(values).argmin(1)]
        seen = ~np.isnan(first)
        for measure in first[seen], np.abs(first[seen] - np.median(first[seen])):
            a, b = (ranks - ranks.mean() for ranks in map(rankdata, (measure, starts[seen])))
            if (a @ b) ** 2 * (len(a) - 1) > z**2 * (a @ a) * (b @ b):
                return True
    return False
