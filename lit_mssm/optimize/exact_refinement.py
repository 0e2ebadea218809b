"""Refinement for linear Gaussian families: quasi-Newton steps on the exact likelihood."""

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.kalman.information import known_cluster_information, pair_scores
from lit_mssm.inference.likelihood import NEGLIGIBLE
from lit_mssm.inference.smc.scores import Scores
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.kalman_ascent import (
    climb,
    joint_of_all,
    tolerance,
    with_prior,
)
from lit_mssm.optimize.progress import Progress
from lit_mssm.runtime.randomness import derive_seed, seeded
from lit_mssm.settings import RefineSettings

UNSURE = 1e-3  # a membership between this and its complement
MOST_UNSURE = 3000  # series


def exact_step(
    mixture: Mixture, data: Batch, progress: Progress, settings: RefineSettings, seed: int
) -> float:
    """One epoch: move `mixture` and `progress` on, and return the mean log-likelihood after it.

    The epochs begin on `settings.max_series` series and end on all.
    """
    rows = torch.arange(len(data))
    early = 2 * progress.n_steps < settings.max_epochs - 1 and not progress.final
    if early and len(data) > settings.max_series:
        with seeded(seed, "subsample"):
            rows = torch.randperm(len(data))[: settings.max_series]
    sample = data if len(rows) == len(data) else data[rows].trimmed()
    progress.n_steps += 1
    seed = derive_seed(seed, "information", progress.n_steps)

    before = progress.memory.get("joint")
    if before is None or len(before) != len(rows):
        before = joint_of_all(mixture, sample)
    information = known_cluster_information(mixture, sample, before.softmax(1), seed)
    ascent = climb(mixture, sample, _behind(before) < NEGLIGIBLE, information)
    joint = progress.memory["joint"] = joint_of_all(mixture, sample)
    progress.behind[rows] = _behind(joint)

    # The climb overlooked clusters that were far behind; they must still be of no account.
    overlooked = joint.softmax(1)[_behind(before) >= NEGLIGIBLE].sum()
    arrived = ascent.stalled and ascent.gain < 20 * tolerance(mixture) and overlooked < 0.01
    progress.converged = bool(arrived) and sample is data
    progress.final = progress.final or bool(arrived)
    if progress.converged or progress.n_steps >= settings.max_epochs:
        progress.covariance = _covariance(mixture, sample, joint.softmax(1), seed)
    return float(joint.logsumexp(1).mean())


def _behind(joint: Tensor) -> Tensor:
    return joint.amax(1, keepdim=True) - joint


def _covariance(mixture: Mixture, data: Batch, memberships: Tensor, seed: int) -> Tensor:
    """By Louis's identity: not knowing the clusters costs the variance of the scores over them."""
    information = known_cluster_information(mixture, data, memberships, seed, precise=True)
    factor = torch.linalg.cholesky(with_prior(information))
    covariance = torch.cholesky_inverse(factor)
    unsure = (memberships.amax(1) < 1 - UNSURE).nonzero()[:, 0]
    if not len(unsure):
        return covariance
    chosen = unsure[:: -(-len(unsure) // MOST_UNSURE)]
    series, shares, scores, means = _weighted_scores(mixture, data[chosen], memberships[chosen])
    lost = (scores - means[series]) * (shares * len(unsure) / len(chosen)).sqrt()[:, None]
    whitened = torch.linalg.solve_triangular(factor, lost.T, upper=False)
    directions, roots, _ = torch.linalg.svd(whitened, full_matrices=False)
    directions = torch.linalg.solve_triangular(factor.T, directions, upper=True)
    lost_share = roots.square().clamp(max=1 - 1e-4)
    return covariance + directions * (lost_share / (1 - lost_share)) @ directions.T


def _weighted_scores(mixture: Mixture, data: Batch, memberships: Tensor) -> tuple[Tensor, ...]:
    """The series, membership and score of each pair that matters, and each series' mean score."""
    memberships = memberships.where(memberships > UNSURE / mixture.n_clusters, 0.0)
    series, clusters = memberships.nonzero(as_tuple=True)
    shares = (memberships / memberships.sum(1, keepdim=True))[series, clusters]
    scores = pair_scores(mixture, data, series, clusters)
    means = scores.new_zeros(len(data), scores.shape[1])
    return series, shares, scores, means.index_add(0, series, shares[:, None] * scores)


def exact_scores(mixture: Mixture, data: Batch, weights: Tensor) -> Scores:
    """Each series' exact score. The states are integrated out, so `complete` knows only z."""
    joint = joint_of_all(mixture, data)
    memberships = joint.softmax(1)
    scores = _weighted_scores(mixture, data, memberships)[-1]
    complete = known_cluster_information(mixture, data, memberships * weights[:, None], 0)
    return Scores(joint, scores.expand(2, -1, -1), complete, 0.0)
