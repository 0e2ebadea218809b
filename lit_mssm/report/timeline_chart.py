"""Changes of cluster and alarms over time, for a sample of the series."""

from collections import Counter
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from lit_mssm.inference.online.particles import ParticleTracker
from lit_mssm.report.colors import color_of
from lit_mssm.report.panels import FONT_SIZE, Chart, Panel, frame_times, shortened
from lit_mssm.report.samples import Rows, Values, cluster_name, first_steps
from lit_mssm.report.time_axis import TimeAxis
from lit_mssm.results.fit import Fit
from lit_mssm.watching.alarms import REASONS
from lit_mssm.watching.changes import change_columns, memberships_given_all
from lit_mssm.watching.monitor import Judged, Monitor
from lit_mssm.wording import counted

MIN_STEPS = 12  # of a typical series; shorter ones show no change
MAX_LISTED = 5


def timeline_chart(fit: Fit, n_series: int = 24, max_steps: int = 1000) -> Chart:
    """The series with the lowest fit scores, and as many others. No panels if they are short."""
    if np.median(fit.series.lengths) < MIN_STEPS:
        return Chart([])
    monitor, by_score = (
        Monitor(fit.model),
        np.argsort(np.nan_to_num(fit.assignment.fit_score, nan=-np.inf)),
    )
    if isinstance(monitor.tracker, ParticleTracker):
        n_series, max_steps = n_series // 3, max_steps // 3
    others = np.random.default_rng(0).permutation(by_score[n_series // 2 :])[: n_series // 2]
    rows = np.r_[by_score[: n_series // 2], others]
    rows = rows[np.argsort(fit.assignment.clusters[rows], kind="stable")]
    judged = monitor.whole(first_steps(fit.series, rows, max_steps))
    scope = (
        "all the series"
        if len(rows) == len(fit.series)
        else f"the {n_series // 2} series that fit worst and {len(others)} others"
    )
    cut = f", in their first {max_steps:,} steps" * bool(fit.series.lengths[rows].max() > max_steps)
    notes = [
        f"Drawn: {scope}{cut}.",
        _alarm_note(judged, monitor.false_alarms),
        *_change_notes(fit, judged),
    ]
    draw = partial(_draw_timeline, judged, memberships_given_all(judged).argmax(1))
    return Chart([Panel("", draw, TimeAxis.of(fit))], notes, 1, (9.0, 0.7 + 0.15 * len(rows)))


def _alarm_note(judged: Judged, rate: float) -> str:
    reasons = judged.reasons.max(1)
    counts, n_rows = Counter(reasons[reasons > 0].tolist()), int(judged.series.is_seen.sum())
    details = ", ".join(f"{REASONS[reason]} {count:,}" for reason, count in counts.most_common())
    found = f"{counted(counts.total(), 'alarm')} in {n_rows:,} rows" + f" ({details})" * bool(
        counts
    )
    return f"{found}; a healthy series raises one in {1 / rate:,.0f}."


def _change_notes(fit: Fit, judged: Judged) -> list[str]:
    if fit.summary["n_clusters"] == 1:
        return []
    changes = list(zip(*change_columns(judged).values(), strict=True))
    listed = [
        f"Series {shortened(name, 40)} went from {cluster_name(fit, before, 'cluster')} to "
        f"{cluster_name(fit, after, 'cluster')} at {str(time).replace('T', ' ')}."
        for name, time, before, after, _ in sorted(changes, key=lambda row: -row[-1])[:MAX_LISTED]
    ]
    rest = [f"The surest of {len(changes)} changes:"] * (len(changes) > MAX_LISTED)
    return [*rest, *listed] or ["None of them changed cluster."]


def _draw_timeline(judged: Judged, clusters: Rows, axes: Axes) -> None:
    series = judged.series
    times: Values = series.steps.astype(float) if series.row_times is None else series.row_times
    begins = np.flatnonzero((series.steps == 0) | (clusters != np.roll(clusters, 1)))
    ends = np.minimum(np.r_[begins[1:], len(times)], series.lasts[series.owners[begins]])
    colors = [color_of(cluster) for cluster in clusters[begins]]
    axes.hlines(series.owners[begins], times[begins], times[ends], colors, linewidth=7, alpha=0.65)
    is_alarm = judged.reasons.any(1)
    axes.plot(times[is_alarm], series.owners[is_alarm], "|", color="black", ms=8, mew=1.2)
    frame_times(axes, times, (0, 1))
    labels = [shortened(name, 16) for name in series.ids]
    axes.set_yticks(range(len(series)), labels, parse_math=False, fontsize=FONT_SIZE - 1)
    axes.set_ylim(len(series) - 0.4, -0.6)
    box, indent = axes.get_position(), max(0.0, 0.0075 * max(map(len, labels)) - 0.04)
    axes.set_position((box.x0 + indent, box.y0, box.width - indent, box.height))
