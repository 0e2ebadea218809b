"""Mixtures of normal distributions of points, by EM from many starts at once (Dempster et al.)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from lit_mssm.inference.sites.site import Site


@dataclass(frozen=True)
class Shrinkage:
    """A penalty that keeps the clusters' covariances S[k] alike, and away from singular:

        -pull sum over k of KL(N(0, P) | N(0, S[k]))  -  floor n / (2 M) sum over k of tr S[k]^-1

    P is their harmonic mean, which makes the first term largest. Points have variances near 1.

    Attributes:
        pull: How many series the common covariance counts for in each cluster.
        floor: The variance that this adds to a cluster of average size.
    """

    pull: float = 20.0
    floor: float = 0.005

    def penalty(self, covariances: Tensor, n_points: int) -> Tensor:
        """Of (..., cluster, size, size)."""
        precision, count = covariances.inverse().mean(-3), covariances.shape[-3]
        apart = covariances.logdet().sum(-1) + count * precision.logdet()
        trace = precision.diagonal(dim1=-2, dim2=-1).sum(-1)
        return -(self.pull * apart + self.floor * n_points * trace) / 2

    def covariances(self, scatters: Tensor, sizes: Tensor, last: Tensor | None) -> Tensor:
        """The M step, from sums of squares about the means. P is that of the `last` covariances."""
        sizes = sizes[..., None, None]
        eye = torch.eye(scatters.shape[-1], dtype=scatters.dtype, device=scatters.device)
        scatters = scatters + self.floor * sizes.mean(-3, keepdim=True) * eye
        pooled = scatters.sum(-3, keepdim=True) / sizes.sum(-3, keepdim=True)
        common = pooled if last is None else last.inverse().mean(-3, keepdim=True).inverse()
        return (scatters + self.pull * common) / (sizes + self.pull)


class Gaussians(NamedTuple):
    log_weights: Tensor  # (..., cluster)
    means: Tensor  # (..., cluster, size)
    covariances: Tensor  # (..., cluster, size, size)

    def take(self, start: Any) -> "Gaussians":
        return Gaussians(*(part[start] for part in self))

    def labels(self, points: Tensor) -> Tensor:
        return self.joint(moments_of(points)).argmax(-1)

    def joint(self, moments: Tensor) -> Tensor:
        """log p(point, cluster) but for a constant, (..., point, cluster), from `moments_of`."""
        precisions = self.covariances.inverse()
        shifts = (precisions @ self.means[..., None])[..., 0]
        rest = self.log_weights - (self.covariances.logdet() + (shifts * self.means).sum(-1)) / 2
        return moments @ torch.cat([-precisions.flatten(-2) / 2, shifts, rest[..., None]], -1).mT


def points_of(sites: Site) -> Tensor:
    """Each series' best guess, (series, size). A wide prior steadies what it leaves open."""
    size = sites.point.shape[1]
    wide = size * torch.eye(size).to(sites.noise)  # the variances add up to `size`
    return sites.posterior(0 * wide[0], wide)[0]


def moments_of(points: Tensor) -> Tensor:
    """Each point's products, coordinates and a one, in which both steps of EM are linear."""
    products = (points[:, :, None] * points[:, None]).flatten(1)
    return torch.cat([products, points, torch.ones_like(points[:, :1])], 1)


def search(points: Tensor, n_clusters: int, n_starts: int = 16, n_steps: int = 30) -> Gaussians:
    """Return the best of several starts by k-means. Half give every coordinate equal weight."""
    views = torch.stack([points, points / points.std(0, correction=0).clamp(min=1e-9)])
    found = climbed(points, _k_means(views[torch.arange(n_starts) % 2], n_clusters), n_steps)
    scores = found.joint(moments_of(points)).logsumexp(2).sum(1)
    return found.take((scores + Shrinkage().penalty(found.covariances, len(points))).argmax())


def climbed(points: Tensor, shares: Tensor, n_steps: int = 20) -> Gaussians:
    """Return the clusters after EM from each of (start, point, cluster) `shares`."""
    size, moments, covariances = points.shape[1], moments_of(points), None
    for _ in range(n_steps):
        products, sums, sizes = (shares.mT @ moments).split([size**2, size, 1], -1)
        sizes = sizes + 1e-9
        means = sums / sizes
        scatters = products.unflatten(-1, (size, size)) - sums[..., None] * means[..., None, :]
        covariances = Shrinkage().covariances(scatters, sizes[..., 0], covariances)
        found = Gaussians((sizes[..., 0] / len(points)).log(), means, covariances)
        shares = found.joint(moments).softmax(2)
    return found


def _k_means(points: Tensor, n_clusters: int, n_steps: int = 10, n_trials: int = 3) -> Tensor:
    """From (start, point, size) to indicators, (start, point, cluster); by greedy k-means++."""
    starts = torch.arange(len(points))[:, None]
    centers = points[starts, torch.randint(points.shape[1], starts.shape)]
    for _ in range(n_clusters - 1):
        nearest = torch.cdist(centers, points).amin(1).square() + 1e-30
        trials = points[starts, nearest.multinomial(n_trials, replacement=True)]
        costs = torch.cdist(trials, points).square().minimum(nearest[:, None]).sum(2)
        centers = torch.cat([centers, trials[starts, costs.argmin(1, keepdim=True)]], 1)
    for _ in range(n_steps):
        members = one_hot(torch.cdist(points, centers).argmin(2), n_clusters).to(points)
        centers = members.mT @ points / members.sum(1).clamp(min=1)[..., None]
    return members
