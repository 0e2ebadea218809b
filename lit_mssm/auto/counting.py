"""How many clusters some points form, each of which is seen through noise."""

import math
from collections.abc import Iterator
from itertools import combinations
from operator import itemgetter

import torch
from torch import Tensor

from lit_mssm.agreement import adjusted_rand_index, contingency
from lit_mssm.auto.deconvolution import deconvolution_step
from lit_mssm.auto.gaussian_mixture import Gaussians, Shrinkage, points_of, search
from lit_mssm.inference.sites.site import Site

MAX_CLUSTERS = 12


def count_clusters(views: list[Site], clear_gain: float = 20.0) -> int:
    """Return the number of stable, parted clusters that lowers the ICL most in any view, or 1.

    A few series show gaps by chance, so a gain under `clear_gain` needs surer valleys.
    """
    found = [one for sites in views for one in _mixtures(sites) if one[0] > 0]
    for gain, points, clusters in sorted(found, key=itemgetter(0), reverse=True):
        is_parted = _has_valleys(points, clusters, z=3.0 if gain > clear_gain else 5.0)
        if is_parted and _is_stable(points, clusters):
            return len(clusters.means)
    return 1


def _mixtures(
    sites: Site, patience: int = 2, n_steps: int = 4, covariance_weight: float = 0.5
) -> Iterator[tuple[float, Tensor, Gaussians]]:
    """Yield by how much 1, 2, ... clusters lower the ICL of one, with the points and the clusters.

    The ICL (Biernacki, Celeux and Govaert 2000) is the BIC plus twice the memberships' entropy. A
    direction counts by the share of its variance that is not sampling error.

    Args:
        sites: Of the series.
        patience: How many more clusters may bring nothing.
        n_steps: Of EM through the noise, for each number.
        covariance_weight: What an entry of a covariance counts for, as they are shrunk together.
    """
    points, scores = points_of(sites), {}
    noise, n_points = sites.noise.diagonal(dim1=1, dim2=2).median(0).values, len(points)
    size = max(float((1 - noise / points.var(0, correction=0)).clamp(min=0).sum()), 1.0)
    for count in range(1, max(1, min(MAX_CLUSTERS, n_points // 5)) + 1):
        found = of_points = search(points, count)
        for _ in range(n_steps):
            log_prior = found.log_weights.expand(n_points, -1)
            found, joint = deconvolution_step(sites, found, log_prior, Shrinkage())
        n_parameters = count * (size + 1) * (1 + covariance_weight * size / 2)
        complete = float((joint.softmax(1) * joint).sum())
        scores[count] = n_parameters * math.log(n_points) - 2 * complete
        yield scores[1] - scores[count], points, of_points
        if count >= min(scores, key=scores.__getitem__) + patience:
            break


def _has_valleys(points: Tensor, clusters: Gaussians, z: float, depth: float = 0.3) -> bool:
    """Return whether the points thin out between every two clusters (after Hennig 2010).

    Clusters that only cut up a skewed or bent cloud do not. Along Fisher's discriminant, some
    window must hold at most `depth` of the points of one to each side, and `z` errors fewer.
    """
    labels, (_, means, covariances) = clusters.labels(points), clusters
    for one, other in combinations(range(len(means)), 2):
        way = torch.linalg.solve(covariances[one] + covariances[other], means[other] - means[one])
        first, second = (points[labels == cluster] @ way for cluster in (one, other))
        if not (len(first) and len(second)):
            return False
        places = (torch.cat([first, second]) - first.median()) / (second.median() - first.median())
        counts = ((places - torch.linspace(0, 1, 13)[:, None]).abs() < 1 / 6).sum(1)
        peaks = counts.cummax(0).values.minimum(counts.flip(0).cummax(0).values.flip(0))
        if not ((counts <= depth * peaks) & (2 * (peaks.sqrt() - counts.sqrt()) > z)).any():
            return False
    return True


def _is_stable(
    points: Tensor, clusters: Gaussians, share: float = 0.7, n_fits: int = 4, least: float = 0.6
) -> bool:
    """Return whether fits to a `share` of the points find the clusters again (Ben-Hur et al. 2002).

    Their mean adjusted Rand index with them must be at `least` that.
    """
    labels, total = clusters.labels(points), 0.0
    for _ in range(n_fits):
        some = points[torch.randperm(len(points))[: int(share * len(points))]]
        again = search(some, len(clusters.means), 8, 15).labels(points)
        total += adjusted_rand_index(contingency(labels, again))
    return total >= least * n_fits
