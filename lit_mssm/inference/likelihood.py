"""The true likelihood of a mixture, with its Monte Carlo error."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

IMPOSSIBLE = -1e30  # stands for minus infinity where that would make NaN
NEGLIGIBLE = 20.0  # a cluster this many nats below a series' best has no weight


def log_ratios(joint: Tensor) -> Tensor:
    """How many nats each cluster lies below the series' best: (series, cluster)."""
    return joint.amax(1, keepdim=True) - joint


def poor_fits(log_likelihoods: Tensor, lengths: Tensor, clusters: Tensor, z: float = 5.0) -> Tensor:
    """Which series lie, per step, over `z` robust deviations below their cluster's median.

    Such a series is an outlier, or in the wrong cluster, or was lost by the filter.
    """
    fits, poor = log_likelihoods / lengths, torch.zeros_like(clusters, dtype=torch.bool)
    for cluster in clusters.unique():
        gaps = (own := fits[clusters == cluster]).median() - own
        poor[clusters == cluster] = gaps > z * 1.4826 * gaps.abs().median()
    return poor


@dataclass(frozen=True)
class Likelihood:
    """Estimates of log p(Y, z) from independent runs: (run, series, cluster).

    A cluster that a series cannot belong to is not filtered, and holds a lower bound instead.
    """

    runs: Tensor
    noise_factor: Tensor | float = 1.0  # for each series, a factor on how far its runs may differ
    quadrature_error: float = 0.0  # of the mean of `per_series`

    @classmethod
    def of(cls, runs: Tensor, noise_factor: Tensor | float = 1.0) -> "Likelihood":
        """From values in which `IMPOSSIBLE` stands for minus infinity."""
        return cls(runs.masked_fill(runs <= IMPOSSIBLE, -math.inf), noise_factor)

    @property
    def joint(self) -> Tensor:
        return self.runs.logsumexp(0) - math.log(len(self.runs))

    @property
    def per_series(self) -> Tensor:
        """log p(Y). The logarithm of an unbiased estimate is too low; a jackknife corrects that."""
        return self.joint.logsumexp(1) + self._correction

    @property
    def _correction(self) -> Tensor:
        pooled, single = self.joint.logsumexp(1), self.runs.logsumexp(2).mean(0)
        return (pooled - single).nan_to_num(0.0).clamp(max=0.5)

    @property
    def spread(self) -> Tensor:
        """How far apart the runs are, for each series."""
        totals = self.runs.logsumexp(2)
        return (totals.amax(0) - totals.amin(0)).nan_to_num(0.0, 1e3)

    @property
    def error(self) -> float:
        """The error of the mean of `per_series`: from two runs of a filter, or of a quadrature."""
        return float(self.spread.norm()) / 2 / len(self.spread) + self.quadrature_error

    @property
    def comparison_error(self) -> float:
        """`error`, with an allowance for bias, which more series do not average away.

        The jackknife leaves less of it where two clusters are alike and so filter a series twice.
        Without the allowance, that alone would win a redundant cluster its place in a large set.
        On duplicated oscillators the difference is a quarter of the jackknife's correction.
        """
        return math.hypot(self.error, 0.25 * float(self._correction.mean()))

    @property
    def degenerate(self) -> Tensor:
        """Whether a series' runs differ by over 5 nats, which sound filters do not."""
        return self.spread > 5.0 * self.noise_factor
