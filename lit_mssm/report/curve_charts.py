"""Each cluster's mean curve and spectrum. Both come from simulations, so any family has them."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from lit_mssm.data.clock import time_scale
from lit_mssm.report.colors import GREY, color_of
from lit_mssm.report.panels import Chart, Panel, draw_lines, frame_times, logarithmic, span
from lit_mssm.report.samples import (
    MAX_STEPS,
    Values,
    channel_name,
    channels_of,
    cluster_name,
    first_steps,
    members_of,
    simulations,
    times_of,
)
from lit_mssm.report.time_axis import TimeAxis
from lit_mssm.results.fit import Fit

MIN_SPECTRUM_STEPS = 16


class Curve(NamedTuple):
    """The mean and the central 90% of the values at about each time.

    Example:
        >>> Curve.of(np.array([[0.0, 1.0]] * 2), np.array([[1.0, 2.0], [3.0, 6.0]]), 2).mean
        array([2., 4.])
    """

    times: Values
    mean: Values
    lower: Values
    upper: Values

    @classmethod
    def of(cls, times: Values, values: Values, min_count: int, n_bins: int = 24) -> "Curve":
        """From (series, time): at each time if series share them, and else in even bins."""
        seen = np.isfinite(values)
        times, values = times[seen], values[seen]
        distinct, bins = np.unique(times, return_inverse=True)
        if len(distinct) > max(seen.shape[1], n_bins):
            bins = np.searchsorted(np.linspace(*span(times), n_bins + 1)[1:-1], times)
        counts, ordered = np.bincount(bins), values[np.lexsort((values, bins))]
        kept = counts >= min_count
        times, means = (np.bincount(bins, part)[kept] / counts[kept] for part in (times, values))
        ends, counts = counts.cumsum()[kept], counts[kept]
        tails = counts // 20
        return cls(times, means, ordered[ends - counts + tails], ordered[ends - 1 - tails])


def curves_chart(
    fit: Fit,
    n_series: int = 30,
    channels: Sequence[str] | None = None,
    n_simulated_values: int = 60_000,
) -> Chart:
    """The model's mean and 90% band, from many simulations at the times of the cluster's series."""
    series = fit.series
    usual = min(float(series.lengths.mean()), MAX_STEPS)
    n_draws = int(np.clip(n_simulated_values / usual / max(1, len(series.channels) / 4), 40, 8000))
    members = members_of(fit, n_draws if n_series > 0 else n_series)
    columns, notes = channels_of(series, channels, max(1, min(3, 15 // (len(members) + 1))))
    real = {k: first_steps(series, rows) for k, rows in members.items()}
    draws = simulations(fit, {k: np.resize(rows, n_draws) for k, rows in members.items()})
    times = {k: times_of(own) for k, own in real.items()}
    all_times = np.concatenate([own.ravel() for own in times.values()])
    n_lines, label = n_series if usual < 50 else -(-n_series // 6), TimeAxis.of(fit)
    by_channel = []
    for column in columns:
        name, panels = channel_name(series, column), []
        subject = series.channels[column] + f" after {', '.join(series.transform)}" * bool(
            series.transform
        )
        values = {k: own.values[..., column] for k, own in real.items()}
        seen = {k: Curve.of(times[k], values[k], min(5, len(values[k]))) for k in real}
        model = {
            k: Curve.of(np.resize(times[k], own.shape[:2]), own[..., column], 30)
            for k, own in draws.items()
        }
        common = span(np.concatenate([own[:n_lines].ravel() for own in values.values()]))
        if len(real) > 1:
            # Visits are too few at any one time; of long series, the dynamics may hold a shape.
            whose, means = ("model", model) if usual < 50 and model else ("series", seen)
            draw = partial(_draw_means, means, common)
            panels.append(
                Panel(
                    f"Mean {subject} in each cluster{' (model)' * (whose == 'model')}", draw, label
                )
            )
        for k in real:
            lines = times[k][:n_lines], values[k][:n_lines]
            draw = partial(
                _draw_curve, color_of(k), lines, seen[k], model.get(k), all_times, common
            )
            panels.append(Panel(f"{cluster_name(fit, k)}{name}", draw, label, k))
        by_channel.append(panels)
    if series.lengths.max() > MAX_STEPS:
        notes.append(f"The first {MAX_STEPS} steps are drawn.")
    return _side_by_side(by_channel, notes)


def _side_by_side(by_channel: list[list[Panel]], notes: list[str]) -> Chart:
    """A column for each channel, if there are several."""
    panels = [panel for row in zip(*by_channel, strict=True) for panel in row]
    is_wide = len(by_channel) == 3 or (len(by_channel) == 1 and len(panels) not in (1, 2, 4))
    return Chart(panels, notes, 3, (3.3, 2.1)) if is_wide else Chart(panels, notes)


def _draw_means(curves: dict[int, Curve], common: tuple[float, float], axes: Axes) -> None:
    """On a third of the data's range at least, or flat curves would show only their noise."""
    for cluster, (times, mean, _, _) in curves.items():
        axes.plot(times, mean, "o" if len(times) == 1 else "-", color=color_of(cluster), lw=1.4)
    times, means, _, _ = map(np.concatenate, zip(*curves.values(), strict=True))
    low, high = span(means)
    room = max(0.0, (np.ptp(common) / 3 - (high - low)) / 2)
    frame_times(axes, times, (low - room, high + room))


def _draw_curve(
    color: str,
    lines: tuple[Values, Values],
    seen: Curve,
    model: Curve | None,
    all_times: Values,
    common: tuple[float, float],
    axes: Axes,
) -> None:
    draw_lines(axes, lines[1], GREY, 0.6, 0.55, lines[0])
    own = span(lines[1])
    low, high = common if 4 * np.ptp(own) > np.ptp(common) else own
    if model is not None and len(model.times):
        axes.fill_between(model.times, model.lower, model.upper, color=color, alpha=0.2, lw=0)
        axes.plot(model.times, model.mean, "o" if len(model.times) == 1 else "-", color=color, lw=2)
        reach, ends = (high - low) / 4, span(np.r_[model.lower, model.upper])
        low, high = np.clip(ends, [low - reach, high], [low, high + reach])
    axes.plot(seen.times, seen.mean, "--", color="black", lw=0.9)
    frame_times(axes, all_times, (low, high))


def spectrum(times: Values, values: Values, frequencies: Values) -> Values:
    """The mean periodogram of (series, time), at any times, so white noise has its variance.

    |sum of w[t] (y[t] - mean) exp(-2πi f t)|^2 / sum of w[t]^2, where the taper w is a half sine.

    Example:
        >>> times = np.arange(64.0)[None]
        >>> int(spectrum(times, np.sin(times * np.pi / 4), np.arange(1, 33) / 64).argmax()) + 1
        8
    """
    powers = []
    for own_times, own in zip(times, values, strict=True):
        seen = np.isfinite(own)
        if seen.sum() >= MIN_SPECTRUM_STEPS / 2:
            when, own = own_times[seen] - own_times[seen][0], own[seen]
            taper = np.sin(np.pi * (when / (when[-1] or 1.0) * len(own) + 0.5) / (len(own) + 1))
            waves = np.exp(-2j * np.pi * np.outer(frequencies, when))
            powers.append(abs(waves @ (taper * (own - own.mean()))) ** 2 / (taper @ taper))
    return np.mean(powers, 0) if powers else np.full(len(frequencies), np.nan)


def spectra_chart(fit: Fit, n_series: int = 24, channels: Sequence[str] | None = None) -> Chart:
    """No panels if the series are too short to have a spectrum."""
    series, members = fit.series, members_of(fit, n_series)
    n_steps = int(min(np.median(series.lengths), MAX_STEPS))
    if n_steps < MIN_SPECTRUM_STEPS:
        return Chart([])
    columns, notes = channels_of(series, channels, max(1, min(3, 12 // len(members))))
    members = {k: np.resize(rows, n_series) for k, rows in members.items()}
    shown = {k: first_steps(series, rows) for k, rows in members.items()}
    gap = shown[min(shown)].typical_gap
    frequencies, draws = np.arange(1, n_steps // 2 + 1) / n_steps / gap, simulations(fit, members)
    (size, unit), by_channel = time_scale(series), []
    label = f"period in {unit or 'time unit'}s"
    for column in columns:
        real, fake = (
            {k: spectrum(times_of(shown[k]), own[k][..., column], frequencies) for k in own}
            for own in ({k: some.values for k, some in shown.items()}, draws)
        )
        name, draw = channel_name(series, column), partial(_draw_spectrum, size / frequencies, real)
        by_channel.append(
            [
                Panel(f"{cluster_name(fit, k)}{name}", partial(draw, fake.get(k), k), label, k)
                for k in shown
            ]
        )
    return _side_by_side(by_channel, notes)


def _draw_spectrum(
    periods: Values, real: dict[int, Values], simulated: Values | None, cluster: int, axes: Axes
) -> None:
    every = np.concatenate(list(real.values()))
    every = every[every > 0]
    for other in real.keys() - {cluster}:
        axes.plot(periods, real[other], color=GREY, lw=0.6, alpha=0.5)
    axes.plot(periods, real[cluster], color=color_of(cluster), lw=1.6)
    if simulated is not None:
        axes.plot(periods, simulated, color="black", lw=0.6)
    axes.set_ylim(*((every.min() / 2, every.max() * 2) if every.size else (0.1, 10)))
    axes.set_xlim(periods[-1], periods[0])
    logarithmic(axes)
