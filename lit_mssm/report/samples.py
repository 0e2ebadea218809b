"""The few series and channels that a chart draws, so that its cost does not grow with the data."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from lit_mssm.data.batch import Batch
from lit_mssm.data.series import SeriesSet, is_ragged
from lit_mssm.errors import InputError
from lit_mssm.report.panels import shortened
from lit_mssm.results.fit import Fit
from lit_mssm.results.residuals import simulated_like
from lit_mssm.runtime.randomness import seeded
from lit_mssm.wording import listing

MAX_CLUSTERS = 12
MAX_STEPS = 300
DOUBTFUL_BELOW = 0.99

Rows = NDArray[np.int64]
Values = NDArray[np.float64]


def members_of(fit: Fit, most: int) -> dict[int, Rows]:
    """Of each cluster that has any: its most typical series, then a random sample of the others.

    The typical one is among the surer and the longer half, and has the most usual likelihood.
    """
    if most < 1:
        raise InputError(f"n_series must be at least 1, got {most}")
    assignment, clusters, members = fit.assignment, fit.assignment.clusters, {}
    for cluster in np.unique(clusters[clusters >= 0])[:MAX_CLUSTERS].tolist():
        rows = np.random.default_rng(cluster).permutation(np.flatnonzero(clusters == cluster))
        lengths, shares = fit.series.lengths[rows], assignment.memberships[rows, cluster]
        oddness = np.nan_to_num(np.abs(assignment.fit_score[rows]), nan=np.inf)
        unsure = shares < min(DOUBTFUL_BELOW, np.median(shares))
        typical = np.lexsort((oddness, lengths < np.median(lengths), unsure))[0]
        members[cluster] = np.roll(rows, -typical)[:most]
    return members


def first_steps(series: SeriesSet, rows: Rows, most: int | None = None) -> SeriesSet:
    """Return some series' first steps: by default not so many that a few long ones set the cost."""
    usual = 4 * series.lengths.mean() if is_ragged(series.lengths) else MAX_STEPS
    most = most or int(min(usual, MAX_STEPS))
    return series.take(rows).cut(most)


def times_of(series: SeriesSet) -> Values:
    """(series, time): as recorded, or else steps from each one's start; NaN past its end."""
    steps = np.arange(series.values.shape[1], dtype=float)
    times = steps if series.times is None else series.times
    return np.where(steps < series.lengths[:, None], times, np.nan)


def cluster_name(fit: Fit, cluster: int, prefix: str = "Cluster") -> str:
    """Return the name that the user gave it, or else its number after the `prefix`."""
    names = fit.summary.get("cluster_names")
    return names[cluster] if names and cluster >= 0 else f"{prefix} {cluster}".lstrip()


def simulations(fit: Fit, rows: dict[int, Rows]) -> dict[int, Values]:
    """Of each cluster, with the times, inputs, covariates and gaps of these series' `first_steps`.

    A path that diverges is all NaN, and a cluster is left out if most of its paths do.
    """
    mixture, like = fit.model.mixture, first_steps(fit.series, np.concatenate(list(rows.values())))
    clusters = np.repeat(list(rows), [len(own) for own in rows.values()])
    batch = Batch.from_series(like, mixture.family.dtype).to(mixture.logits.device)
    with seeded(0, "report", device=mixture.logits.device):
        twins, sound = simulated_like(mixture, batch, batch.index.new_tensor(clusters))
    values = twins.values.masked_fill(~(batch.mask & sound[:, None, None]), torch.nan)
    drawn, kept = values.double().cpu().numpy(), sound.cpu().numpy()
    owns = {cluster: clusters == cluster for cluster in rows}
    return {
        cluster: drawn[own, : like.lengths[own].max()]
        for cluster, own in owns.items()
        if kept[own].mean() >= 0.5
    }


def channels_of(
    series: SeriesSet, names: Sequence[str] | None, most: int
) -> tuple[list[int], list[str]]:
    """Their positions, and a note if some are left out."""
    if names is not None:
        return positions(series.channels, names, "channel").tolist(), []
    total = len(series.channels)
    notes = [f"Drawn: {most} of {total} channels."] if total > most else []
    return list(range(min(most, total))), notes


def positions(known: list[str], wanted: Sequence[str], noun: str) -> Rows:
    places = {name: place for place, name in enumerate(known)}
    names = [str(name) for name in ([wanted] if isinstance(wanted, str | int) else wanted)]
    unknown = [name for name in names if name not in places]
    if unknown or not names:
        problem = f"there is no {noun} {unknown[0]!r}" if unknown else f"no {noun} is named"
        raise InputError(f"{problem}; the fit has {listing(known, 5)}")
    return np.array([places[name] for name in names])


def channel_name(series: SeriesSet, column: int) -> str:
    return f", {shortened(series.channels[column], 30)}" if len(series.channels) > 1 else ""
