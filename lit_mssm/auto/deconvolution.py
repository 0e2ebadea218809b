"""EM for a mixture of normals whose points are seen through noise (Bovy, Hogg and Roweis 2011)."""

import torch
from torch import Tensor

from lit_mssm.auto.gaussian_mixture import Gaussians, Shrinkage
from lit_mssm.inference.sites.backend import MAX_PAIRS
from lit_mssm.inference.sites.site import Site


def deconvolution_step(
    sites: Site, clusters: Gaussians, log_prior: Tensor, shrinkage: Shrinkage
) -> tuple[Gaussians, Tensor]:
    """The next clusters, and log p(Y, z) under the present ones.

    With the gradient g and the curvature A of a series' log-likelihood in a cluster's mean, its
    point lies S g from that mean, with a covariance of S - S A S.

    Args:
        sites: (series, ...).
        clusters: With covariances S. Their weights are not read.
        log_prior: (series, cluster), with -inf for pairs that are to be left out.
        shrinkage: Of the covariances.
    """
    _, means, covariances = clusters
    joint = log_prior.clone()
    forces, squares = torch.zeros_like(means), torch.zeros_like(covariances)
    for rows in torch.arange(len(joint)).split(MAX_PAIRS // len(means)):
        series, own = joint[rows].isfinite().nonzero(as_tuple=True)
        match = sites.take(rows[series]).against(means[own], covariances[own])
        joint[rows[series], own] += match.log_likelihood
        shares = joint[rows].softmax(1)[series, own, None]
        forces.index_add_(0, own, shares * match.force)
        outer = match.force[:, :, None] * match.force[:, None] - match.precision
        squares.index_add_(0, own, shares[..., None] * outer)
    sizes = joint.softmax(1).sum(0) + 1e-9
    moves = covariances @ (forces / sizes[:, None])[..., None]
    scatters = sizes[:, None, None] * (covariances - moves * moves.mT)
    scatters = scatters + covariances @ squares @ covariances
    covariances = shrinkage.covariances(scatters, sizes, covariances)
    return Gaussians((sizes / len(joint)).log(), means + moves[..., 0], covariances), joint
