"""How far a series is from the other members of its cluster: too wild, or too regular."""

import numpy as np
import torch
from scipy.special import ndtri_exp
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.data.series import SeriesSet
from lit_mssm.inference.likelihood import Likelihood
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture

SMALLEST_SPREAD = 0.5  # of one value's log density; a Gaussian's is 0.71


def typical_fit(likelihood: Likelihood, mixture: Mixture, data: Batch, series: SeriesSet) -> Tensor:
    """Return (cluster, 4), all robust.

    They are the members' log-likelihood a value, its spread, their number of values, and the number
    of further equal values that makes a run of them e times as rare.
    """
    clusters, own, counts = _own_likelihoods(likelihood, mixture, data)
    runs, rows = _longest_runs(mixture.family, series), []
    for cluster in range(mixture.n_clusters):
        members = (clusters == cluster) & own.isfinite()
        # A handful of series cannot say what is typical; they may be the outliers themselves.
        members = members if members.sum() >= 5 else own.isfinite()
        center, count = (own / counts)[members].median(), counts[members].quantile(0.75)
        deviations = ((own - center * counts) / counts.sqrt())[members]
        spread = (1.4826 * deviations.abs().median()).clamp(min=SMALLEST_SPREAD)
        run_scale = (runs[members].quantile(0.9) + 2) / (10 * count).log()
        rows.append(torch.stack([center, spread, count, run_scale]))
    return torch.stack(rows)


def fit_scores(
    likelihood: Likelihood, mixture: Mixture, data: Batch, series: SeriesSet, typical: Tensor
) -> Tensor:
    """Return the lowest of z, 5 - 2 z, and the normal score of a series' longest run of repeats.

    z is its log-likelihood against the cluster's `typical_fit`, so the score reaches -5 on both
    sides. The typical value is known only so well, so a longer series counts as no surer.
    """
    clusters, own, counts = _own_likelihoods(likelihood, mixture, data)
    center, spread, usual, run_scale = typical[clusters].T
    z = (own / counts - center) / spread * counts.minimum(usual).sqrt()
    log_chance = (counts.log() - _longest_runs(mixture.family, series) / run_scale).clamp(max=0.0)
    return z.minimum(5 - 2 * z).minimum(torch.from_numpy(ndtri_exp(log_chance.numpy())))


def _own_likelihoods(likelihood: Likelihood, mixture: Mixture, data: Batch) -> tuple[Tensor, ...]:
    """Each series' best cluster, its log-likelihood under that one, and its number of values."""
    joint, clusters = likelihood.joint.max(1)
    counts = data.n_seen.sum(1).double()
    prior = mixture.log_weights_of(data).detach().gather(1, clusters[:, None])[:, 0]
    return clusters, joint - prior, counts


def _longest_runs(family: StateSpaceModel, series: SeriesSet) -> Tensor:
    """Return each series' most repeats of a value in a row, in any channel.

    Repeats of zero do not count if that is the lowest value, nor do those of a bound: a series may
    rest there.
    """
    values, lowest = series.row_values, np.array(family.data.lowest or [np.nan])
    has_floor = (lowest == 0) | hasattr(family.observation_support, "lower_bound")
    repeats = (series.changes(values) == 0) & ~(has_floor & (values <= lowest))
    repeats &= True if series.row_sides is None else series.row_sides == 0
    if not repeats.any():
        return torch.zeros(len(series), dtype=torch.float64)
    places = np.arange(len(values))[:, None]
    runs = places - np.maximum.accumulate(np.where(repeats, 0, places))
    return torch.from_numpy(series.each(np.maximum, runs.max(1))).double()
