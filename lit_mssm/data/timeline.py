"""Rows in order of series and time, and the unit of the calendar that they follow."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lit_mssm.data.calendar import ANCHORS, Times, anchored, shown
from lit_mssm.data.series import Rows


class Timeline:
    """Rows sorted by series and time. Without times, they keep their order.

    `series` count from 0, and `where` names a row by its position before the sorting.
    """

    def __init__(
        self, series: Rows, times: Times | None, where: Callable[[int], str] = str, ids: Any = None
    ) -> None:
        self.where, self.ids, self.is_timed = where, ids, times is not None
        times = np.arange(len(series)) if times is None else times
        self.order = np.argsort(series, kind="stable")
        self.series, self.times = series[self.order], times[self.order]
        self.continues = self.series[1:] == self.series[:-1]
        self.was_sorted = not (self.continues & (self.times[1:] < self.times[:-1])).any()
        if not self.was_sorted:
            self.order = np.lexsort((times, series))
            self.times = times[self.order]
        self.first = np.flatnonzero(np.r_[True, ~self.continues])
        self.counts = np.diff(self.first, append=len(series))
        self.dated = times.dtype.kind == "M"

    @property
    def repeats(self) -> Any:
        """For each pair of neighbours, whether they are one series at one time."""
        return self.continues & (self.times[1:] == self.times[:-1])

    def pair(self, row: Any) -> str:
        """Return a sorted row and the next, as the user knows them."""
        owner = f"series {self.ids[self.series[row]]!r}" if self.ids else "the table"
        before, after = shown(self.times[row : row + 2])
        places = [self.where(index) for index in self.order[row : row + 2]]
        if before == after:
            return f"{owner} has the time {before} twice ({places[0]} and {places[1]})"
        return f"{owner} goes from {before} ({places[0]}) to {after} ({places[1]})"

    def unit(self, max_slip: int = 4) -> str:
        """Return the calendar's unit. A holiday may move a monthly date by `max_slip` days."""
        if not self.dated:
            return "number"
        days, moves = self.times.astype("M8[D]"), self.continues & ~self.repeats
        clock, gaps = self.times - days, np.diff(days).astype(np.int64)[moves]
        if not len(gaps) or (clock[1:] != clock[:-1])[moves].any():
            return "second"
        if gaps.min() >= 28 - max_slip:
            anchors = self.anchors()[self.series]
            slips = np.abs(anchored(days.astype("M8[M]"), anchors) - days).astype(np.int64)
            is_exact = not slips.any() and anchors.max() < ANCHORS.index("BMS")
            is_near = slips.max() <= max_slip and 4 * np.count_nonzero(slips) <= len(gaps)
            # Two dates can be a fourth Friday each by chance, and steps of four weeks for long.
            if is_exact or (is_near and (gaps % gaps.min()).any() and self.counts.mean() >= 3):
                return "month"
        if gaps.min() == 1 and np.is_busday(days).all():
            weeks = (days.astype(np.int64) + 3) // 7
            return "business day" if (weeks[1:] != weeks[:-1])[moves].any() else "second"
        return "second"

    def anchors(self) -> Rows:
        """Return the day of the month that each series keeps. In a tie, that which most do."""
        days, months = self.times.astype("M8[D]"), self.times.astype("M8[M]")
        within = (days - months).astype(np.int64)
        weekday = ANCHORS.index("WOM-1MON") + (days[self.first].astype(np.int64) + 3) % 7
        candidates = np.array(
            np.broadcast_arrays(
                ANCHORS.index(31),
                np.maximum.reduceat(within, self.first),  # the 30th is the 28th in February
                ANCHORS.index("BME"),
                ANCHORS.index("BMS"),
                weekday + 7 * (within[self.first] // 7),
                weekday + 28,
            )
        )
        misses = np.array(
            [
                np.add.reduceat(anchored(months, own[self.series]) != days, self.first)
                for own in candidates
            ]
        )
        ranks = misses.sum(1).argsort(kind="stable")
        return candidates[ranks[misses[ranks].argmin(0)], np.arange(len(self.first))]
