"""Size limits, and the checks that every set of series passes whatever it was read from."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError

MAX_STEPS = 1_000_000
MAX_CELLS = 100_000_000
MAX_FILE_BYTES = 2 * 1024**3
_LEFT_OUT = "Left out the series that have no"


class NameNotFound(InputError):
    """The file has no column or array of the name asked for.

    Example:
        >>> with naming("visits.csv"):
        ...     raise NameNotFound("it has no column 'day'")
        Traceback (most recent call last):
        lit_mssm.io.checks.NameNotFound: visits.csv: it has no column 'day'
    """


class UnevenTimes(InputError):
    """The times lie on no grid, though they could be kept as recorded.

    Example:
        >>> "trajectory" in str(UnevenTimes.because("the times are not evenly spaced."))
        True
    """

    @classmethod
    def because(cls, cause: object) -> "UnevenTimes":
        return cls(
            f"{cause} This family needs even steps. The families trajectory and continuous take "
            "times as they were recorded, and so does a Diffusion of your own."
        )


@contextmanager
def needing_even_steps() -> Iterator[None]:
    """Any complaint inside is about the grid."""
    try:
        yield
    except InputError as error:
        raise UnevenTimes.because(str(error).removesuffix(".") + ".") from None


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the file's name in front of any complaint about it."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{source}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror or error}") from error


def listing(names: Sequence[Any], most: int = 20) -> str:
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def check_size(n_series: int, n_steps: int, width: int) -> None:
    """Call before allocating `n_series` by `n_steps` by `width` numbers."""
    if n_steps > MAX_STEPS:
        raise InputError(
            f"a series has {n_steps:,} steps, and the limit is {MAX_STEPS:,}. "
            "Cut it into pieces, or use a coarser time step."
        )
    if n_series * n_steps * width > MAX_CELLS:
        raise InputError(
            f"{n_series:,} series of up to {n_steps:,} steps and {counted(width, 'column')} pass "
            f"the limit of {MAX_CELLS:,} values. Use fewer series, or shorten the longest."
        )


def check_bytes(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"it holds {size / 1024**3:.1f} GiB, and the limit is "
            f"{MAX_FILE_BYTES / 1024**3:.0f} GiB. Use a part of the data."
        )


def observed_lengths(values: NDArray[np.float64]) -> NDArray[np.int64]:
    """The steps of each series up to its last observation."""
    seen: Any = ~np.isnan(values).all(2)
    return (seen.shape[1] - seen[:, ::-1].argmax(1)).astype(np.int64)


def validated(series: SeriesSet) -> SeriesSet:
    """Refuse what no model can use, and drop empty series and needless padding."""
    if 0 in series.values.shape:
        raise InputError("there are no values")
    if len(set(series.ids)) < len(series):
        name, count = Counter(series.ids).most_common(1)[0]
        raise InputError(f"{count} series have the id {name!r}. Each needs its own.")
    longest = int(series.lengths.max())
    series = replace(series, values=series.values[:, :longest], inputs=series.inputs[:, :longest])
    if series.times is not None:
        series = replace(series, times=series.times[:, :longest])
    for block, names in (series.values, series.channels), (series.inputs, series.input_names):
        infinite = np.isinf(block)
        if infinite.any():
            row, step, column = np.unravel_index(infinite.argmax(), block.shape)
            raise InputError(
                f"series {series.ids[row]!r} has an infinite {names[column]!r} at step {step} "
                "(from 0). Correct it, or treat it as a gap with --data.missing inf,-inf."
            )
    seen: Any = ~np.isnan(series.values).all(1)
    if unseen := [series.channels[column] for column in np.flatnonzero(~seen.any(0))]:
        raise InputError(f"every value of {listing(unseen, 5)} is missing")
    return without_empty(series)


def without_empty(series: SeriesSet) -> SeriesSet:
    """Leave out the series that have no values. At least one must have some."""
    empty = np.isnan(series.values).all((1, 2))
    if not empty.any():
        return series
    return placed_among(series.take(np.flatnonzero(~empty)), series.all_ids)


def placed_among(kept: SeriesSet, ids: Sequence[str]) -> SeriesSet:
    """`kept`, with a record and a note of the other `ids`. Both are in input order."""
    own = set(kept.ids)
    left_out = tuple((row, name) for row, name in enumerate(ids) if name not in own)
    series = replace(kept, left_out=left_out)
    notes = [note for note in kept.notes if not note.startswith(_LEFT_OUT)]
    return replace(series, notes=[*notes, left_out_note(series)]) if left_out else series


def left_out_note(series: SeriesSet) -> str:
    names = listing([name for _, name in series.left_out], 5)
    after = f" after --data.transform {','.join(series.transform)}" if series.transform else ""
    dropping = getattr(series.source, "incomplete", None) == "drop"
    lacking = "complete row" if dropping else "values"
    return f"{_LEFT_OUT} {lacking}{after}: {names}. Results show them with cluster -1."
