"""`--data.transform`: from the values as read to those that the model sees, and back.

Every step keeps the shape (row, channel), so times and inputs stay in place. A difference
is missing at the first step, and wherever the value before is missing.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.clock import place_name
from lit_mssm.data.left_out import without_empty
from lit_mssm.data.series import SeriesSet, Values
from lit_mssm.errors import InputError
from lit_mssm.wording import counted, listing

TRANSFORMS = ("log", "log1p", "difference", "log_difference", "standardize")
_LOWER_BOUNDS = {"log": 0.0, "log1p": -1.0}


def parse_transform(names: Sequence[str]) -> tuple[str, ...]:
    """The single steps, in order."""
    steps: list[str] = []
    for name in (part.strip() for entry in names for part in entry.split(",")):
        if name not in TRANSFORMS:
            raise InputError(f"--data.transform takes {', '.join(TRANSFORMS)}; got {name!r}")
        steps += name.split("_")
    return tuple(steps)


def transformed(series: SeriesSet, names: Sequence[str]) -> SeriesSet:
    """The series under this transform, in place of any that they have.

    Example:
        >>> from lit_mssm.io.containers import as_series
        >>> transformed(as_series([[1, 3, 7]]), ["difference"]).values.ravel().tolist()
        [nan, 2.0, 4.0]
    """
    steps = parse_transform(names)
    if steps == series.transform:
        return series
    series = untransformed(series)
    if not steps:
        return series
    values = (changed := applied(series, steps)).row_values
    if set(steps) <= _LOWER_BOUNDS.keys():  # logarithms lose no value
        return changed
    if lost := [series.channels[c] for c in np.flatnonzero(np.isnan(values).all(0))]:
        raise InputError(
            f"--data.transform {','.join(steps)} leaves no value of {listing(lost, 5)}: a "
            "difference needs values at neighbouring steps, and standardize values that vary"
        )
    return without_empty(changed)


def applied(series: SeriesSet, steps: tuple[str, ...]) -> SeriesSet:
    """Return untransformed series under these single steps, even if no value is left."""
    values = series.row_values
    if series.row_sides is not None and "difference" in steps:
        raise InputError("a censored value has no difference; leave that out of --data.transform")
    for number, step in enumerate(steps):
        if step in _LOWER_BOUNDS:
            _check_logarithm(series, values, step, steps[:number])
        values = _apply(step, values, series)
    original = series.row_values if steps else None
    return replace(series, row_values=values, row_original=original, transform=steps)


def untransformed(series: SeriesSet) -> SeriesSet:
    if series.row_original is None:
        return series
    return replace(series, row_values=series.row_original, row_original=None, transform=())


def log_jacobian(series: SeriesSet) -> Values:
    """What to add to each series' log-likelihood, to make it that of `likelihood_of`.

    A transformed value z[t] depends only on y[t] and earlier values, so the Jacobian is triangular:
    log p(y) = log p(z) + sum_t log dz[t]/dy[t], over the z[t] that exist. The derivative is 1 / y
    for a logarithm and 1 for a difference. Standardizing has no inverse, and so no Jacobian.
    """
    return series.each(np.add, row_log_jacobian(series))


def row_log_jacobian(series: SeriesSet) -> Values:
    total = np.zeros(len(series.row_values))
    for step, before in _stages(series):
        if step == "standardize":
            total[:] = 0
        elif step in _LOWER_BOUNDS:
            total -= _apply(step, before, series).sum(1, where=~np.isnan(series.row_values))
    return total


def likelihood_of(steps: Sequence[str]) -> str:
    """What a likelihood with `log_jacobian` is the density of. BICs compare if this is the same."""
    cut = max((n for n, step in enumerate(steps, 1) if step == "standardize"), default=0)
    subject = f"the values after {' and '.join(steps[:cut])}" if cut else "the values"
    order = steps[cut:].count("difference")
    return f"{subject} given each series' first {counted(order, 'step')}" if order else subject


def forecast_inverse(series: SeriesSet) -> Callable[[Values, NDArray[np.int64]], Values]:
    """Takes future paths, (row, draw, time, channel), of some rows to the original units."""
    last = series.firsts + series.observed_lengths - 1
    stages = [(step, before[last], _moments(before, series)) for step, before in _stages(series)]

    def undo(paths: Values, rows: NDArray[np.int64]) -> Values:
        for step, latest, moments in reversed(stages):
            center, spread = (part[rows, None, None] for part in moments)
            paths = _invert(step, paths, latest[rows, None, None], center, spread)
        return paths

    return undo


def one_step_inverse(series: SeriesSet, predictions: Values) -> Values:
    """Return each row's prediction, (row, channel), in the original units."""
    for step, before in reversed(list(_stages(series))):
        previous = np.roll(before, 1, 0)
        previous[series.firsts] = np.nan
        parts = predictions, previous, *(part[series.owners] for part in _moments(before, series))
        predictions = _invert(step, *(part[:, None] for part in parts))[:, 0]
    return predictions


def undo_samples(values: Values, names: Sequence[str], like: SeriesSet | None) -> Values:
    """Whole series in the original units, with the starts, means and scales of `like`, in turn."""
    steps = parse_transform(names)
    if like is None and not set(steps) <= set(_LOWER_BOUNDS):
        raise InputError(f"undoing {', '.join(steps)} needs series to start from; give `like`")
    if like is None:
        for step in reversed(steps):
            values = _invert(step, values, values, values, values)
        return values
    rows = np.arange(len(values)) % len(like)
    for number, (step, before) in reversed(list(enumerate(_stages(like)))):
        first = like.first_known(before)
        if step == "difference":
            # A difference of order d begins at step d; up to there the sum stays at its start.
            values = values.copy()
            values[:, : steps[: number + 1].count("difference")] = 0
        values = _invert(step, values, *(p[rows, None] for p in (first, *_moments(before, like))))
    return values


def _apply(step: str, values: Values, series: SeriesSet) -> Values:
    if step == "difference":
        return series.changes(values)
    if step == "standardize":
        center, spread = (part[series.owners] for part in _moments(values, series))
        return (values - center) / np.where(spread > 0, spread, np.nan)
    return np.log(values) if step == "log" else np.log1p(values)


def _invert(step: str, values: Values, start: Values, center: Values, spread: Values) -> Values:
    with np.errstate(over="ignore", invalid="ignore"):
        if step == "difference":
            return start + values.cumsum(-2)
        if step == "standardize":
            return center + spread * values
        return np.exp(values) if step == "log" else np.expm1(values)


def _stages(series: SeriesSet) -> Iterator[tuple[str, Values]]:
    """Each step of the series' transform, with the values that it was applied to."""
    values = series.row_original
    for step in series.transform:
        assert values is not None
        yield step, values
        values = _apply(step, values, series)


def _moments(values: Values, series: SeriesSet, rounding: float = 1e-12) -> tuple[Values, Values]:
    """Return the mean and standard deviation, (series, channel). One of mere `rounding` is 0."""
    counts = series.each(np.add, ~np.isnan(values))
    with np.errstate(invalid="ignore"):
        center = series.each(np.add, np.nan_to_num(values)) / counts
        squares = np.nan_to_num(values - center[series.owners]) ** 2
        spread = np.sqrt(series.each(np.add, squares) / counts)
    return center, np.where(spread <= rounding * np.abs(center), 0.0, spread)


def _check_logarithm(series: SeriesSet, values: Values, step: str, earlier: Sequence[str]) -> None:
    wrong = values <= _LOWER_BOUNDS[step]
    if not wrong.any():
        return
    row, channel = np.unravel_index(wrong.argmax(), wrong.shape)
    owner = series.owners[row]
    when = place_name(series, owner, series.steps[row])
    after = f" after {', '.join(earlier)}" if earlier else ""
    way_out = "Use log1p, which allows 0" if np.nanmin(values) > -1 else "Use no logarithm"
    raise InputError(
        f"series {series.ids[owner]!r} has {series.channels[channel]} = "
        f"{values[row, channel]:g} at {when}{after}, but {step} needs values above "
        f"{_LOWER_BOUNDS[step]:g} ({counted(int(wrong.sum()), 'such value')} in all). {way_out}, "
        "or treat them as gaps with --data.missing."
    )
