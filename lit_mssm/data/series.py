"""A set of series in memory, as every reader and the simulator return it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class TimeGrid:
    """Where the series lie on their common, evenly spaced clock.

    Step `t` of series `i` is at `origin + (offsets[i] + t) * step`, counted in `unit`, plus
    `shifts[i]` where series keep one pace out of phase (weekly on Mondays and on Thursdays).
    """

    origin: float | str  # a number, or an ISO date and time
    step: float
    unit: str  # "number", "second", "month" or "business day"
    offsets: NDArray[np.int64]
    shifts: NDArray[np.float64] | None = None
    zone: str | None = None  # in which times are shown: Europe/Berlin or +02:00
    utc_offset: float | None = None  # of this clock, in seconds; None for the zone's wall clock

    def take(self, rows: Any) -> "TimeGrid":
        shifts = None if self.shifts is None else self.shifts[rows]
        return replace(self, offsets=self.offsets[rows], shifts=shifts)


@dataclass(frozen=True)
class SeriesSet:
    """Series padded to one length. NaN marks a missing value and fills the padding."""

    values: NDArray[np.float64]  # (series, time, channel)
    lengths: NDArray[np.int64]  # (series,)
    inputs: NDArray[np.float64]  # (series, time, input), finite; the last size may be 0
    ids: list[str]
    channels: list[str]
    input_names: list[str]
    labels: list[str] | None = None
    grid: TimeGrid | None = None
    notes: list[str] = field(default_factory=list)  # what the reader assumed, for the user
    named: bool = False  # the user named the channels and inputs; otherwise only their order counts
    source: Any = None  # the reader's options, with the detected columns filled in

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: Any) -> "SeriesSet":
        """The series at the given positions."""
        rows = np.asarray(rows)
        longest = int(self.lengths[rows].max())
        return replace(
            self,
            values=self.values[rows, :longest],
            lengths=self.lengths[rows],
            inputs=self.inputs[rows, :longest],
            ids=[self.ids[row] for row in rows],
            labels=None if self.labels is None else [self.labels[row] for row in rows],
            grid=self.grid and self.grid.take(rows),
        )
