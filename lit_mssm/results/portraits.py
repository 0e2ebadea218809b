"""A plain sentence on each cluster's series, in the data's own names and on its clock.

It describes the series themselves and not the model, so every family has one.
"""

import calendar
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lit_mssm.data.calendar import DAY
from lit_mssm.data.clock import moments_of, time_scale
from lit_mssm.data.levels import covariate_columns
from lit_mssm.data.series import Rows, SeriesSet, Values
from lit_mssm.results.fit import Fit

MAX_SERIES, MAX_STEPS, MAX_CHANNELS = 200, 2000, 4  # that are looked at, of each cluster
CLEAR = 0.8  # standard deviations between a cluster and the others: Cohen's large effect


class Clause(NamedTuple):
    subject: str
    text: str
    worth: float  # in standard deviations from the other clusters


class Sample(NamedTuple):
    """Some series of each cluster, and the rows of one channel that have a value."""

    series: SeriesSet
    clusters: Rows  # (series,)
    owners: Rows  # (row,)
    values: Values
    ages: Values  # since the series' first step, in `unit`
    dates: np.ndarray | None
    unit: str

    def mean(self, rows: Values) -> Values:
        """Return each series' mean of some numbers, one for each row."""
        count = len(self.series)
        return np.bincount(self.owners, rows, count) / np.bincount(self.owners, minlength=count)

    def centred(self, rows: Values) -> Values:
        return rows - self.mean(rows)[self.owners]

    def standard(self) -> Values:
        gaps = self.centred(self.values)
        return np.nan_to_num(gaps / np.sqrt(self.mean(gaps**2))[self.owners])


def portraits(fit: Fit, n_clauses: int = 3) -> list[str]:
    """Return a sentence for each cluster, with what most sets it apart; none for an empty one."""
    clusters, rng = fit.assignment.clusters, np.random.default_rng(0)
    members = [
        rng.permutation(np.flatnonzero(clusters == k)) for k in range(fit.summary["n_clusters"])
    ]
    rows = np.concatenate([own[:MAX_SERIES] for own in members])
    series, sentences = fit.series.take(rows).cut(MAX_STEPS), []
    samples = {
        name: _sample(series, clusters[rows], channel, time_name(fit))
        for channel, name in enumerate(series.channels[:MAX_CHANNELS])
    }
    with warnings.catch_warnings(action="ignore"):  # a series of one value has no slope
        for cluster, own in enumerate(members):
            if not len(own):
                sentences.append("")
                continue
            found = [
                Clause(name, *clause)
                for name, sample in samples.items()
                for describe in (_calendar, _rhythm, _course, _size)
                for clause in describe(sample, sample.clusters == cluster)
            ]
            ranked = sorted(found, key=lambda clause: -np.nan_to_num(clause.worth))[:n_clauses]
            chosen = [
                one for one in found if one in ranked[:1] or (one in ranked and one.worth >= CLEAR)
            ]
            others = [
                *_when(fit.series, clusters == cluster),
                *_who(fit.series, clusters == cluster),
            ]
            sentences.append("; ".join([*_by_subject(chosen), *others[:2]]) + ".")
    return sentences


def time_name(fit: Fit) -> str:
    """Return the name of the data's column of times, or else "time"."""
    names = (fit.model.layout.get("reading") or {}).get("time") or []
    return names[0] if len(names) == 1 else "time"


def _sample(series: SeriesSet, clusters: Rows, channel: int, time_name: str) -> Sample:
    seen, (size, unit) = ~np.isnan(series.as_read[:, channel]), time_scale(series)
    times = series.steps if series.row_times is None else series.row_times
    ages, moments = (
        (times - times[series.firsts][series.owners]) * size,
        moments_of(series, series.owners, times),
    )
    dates = moments[seen] if moments.dtype.kind == "M" else None
    unit = unit or f"unit of {time_name}"
    return Sample(
        series,
        clusters,
        series.owners[seen],
        series.as_read[seen, channel],
        ages[seen],
        dates,
        unit,
    )


def _by_subject(clauses: list[Clause]) -> Iterator[str]:
    for subject in dict.fromkeys(clause.subject for clause in clauses):
        *first, last = (clause.text for clause in clauses if clause.subject == subject)
        yield f"{subject} {', '.join(first)}{' and ' * bool(first)}{last}"


def _apart(feature: Values, own: np.ndarray) -> float:
    """Return how far the members' median lies from that of the others, in standard deviations."""
    ours, theirs = (part[np.isfinite(part)] for part in (feature[own], feature[~own]))
    if not len(ours) or not len(theirs):
        return 0.0
    spreads = [np.diff(np.quantile(part, [0.16, 0.84]))[0] / 2 for part in (ours, theirs)]
    gap = abs(np.median(ours) - np.median(theirs))
    return float(min(gap / (np.mean(spreads) + 1e-300), 4.0))


def _number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.15g}".replace("-", "−")


def _against(feature: Values, own: np.ndarray) -> str:
    others = f" (others {_number(np.nanmedian(feature[~own]))})" if not own.all() else ""
    return _number(np.nanmedian(feature[own])) + others


def _amount(count: float, unit: str) -> str:
    first, of, rest = unit.partition(" of ")
    return f"{_number(count)} {first}{'s' * (_number(count) != '1')}{of}{rest}"


def _size(sample: Sample, own: np.ndarray) -> Iterator[tuple[str, float]]:
    level = sample.mean(sample.values)
    spread = np.sqrt(sample.mean(sample.centred(sample.values) ** 2))
    # A gap between levels that is small beside the series' own movement catches nobody's eye.
    gap = abs(np.nanmedian(level[own]) - np.nanmedian(level[~own])) / np.nanmean(spread)
    yield f"averages {_against(level, own)}", max(_apart(level, own) * (gap > 0.2), 0.5)
    if np.median(sample.series.lengths) >= 8:
        yield f"varies by ±{_against(spread, own)}", 0.9 * _apart(np.log(spread), own)
        standard = sample.standard()
        memory = sample.mean(
            standard * np.roll(standard, 1) * (sample.owners == np.roll(sample.owners, 1))
        )
        is_smoother = np.nanmedian(memory[own]) > np.nanmedian(memory[~own])
        yield (
            f"moves more {'smoothly' if is_smoother else 'abruptly'} than in the others",
            0.6 * _apart(memory, own),
        )


def _course(sample: Sample, own: np.ndarray, n_bins: int = 24) -> Iterator[tuple[str, float]]:
    """A steady rise or fall, or else a single peak."""
    ages, rows = sample.centred(sample.ages), own[sample.owners]
    slope = sample.mean(ages * sample.values) / sample.mean(ages**2)
    correlations = sample.mean(ages * sample.standard()) / np.sqrt(sample.mean(ages**2))
    places = np.rint(
        sample.ages / (sample.ages.max() or 1.0) * min(n_bins, len(np.unique(sample.ages)) - 1)
    )
    profile, share = _profile(places[rows].astype(np.int64), sample.standard()[rows])
    top = int(np.nanargmax(profile)) if rows.any() else 0
    is_hump = share > 0.5 and np.ptp(np.flatnonzero(profile > profile[top] / 3)) < 0.6 * len(
        profile
    )
    if (
        is_hump
        and min(profile[top] - profile[0], profile[top] - profile[-1]) > 1
        and not _is_daily(sample)
    ):
        order = np.lexsort((sample.values, sample.owners))
        highest = order[np.r_[np.diff(sample.owners[order]) != 0, True]]
        heights, ages = np.full((2, len(own)), np.nan)
        heights[sample.owners[highest]], ages[sample.owners[highest]] = (
            sample.values[highest],
            sample.ages[highest],
        )
        when = _amount(np.nanmedian(ages[own]), sample.unit)
        yield f"peaks at {_number(np.nanmedian(heights[own]))} after {when}", 5.0
    elif abs(np.nanmedian(correlations[own])) > 0.35:
        rate, unit = float(np.nanmedian(slope[own])), sample.unit
        if unit == "day" and sample.ages.max() > 730:
            rate, unit = rate * 365.25, "year"
        yield (
            f"{'rises' if rate > 0 else 'falls'} by {_number(abs(rate))} per {unit}",
            1 + _apart(slope, own),
        )
    elif np.nanmedian(np.abs(correlations[~own])) > 0.5 and _apart(slope, own) > CLEAR:
        yield "has no steady trend", _apart(slope, own)


def _profile(bins: Rows, standard: Values) -> tuple[Values, float]:
    """Return the mean in each bin, and the share of the variance that the bins explain."""
    counts = np.bincount(bins)
    means = np.bincount(bins, standard) / counts
    return means, float(
        (np.nansum(counts * means**2) - np.count_nonzero(counts)) / max(len(bins), 1)
    )


def _is_daily(sample: Sample) -> bool:
    """Return whether a series has several values in a day."""
    if sample.dates is None:
        return False
    gaps = np.diff(sample.dates)[np.diff(sample.owners) == 0] / np.timedelta64(1, "s")
    return bool(len(gaps) and 60 <= np.median(gaps) <= DAY / 4)


def _calendar(sample: Sample, own: np.ndarray, least: float = 0.1) -> Iterator[tuple[str, float]]:
    """The peak of the day or of the year, and how workdays differ from weekends."""
    if sample.dates is None or not (rows := own[sample.owners]).any():
        return
    dates, standard = sample.dates[rows], sample.standard()[rows]
    days = dates.astype("M8[D]")
    starts = np.r_[True, np.diff(sample.owners[rows]) != 0]
    span = np.median((days[np.roll(starts, -1)] - days[starts]).astype(np.int64))
    if _is_daily(sample):
        minutes = (dates - days).astype("m8[m]").astype(np.int64)
        width = 30 if (minutes % 60).any() else 60
        profile, share = _profile(minutes // width, standard)
        if share > least:
            yield (
                "peaks at {:02}:{:02}".format(*divmod(int(np.nanargmax(profile)) * width, 60)),
                6.0,
            )
    if span >= 6 and 0.1 < (is_workday := np.is_busday(days)).mean() < 0.9:
        profile, share = _profile(is_workday.astype(np.int64), standard)
        if share > least / 4:
            yield "is higher " + ("on workdays" if profile[1] > profile[0] else "at weekends"), 5.0
    if span >= 500:
        profile, share = _profile(dates.astype("M8[M]").astype(np.int64) % 12, standard)
        if share > least:
            yield f"peaks in {calendar.month_name[int(np.nanargmax(profile)) + 1]}", 5.0


def _rhythm(sample: Sample, own: np.ndarray, least: float = 0.3) -> Iterator[tuple[str, float]]:
    """The peak of the mean periodogram, if its neighbourhood holds much of the variance."""
    series = sample.series
    if series.row_times is not None or (n_steps := int(np.median(series.lengths[own]))) < 16:
        return
    size = time_scale(series)[0]
    block = np.zeros((len(series), series.lengths.max()))
    block[sample.owners, np.rint(sample.ages / size).astype(np.int64)] = sample.standard()
    power = (np.abs(np.fft.rfft(block[own, :n_steps], 8 * n_steps)) ** 2).mean(0)
    top = int(power.argmax())
    near, below = power[int(top * 0.8) : int(top * 1.25) + 1], power[top // 4 : top // 2 + 1]
    is_rhythm = top >= 24 and near.sum() > least * power.sum() and power[top] > 4 * below.max()
    if is_rhythm and not any(text.startswith("peaks") for text, _ in _calendar(sample, own)):
        period = float(f"{8 * n_steps / top * size:.2g}")
        yield f"repeats about every {_amount(period, sample.unit)}", 4.5


def _when(series: SeriesSet, own: np.ndarray) -> Iterator[str]:
    """The days on which the members lie, if each series is a short stretch of the calendar."""
    ends = np.c_[series.firsts, series.lasts]
    times = (series.steps if series.row_times is None else series.row_times)[ends]
    dates = moments_of(series, np.arange(len(series))[:, None], times)
    if dates.dtype.kind != "M" or own.all():
        return
    length, days = np.median(np.diff(dates) / np.timedelta64(1, "D")), dates[:, 0].astype("M8[D]")
    months = days.astype("M8[M]").astype(np.int64) % 12
    kinds: dict[str, np.ndarray] = {}
    if length <= 1:
        kinds |= {"on workdays": np.is_busday(days), "at weekends": ~np.is_busday(days)}
    if length <= 31:
        for first in range(12):
            for count in 3, 6:
                names = (calendar.month_name[(first + at) % 12 + 1] for at in (0, count - 1))
                kinds["from {} to {}".format(*names)] = (months - first) % 12 < count
    gains = {
        name: holds[own].mean() - holds[~own].mean()
        for name, holds in kinds.items()
        if holds[own].mean() >= 0.75
    }
    for is_weekly in True, False:
        own_gains = {
            name: gain for name, gain in gains.items() if name.startswith("from") != is_weekly
        }
        best = max(own_gains, key=own_gains.__getitem__, default=None)
        if best and own_gains[best] > 0.25 and _is_sure(kinds[best], own):
            yield f"mostly {best} ({kinds[best][own].mean():.0%})"


def _is_sure(feature: np.ndarray, own: np.ndarray, z: float = 3.0, least: float = 0.3) -> bool:
    gap = abs(feature[own].mean() - feature[~own].mean()) / feature.std()
    return bool(gap > max(least, z * np.sqrt(1 / own.sum() + 1 / (~own).sum())))


def _who(series: SeriesSet, own: np.ndarray) -> list[str]:
    """The covariates in which the members differ beyond chance, the clearest first."""
    found = []
    for name, column in covariate_columns(series).items() if not own.all() else ():
        is_number = column.dtype != object and len(np.unique(column)) > 2
        for level in [None] if is_number else np.unique(column):
            feature = column if is_number else (column == level).astype(float)
            ours, theirs = feature[own].mean(), feature[~own].mean()
            if not _is_sure(feature, own) or not (is_number or ours > theirs):
                continue
            level = level if isinstance(level, str | None) else _number(level)
            text = f"{name} averages {_number(ours)} (others {_number(theirs)})"
            text = text if is_number else f"{name} is {level} in {ours:.0%} (others {theirs:.0%})"
            found.append((abs(ours - theirs) / feature.std(), text))
    return [text for _, text in sorted(found, reverse=True)]
