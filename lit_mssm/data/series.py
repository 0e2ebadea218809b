"""A set of series in memory, as every reader and the simulator return it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

LeftOut = tuple[tuple[int, str], ...]  # (position in the input, id), in order
Rows = NDArray[np.int64]
Values = NDArray[np.float64]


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
    anchors: Rows | None = None  # each series' day in a month, among `calendar.ANCHORS`

    def take(self, rows: Any) -> "TimeGrid":
        shifts, anchors = _taken(self.shifts, rows), _taken(self.anchors, rows)
        return replace(self, offsets=self.offsets[rows], shifts=shifts, anchors=anchors)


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
    unit: str = "number"  # or one of `calendar.TIME_UNITS`
    starts: NDArray[np.float64] | None = None
    zone: str | None = None  # as in a `TimeGrid`
    utc_offset: float | None = None
    gap: float = 1.0  # the usual one, by which forecasts advance
    skips_padding: bool = False  # empty steps before a series' first value are no part of it
    pace: str | None = None  # a step of months or business days, which takes the place of `gap`
    anchors: Rows | None = None  # as in a `TimeGrid`

    def take(self, rows: Any) -> "Clock":
        return replace(self, starts=_taken(self.starts, rows), anchors=_taken(self.anchors, rows))


@dataclass(frozen=True)
class SeriesSet:
    """Series of any lengths, stored end to end with a row for each step. NaN is a missing value.

    `values`, `inputs`, `times` and `original` pad them to one length, anew on each use.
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

    row_values: Values  # (row, channel)
    lengths: Rows  # (series,), at least 1
    row_inputs: Values  # (row, input), finite; the last size may be 0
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
    row_original: Values | None = None  # the values as read, if there is a transform
    row_times: Values | None = None  # (row,) as recorded, in place of a grid
    covariates: NDArray[np.float64] | None = None  # (series, covariate), finite
    covariate_names: tuple[str, ...] = ()  # an indicator is named column=level
    covariate_levels: dict[str, list[str]] = field(default_factory=dict)  # the reference first
    clock: Clock | None = None  # of `times`; None where they only count the steps
    input_levels: dict[str, list[str]] = field(default_factory=dict)  # as `covariate_levels`
    spread_inputs: tuple[str, ...] = ()  # taken as constant, and so filled in beside some values
    events: tuple[str, ...] = ()  # the inputs that are zero except at their own row
    # (row, channel): 1 where the value is an upper limit, -1 a lower one; doubled if it is strict
    row_sides: Values | None = None
    outcomes: NDArray[np.float64] | None = None  # (series, outcome); NaN is missing
    outcome_names: tuple[str, ...] = ()
    key_types: dict[str, list[str]] = field(default_factory=dict)  # see `io.key_types`

    @classmethod
    def from_padded(
        cls, values: Values, lengths: Rows, inputs: Values, *args: Any, **fields: Any
    ) -> "SeriesSet":
        """Build from arrays that begin with (series, time). `times` may be among the `fields`."""
        times = unpadded(fields.pop("times"), lengths) if "times" in fields else None
        rows = unpadded(values, lengths), lengths, unpadded(inputs, lengths)
        return cls(*rows, *args, **{"row_times": times, **fields})

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def values(self) -> Values:
        """(series, time, channel), padded with NaN."""
        return self.padded(self.row_values)

    @property
    def inputs(self) -> Values:
        """(series, time, input), padded with each series' last."""
        return self.padded(self.row_inputs, self.row_inputs[self.lasts, None])

    @property
    def times(self) -> Values | None:
        """(series, time), padded with NaN."""
        return None if self.row_times is None else self.padded(self.row_times)

    @property
    def original(self) -> Values | None:
        """(series, time, channel), padded with NaN."""
        return None if self.row_original is None else self.padded(self.row_original)

    @property
    def as_read(self) -> Values:
        """(row, channel): the values before any transform."""
        return self.row_values if self.row_original is None else self.row_original

    @cached_property
    def firsts(self) -> Rows:
        """(series,): the row at which each begins."""
        return self.lengths.cumsum() - self.lengths

    @property
    def lasts(self) -> Rows:
        """(series,): the row at which each ends."""
        return self.firsts + self.lengths - 1

    @property
    def owners(self) -> Rows:
        """(row,): the series of each."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @property
    def steps(self) -> Rows:
        """(row,): the position of each in its series."""
        return steps_within(self.lengths)

    @property
    def is_seen(self) -> NDArray[np.bool_]:
        """(row,): whether each had a value when it was read."""
        return np.asarray(~np.isnan(self.as_read).all(1))

    @property
    def observed_lengths(self) -> Rows:
        """(series,): the steps up to the last value that was read, or 0 without any."""
        return self.each(np.maximum, (self.steps + 1) * self.is_seen)

    def each(self, reduction: np.ufunc, rows: Any) -> NDArray[Any]:
        """Reduce (row, ...) to (series, ...)."""
        return reduction.reduceat(rows, self.firsts)

    def first_known(self, rows: Values) -> Values:
        """Return each series' first number in (row, column), or NaN if it has none."""
        places = np.where(
            np.isnan(rows), self.lasts[self.owners, None], np.arange(len(rows))[:, None]
        )
        return np.take_along_axis(rows, self.each(np.minimum, places), 0)

    def changes(self, rows: Values) -> Values:
        """Return each row less the one before; NaN at the beginning of a series."""
        changes = np.diff(rows, axis=0, prepend=np.nan)
        changes[self.firsts] = np.nan
        return changes

    def padded(self, rows: NDArray[Any], fill: Any = np.nan) -> NDArray[Any]:
        """Arrange (row, ...) as (series, time, ...)."""
        shape = len(self), int(self.lengths.max()), *rows.shape[1:]
        if shape[0] * shape[1] == len(rows):
            return rows.reshape(shape)
        block = np.full(shape, fill, rows.dtype)
        block[self.owners, self.steps] = rows
        return block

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
        gaps = np.zeros(0) if self.row_times is None else self.changes(self.row_times)
        return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0

    def take(self, rows: Any) -> "SeriesSet":
        """Return the series at the given positions."""
        rows = np.asarray(rows)
        lengths = self.lengths[rows]
        return replace(
            self.gathered(np.repeat(self.firsts[rows], lengths) + steps_within(lengths), lengths),
            ids=[self.ids[row] for row in rows],
            labels=None if self.labels is None else [self.labels[row] for row in rows],
            grid=self.grid and self.grid.take(rows),
            left_out=(),
            clock=self.clock and self.clock.take(rows),
            covariates=_taken(self.covariates, rows),
            outcomes=_taken(self.outcomes, rows),
        )

    def keeping(self, kept: NDArray[np.bool_]) -> "SeriesSet":
        """Return the series with only some of their rows: at least one of each."""
        return self if kept.all() else self.gathered(kept, self.each(np.add, kept))

    def cut(self, lengths: Any) -> "SeriesSet":
        """Return the series with at most `lengths` steps: one number, or one for each."""
        return self.keeping(self.steps < np.broadcast_to(lengths, len(self)).repeat(self.lengths))

    def gathered(self, sources: Any, lengths: Rows) -> "SeriesSet":
        """Return the series made anew, with these `lengths`, from the rows `sources`."""
        names = "row_values", "row_inputs", "row_original", "row_times", "row_sides"
        blocks: dict[str, Any] = {name: _taken(getattr(self, name), sources) for name in names}
        return replace(self, lengths=lengths, **blocks)


def steps_within(lengths: Rows) -> Rows:
    """Return 0, 1, 2 and so on for each of `lengths`, end to end."""
    return np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)


def unpadded(block: NDArray[Any], lengths: Rows) -> NDArray[Any]:
    """Put the first `lengths` steps of (series, time, ...) end to end."""
    if (lengths == block.shape[1]).all():
        return block.reshape(lengths.sum(), *block.shape[2:])
    return block[np.arange(block.shape[1]) < lengths[:, None]]


def by_length(lengths: Rows, small: int = 100_000) -> list[Rows]:
    """Group positions so that padding a group at most doubles it, or leaves it `small`.

    Example:
        >>> [group.tolist() for group in by_length(np.array([2, 90, 3, 2]), small=10)]
        [[1], [0, 2, 3]]
    """
    if not is_ragged(lengths, small):
        return [np.arange(len(lengths))]
    is_long = 2 * lengths > lengths.max()
    rest = np.flatnonzero(~is_long)
    return [np.flatnonzero(is_long), *(rest[group] for group in by_length(lengths[rest], small))]


def is_ragged(lengths: Any, small: int = 100_000) -> bool:
    """Return whether padding to one length would more than double the steps, to over `small`."""
    return len(lengths) > 1 and len(lengths) * int(lengths.max()) > max(
        2 * int(lengths.sum()), small
    )


def _taken(array: NDArray[Any] | None, rows: Any) -> NDArray[Any] | None:
    return None if array is None else array[rows]


def with_left_out(results: NDArray[Any], left_out: LeftOut, fill: Any = np.nan) -> NDArray[Any]:
    """A copy of results, (series, ...), with a row of `fill` where a series was left out."""
    places = [row - n_earlier for n_earlier, (row, _) in enumerate(left_out)]
    return np.insert(results, np.array(places, dtype=np.int64), fill, axis=0)
