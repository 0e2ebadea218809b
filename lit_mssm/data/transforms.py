"""`--data.transform`: from the values as read to those that the model sees, and back.

Every step keeps the shape (series, time, channel), so times and inputs stay in place. A difference
is missing at the first step, and wherever the value before is missing.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.clock import place_name
from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError
from lit_mssm.io.checks import counted, listing, observed_lengths, without_empty

Values = NDArray[np.float64]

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
    values = series.values
    for number, step in enumerate(steps):
        if step in _LOWER_BOUNDS:
            _check_logarithm(series, values, step, steps[:number])
        values = _apply(step, values)
    if lost := [series.channels[c] for c in np.flatnonzero(np.isnan(values).all((0, 1)))]:
        raise InputError(
            f"--data.transform {','.join(steps)} leaves no value of {listing(lost, 5)}: a "
            "difference needs values at neighbouring steps, and standardize values that vary"
        )
    return without_empty(replace(series, values=values, original=series.values, transform=steps))


def untransformed(series: SeriesSet) -> SeriesSet:
    if series.original is None:
        return series
    return replace(series, values=series.original, original=None, transform=())


def log_jacobian(series: SeriesSet) -> Values:
    """What to add to each series' log-likelihood, to make it that of `likelihood_of`.

    A transformed value z[t] depends only on y[t] and earlier values, so the Jacobian is triangular:
    log p(y) = log p(z) + sum_t log dz[t]/dy[t], over the z[t] that exist. The derivative is 1 / y
    for a logarithm and 1 for a difference. Standardizing has no inverse, and so no Jacobian.
    """
    total = np.zeros(len(series))
    for step, before in _stages(series):
        if step == "standardize":
            total[:] = 0
        elif step in _LOWER_BOUNDS:
            total -= _apply(step, before).sum((1, 2), where=~np.isnan(series.values))
    return total


def likelihood_of(steps: Sequence[str]) -> str:
    """What a likelihood with `log_jacobian` is the density of. BICs compare if this is the same."""
    cut = max((n for n, step in enumerate(steps, 1) if step == "standardize"), default=0)
    subject = f"the values after {' and '.join(steps[:cut])}" if cut else "the values"
    order = steps[cut:].count("difference")
    return f"{subject} given each series' first {counted(order, 'step')}" if order else subject


def forecast_starts(series: SeriesSet) -> NDArray[np.int64]:
    """The step after each series' last observation, even if that has no difference."""
    return observed_lengths(series.values if series.original is None else series.original)


def forecast_inverse(series: SeriesSet) -> Callable[[Values, NDArray[np.int64]], Values]:
    """Takes future paths, (row, draw, time, channel), of some rows to the original units."""
    last = np.arange(len(series)), forecast_starts(series) - 1
    stages = [(step, before[last], _moments(before)) for step, before in _stages(series)]

    def undo(paths: Values, rows: NDArray[np.int64]) -> Values:
        for step, latest, moments in reversed(stages):
            center, spread = (part[rows, None] for part in moments)
            paths = _invert(step, paths, latest[rows, None, None], center, spread)
        return paths

    return undo


def undo_samples(values: Values, names: Sequence[str], like: SeriesSet | None) -> Values:
    """Whole series in the original units, with the starts, means and scales of `like`, in turn."""
    steps = parse_transform(names)
    if like is None and not set(steps) <= set(_LOWER_BOUNDS):
        raise InputError(f"undoing {', '.join(steps)} needs series to start from; give `like`")
    befores = [before for _, before in _stages(like)] if like else [values] * len(steps)
    for number in reversed(range(len(steps))):
        before = befores[number][np.arange(len(values)) % len(befores[number])]
        first = np.take_along_axis(before, np.isnan(before).argmin(1)[:, None], 1)
        if steps[number] == "difference":
            # A difference of order d begins at step d; up to there the sum stays at its start.
            values = values.copy()
            values[:, : steps[: number + 1].count("difference")] = 0
        values = _invert(steps[number], values, first, *_moments(before))
    return values


def _apply(step: str, values: Values) -> Values:
    if step == "difference":
        return np.diff(values, axis=1, prepend=np.nan)
    if step == "standardize":
        center, spread = _moments(values)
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
    values = series.original
    for step in series.transform:
        assert values is not None
        yield step, values
        values = _apply(step, values)


def _moments(values: Values, rounding: float = 1e-12) -> tuple[Values, Values]:
    """The mean and standard deviation, (series, 1, channel). A spread of mere `rounding` is 0."""
    masked = np.ma.masked_invalid(values)
    center, spread = (part.filled(np.nan)[:, None] for part in (masked.mean(1), masked.std(1)))
    return center, np.where(spread <= rounding * np.abs(center), 0.0, spread)


def _check_logarithm(series: SeriesSet, values: Values, step: str, earlier: Sequence[str]) -> None:
    wrong = values <= _LOWER_BOUNDS[step]
    if not wrong.any():
        return
    row, time, channel = np.unravel_index(wrong.argmax(), wrong.shape)
    when = place_name(series, row, time)
    after = f" after {', '.join(earlier)}" if earlier else ""
    way_out = "Use log1p, which allows 0" if np.nanmin(values) > -1 else "Use no logarithm"
    raise InputError(
        f"series {series.ids[row]!r} has {series.channels[channel]} = "
        f"{values[row, time, channel]:g} at {when}{after}, but {step} needs values above "
        f"{_LOWER_BOUNDS[step]:g} ({counted(int(wrong.sum()), 'such value')} in all). {way_out}, "
        "or treat them as gaps with --data.missing."
    )
