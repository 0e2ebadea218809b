"""Series from arrays, and the checks that all series pass whatever they were read from."""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lit_mssm.data.events import with_events
from lit_mssm.data.incomplete import completed
from lit_mssm.data.left_out import without_empty
from lit_mssm.data.levels import INPUT_PREFIX
from lit_mssm.data.series import Rows, SeriesSet, Values, steps_within
from lit_mssm.errors import FitWarning, InputError
from lit_mssm.io.limits import check_size
from lit_mssm.io.marks import blank_marks, refuse_codes
from lit_mssm.settings.reading import DOSES, FINDINGS, NO_VALUES, ONE_STEP, ReadOptions
from lit_mssm.wording import counted, listing


class _NotNumbers(InputError, TypeError):
    """scikit-learn expects a TypeError for objects that are no numbers."""


class Block(NamedTuple):
    """Arrays of any lengths, end to end."""

    rows: Values  # (row, column)
    lengths: Rows

    @property
    def shape(self) -> tuple[int, int]:
        """Their number, and the length of the longest."""
        return len(self.lengths), int(self.lengths.max(initial=0))

    def cut(self, lengths: Rows) -> Values:
        """Return the first `lengths` rows of each array."""
        if (lengths == self.lengths).all():
            return self.rows
        return self.rows[steps_within(self.lengths) < lengths.repeat(self.lengths)]


def from_blocks(
    values: Block, inputs: Block | None, options: ReadOptions, lengths: Any = None, **fields: Any
) -> SeriesSet:
    """Return series that end at `lengths` or their last values, not yet `finished`."""
    inputs = inputs or Block(values.rows[:, :0], values.lengths)
    (count, longest), others = values.shape, inputs.shape
    if (count, longest) != others:
        raise InputError(
            f"the values are {count} series of {longest} steps, "
            f"but the inputs are {others[0]} series of {others[1]} steps"
        )
    if not values.rows.size:
        raise InputError("there are no values")
    if (width := values.rows.shape[1]) > longest and not fields.get("named"):
        warnings.warn(
            f"Took the axes as (series, time, channel): {width} channels of "
            f"{counted(longest, 'step')}. If they are (series, channel, time), as in aeon "
            "and sktime, swap the last two: X.swapaxes(1, 2), or [x.T for x in X] for a list.",
            FitWarning,
            stacklevel=2,
        )
    defaults: dict[str, Any] = {
        "ids": [str(row) for row in range(count)],
        "channels": numbered("y", width),
        "input_names": [f"{INPUT_PREFIX}{column}" for column in range(inputs.rows.shape[1])],
    }
    defaults |= {name: value for name, value in fields.items() if value is not None}
    for block in values, inputs:
        blank_marks(block.rows, options.missing)
    if lengths is None:
        lengths = SeriesSet(*values, values.rows, **defaults).observed_lengths.clip(min=1)
    if (short := inputs.lengths < lengths).any():
        raise InputError(f"series {defaults['ids'][short.argmax()]!r} has more values than inputs")
    return SeriesSet(values.cut(lengths), lengths, inputs.cut(lengths), **defaults)


def finished(
    series: SeriesSet, options: ReadOptions, where: Callable[[int, str], str] | None = None
) -> SeriesSet:
    """Refuse what no model can use, drop empty series, and complete the inputs.

    `where` names the cell of a row and a column in the user's table.
    """
    if unknown := set(options.accept or ()).difference(FINDINGS, [NO_VALUES, ONE_STEP, DOSES]):
        raise InputError(f"--data.accept takes {', '.join(FINDINGS)}; got {listing([*unknown])}")
    if len(set(series.ids)) < len(series):
        name, count = Counter(series.ids).most_common(1)[0]
        raise InputError(f"{count} series have the id {name!r}. Each needs its own.")

    def place(row: int, name: str = "") -> str:
        return f"series {series.ids[series.owners[row]]!r} at step {series.steps[row]} (from 0)"

    blocks = (series.row_values, series.channels), (series.row_inputs, series.input_names)
    for rows, names in blocks:
        if (infinite := np.isinf(rows)).any():
            row, column = np.argwhere(infinite)[0]
            raise InputError(
                f"{place(row)} has an infinite {names[column]!r}. Correct it, or treat it as a gap "
                "with --data.missing inf,-inf."
            )
    unseen = [series.channels[c] for c in np.flatnonzero(np.isnan(series.row_values).all(0))]
    keeps_empty = NO_VALUES in (options.accept or ())
    if unseen and not keeps_empty:
        raise InputError(f"every value of {listing(unseen, 5)} is missing")
    if "far_values" not in (options.accept or ()) and not unseen:
        refuse_codes(series, where or place)
    if (options.censored or options.outcomes) and not options.layout:
        raise InputError("--data.censored and --data.outcomes name columns of a table")
    series = with_events(series, options.events)
    return completed(series if keeps_empty else without_empty(series), options.incomplete)


def numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{column}" for column in range(count)]


def as_block(data: Any, what: str) -> Block:
    """Copy a list of arrays, or one that is shaped (series, time) or (series, time, column)."""
    if hasattr(data, "toarray"):
        raise InputError(
            f"{what} must be dense, not sparse; use .toarray() if the zeros are values"
        )
    ragged = isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1
    if ragged or isinstance(data, list | tuple):
        return stacked([floats(item, f"series {row} of {what}") for row, item in enumerate(data)])
    if len(shape := (data if hasattr(data, "shape") else np.asarray(data)).shape) not in (2, 3):
        raise InputError(
            f"{what} must be shaped (series, time) or (series, time, channel), "
            f"not {tuple(shape)}. Reshape your data; a single series x is [x]."
        )
    count, length, width = (*shape, 1)[:3]
    check_size(count * length, width, length)
    return Block(floats(data, what).reshape(count * length, width), np.full(count, length))


def stacked(items: Sequence[Values], ids: Sequence[str] | None = None) -> Block:
    """Join (time,) or (time, column) arrays. An empty one gets a row of NaN."""
    if not items:
        raise InputError("there are no series")
    names = ids or range(len(items))
    width = items[0].shape[1] if items[0].ndim == 2 else 1
    for name, item in zip(names, items, strict=True):
        if item.ndim not in (1, 2):
            raise InputError(
                f"series {name!r} must be shaped (time,) or (time, channel), not {item.shape}"
            )
        if (own := item.shape[1] if item.ndim == 2 else 1) != width:
            raise InputError(
                f"series {name!r} has {own} channels, and {names[0]!r} has {width}. Each must be "
                "shaped (time, channel); transpose those shaped (channel, time), as in aeon."
            )
    lengths = np.array([max(len(item), 1) for item in items])
    check_size(lengths.sum(), width, lengths.max())
    blank = np.full((1, width), np.nan)
    rows = [item.reshape(len(item), width) if len(item) else blank for item in items]
    return Block(np.concatenate(rows), lengths)


def floats(data: Any, what: str) -> Values:
    """Copy an array or a tensor in double precision."""
    if hasattr(data, "detach"):
        data = data.detach().cpu()
    try:
        array = np.ma.asarray(data) if np.ma.isMaskedArray(data) else np.asarray(data)
        if array.dtype.kind == "c":
            raise TypeError("Complex data not supported; give each part as a channel")
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        return np.asarray(np.ma.filled(array.astype(np.float64, order="C"), np.nan))
    except (TypeError, ValueError) as error:
        raise _NotNumbers(f"{what} must hold real numbers: {error}") from error
