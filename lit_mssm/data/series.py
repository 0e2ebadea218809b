"""A set of series in memory, as every reader and the simulator return it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

LeftOut = tuple[tuple[int, str], ...]  # (position in the input, id), in order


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
class Clock:
    """What recorded times count.

    Time `t` of series `i` is `t` units after `origin`, or `starts[i] + t` where each series counts
    from its own first time.

    Example:
        >>> Clock("2024-01-31", "day").take([0]).unit
        'day'
    """

    origin: float | str = 0.0  # a number, or an ISO date and time
    unit: str = "number"  # or one of `io.clock.TIME_UNITS`
    starts: NDArray[np.float64] | None = None
    zone: str | None = None  # as in a `TimeGrid`
    utc_offset: float | None = None
    gap: float = 1.0  # the usual one, by which forecasts advance
    skips_padding: bool = False  # empty steps before a series' first value are no part of it

    def take(self, rows: Any) -> "Clock":
        return self if self.starts is None else replace(self, starts=self.starts[rows])


@dataclass(frozen=True)
class SeriesSet:
    """Series padded to one length. NaN marks a missing value and fills the padding.

    A series that came without values is only recorded, in `left_out`, so that results can keep a
    row for it.

    Example:
        >>> from lit_mssm.io.containers import as_series
        >>> series = as_series({"a": [1, 2, 3], "b": [np.nan], "c": [4]})
        >>> series.ids, series.values.shape, series.left_out
        (['a', 'c'], (2, 3, 1), ((1, 'b'),))
        >>> series.all_ids, with_left_out(series.lengths, series.left_out, 0).tolist()
        (['a', 'b', 'c'], [3, 0, 1])
    """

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
    left_out: LeftOut = ()
    transform: tuple[str, ...] = ()  # what made `values` from `original`
    original: NDArray[np.float64] | None = None  # the values as read, if there is a transform
    times: NDArray[np.float64] | None = None  # (series, time) as recorded, in place of a grid
    covariates: NDArray[np.float64] | None = None  # (series, covariate), finite
    covariate_names: tuple[str, ...] = ()  # an indicator is named column=level
    covariate_levels: dict[str, list[str]] = field(default_factory=dict)  # the reference first
    clock: Clock | None = None  # of `times`; None where they only count the steps
    input_levels: dict[str, list[str]] = field(default_factory=dict)  # as `covariate_levels`
    spread_inputs: tuple[str, ...] = ()  # taken as constant, and so filled in beside some values

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def all_ids(self) -> list[str]:
        """In input order, with those left out."""
        ids = np.array(self.ids, dtype=object)
        return list(with_left_out(ids, self.left_out, [name for _, name in self.left_out]))

    @property
    def input_rows(self) -> NDArray[np.int64]:
        """Each series' position in the input."""
        everyone = np.arange(len(self) + len(self.left_out))
        return np.delete(everyone, [row for row, _ in self.left_out])

    @property
    def typical_gap(self) -> float:
        """The median time between steps; 1 without recorded times."""
        if self.times is None:
            return 1.0
        gaps = np.diff(self.times, axis=1)
        gaps = gaps[(np.arange(1, self.times.shape[1]) < self.lengths[:, None]) & (gaps > 0)]
        return float(np.median(gaps)) if len(gaps) else 1.0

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
            left_out=(),
            original=None if self.original is None else self.original[rows, :longest],
            times=None if self.times is None else self.times[rows, :longest],
            clock=self.clock and self.clock.take(rows),
            covariates=None if self.covariates is None else self.covariates[rows],
        )


def with_left_out(results: NDArray[Any], left_out: LeftOut, fill: Any = np.nan) -> NDArray[Any]:
    """A copy of results, (series, ...), with a row of `fill` where a series was left out."""
    places = [row - n_earlier for n_earlier, (row, _) in enumerate(left_out)]
    return np.insert(results, np.array(places, dtype=np.int64), fill, axis=0)
