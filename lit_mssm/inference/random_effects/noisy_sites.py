"""Sites from noisy gradients, where only a particle filter knows the likelihood.

The gradient of a pair's log-likelihood is taken as linear in its own coordinates c:

    by c:  slope - curvature (c - point),      by the cluster's row:  ... + coupling (c - point)

Gradients at mirrored points about the posterior mean measure these terms, as they do in Gaussian
variational inference (Opper and Archambeau 2009). Everything here is on the CPU.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.inference.likelihood import IMPOSSIBLE, NEGLIGIBLE
from lit_mssm.inference.random_effects.posterior import Moments, Site, semidefinite

LEAST_SPREAD = 0.05  # in `Prior.units`: distances are measured as if no spread were smaller


class Reading(NamedTuple):
    """At mirrored points. Gradients are by the row, then by the own coordinates."""

    values: Tensor  # (pair, point): log-likelihoods
    halves: Tensor  # (pair, point, 2, entry + own)
    complete: Tensor  # (pair, entry + own, entry + own)
    filter_variances: Tensor  # (pair,)


class NoisySite(NamedTuple):
    """NaN where there is none."""

    point: Tensor  # (pair, own)
    slope: Tensor
    curvature: Tensor  # (pair, own, own)
    coupling: Tensor  # (pair, entry, own)
    row: Tensor  # (pair, entry): the cluster's, when this was measured
    value: Tensor  # (pair,): the log-likelihood at the point
    seen: Tensor  # (pair,): the mean of those that were measured about it

    @classmethod
    def unpacked(cls, packed: Tensor, n_entries: int, size: int) -> "NoisySite":
        shapes = (size,), (size,), (size, size), (n_entries, size), (n_entries,), (), ()
        parts = packed.split([torch.Size(shape).numel() for shape in shapes], 1)
        return cls(*(p.reshape(len(p), *shape) for p, shape in zip(parts, shapes, strict=True)))

    @staticmethod
    def width(n_entries: int, size: int) -> int:
        return (size + 1) * (size + n_entries + 1) + 1

    def packed(self) -> Tensor:
        return torch.cat([part[..., None].flatten(1) for part in self], 1)

    def take(self, pairs: Tensor) -> "NoisySite":
        return NoisySite(*(part[pairs] for part in self))

    def put(self, pairs: Tensor, new: "NoisySite") -> "NoisySite":
        return NoisySite(*(old.index_copy(0, pairs, n) for old, n in zip(self, new, strict=True)))

    def carried_to(self, row: Tensor, clusters: Tensor) -> "NoisySite":
        """As its cluster's median coupling predicts it, once the cluster has moved.

        A pair's own coupling would put its noise into the gap to the mode. The scores multiply the
        two, and would so be pushed on along the last step.
        """
        slope = self.slope.clone()
        for cluster in clusters.unique():
            own = clusters == cluster
            slope[own] += (row - self.row)[own] @ self.coupling[own].nanmedian(0).values
        return self._replace(slope=slope, row=row)

    @property
    def site(self) -> Site:
        return Site(self.point, self.slope, self.curvature)

    def mode(self, prior: Moments) -> Tensor:
        return prior.centre + (prior.root @ self.site.posterior(prior).mean[..., None])[..., 0]

    def precision(self, prior: Moments, least_spread: float = LEAST_SPREAD) -> Tensor:
        """Of the own coordinates."""
        return self.curvature + _widened_precision(prior, least_spread)

    def misprediction(self, prior: Moments) -> Tensor:
        """How many nats lie between the point and the mode that it predicts."""
        return quadratic(self.precision(prior), self.mode(prior) - self.point) / 2

    def log_marginal(self, prior: Moments) -> Tensor:
        """By Laplace's formula."""
        posterior, gap = self.site.posterior(prior), self.mode(prior) - self.point
        peak = self.value + (self.slope * gap).sum(1) - quadratic(self.curvature, gap) / 2
        return peak + posterior.log_ratios(torch.zeros_like(gap[:, None]))[:, 0]

    def trusted_marginal(self, prior: Moments, max_gain: float) -> Tensor:
        """At most `max_gain` nats above what was measured: a far mode is not taken on trust."""
        penalty = quadratic(_widened_precision(prior, LEAST_SPREAD), self.point - prior.centre) / 2
        return self.log_marginal(prior).minimum(self.seen - penalty + max_gain)

    def aim(self, prior: Moments, max_move: float = 3.0) -> Tensor:
        """The mode, or `max_move` of the prior's deviations towards it."""
        gap = (self.mode(prior) - self.point).nan_to_num(0.0, 0.0, 0.0)
        length = quadratic(_widened_precision(prior, LEAST_SPREAD), gap).sqrt()
        return self.point + gap / (length / max_move).clamp(min=1.0)[:, None]

    def updated(
        self, point: Tensor, steps: Tensor, reading: Reading, metric: Tensor, ridge: float
    ) -> "NoisySite":
        """From a `reading` at point + steps and point - steps, (pair, step, own).

        The steps are orthogonal in the `metric`. The curvature gets Powell's symmetric secant
        update, which for a full set of steps is the central difference. A step whose squared
        length is `ridge` counts half.
        """
        n_entries, gradients = self.row.shape[1], reading.halves.mean(2)
        ahead, behind = gradients.chunk(2, 1)
        jacobian = torch.cat([self.coupling, -self.curvature], 1)
        duals = steps @ metric
        duals = duals / ((duals * steps).sum(2, keepdim=True) + ridge)
        change = ((ahead - behind) / 2 - steps @ jacobian.mT).mT @ duals
        own = -change[:, n_entries:]
        curvature = semidefinite(self.curvature + 2 * own - duals.mT @ steps @ own)
        value = reading.values.mean(1) + ((steps @ curvature) * steps).sum(2).mean(1) / 2
        slope = gradients[..., n_entries:].mean(1)
        coupling = self.coupling + change[:, :n_entries]
        # Where the series is impossible at some point, the next ones lie closer together.
        lost = ~value.isfinite()
        curvature[lost], slope[lost], coupling[lost] = 9 * metric[lost], 0.0, 0.0
        value, seen = (v.masked_fill(lost, IMPOSSIBLE) for v in (value, reading.values.mean(1)))
        return NoisySite(point, slope, curvature, coupling, self.row, value, seen)


def quadratic(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector[:, None] @ matrix @ vector[..., None]).flatten()


def _widened_precision(prior: Moments, least_spread: float) -> Tensor:
    least = (least_spread * prior.units).square().diag_embed()
    return torch.linalg.inv_ex(prior.root @ prior.root.mT + least).inverse


def mirrored(point: Tensor, steps: Tensor) -> Tensor:
    return point[:, None] + torch.cat([steps, -steps], 1)


def search_sites(
    read: Callable[[Tensor, Tensor], Reading],
    prior: Moments,
    sites: NoisySite,
    best_rival: Callable[[Tensor], Tensor],
    width: float = 1.5,
    max_misprediction: float = 2.0,
    max_rounds: int = 10,
) -> NoisySite:
    """Newton's method, with gradients `width` posterior deviations away along every axis.

    Under a wide prior the likelihood is far from quadratic, so a step that falls below an earlier
    probe goes back to that, with probes a third as far apart.

    A pair is done once its mode is within `max_misprediction` nats, and the points were about as
    far apart as its curvature asks. So it is if its cluster has no chance against another.

    Args:
        read: Of some pairs, at points shaped (pair, point, own).
        prior: Of the pairs.
        sites: To start from, with their present rows; the rest is NaN where there is none.
        best_rival: From each pair's log-likelihood, the best that its series has in any cluster.
        width: Shorter steps would drown in the noise.
        max_misprediction: For each own coordinate.
        max_rounds: After these a site is used as it is.
    """
    cold = ~sites.value.isfinite()
    sites = NoisySite(*(part.nan_to_num(0.0) for part in sites))
    sites = sites._replace(point=prior.centre.where(cold[:, None], sites.point))
    pairs, best = torch.arange(len(cold)), sites._replace(seen=IMPOSSIBLE + 0 * sites.seen)
    for count in range(max_rounds):
        own, now = prior.take(pairs), sites.take(pairs)
        # A spread near zero must not shrink the steps, or the curvature would go unmeasured.
        reach = LEAST_SPREAD * 3 ** min(count, 2)
        metric, point = now.precision(own, reach), now.aim(own)
        factor = torch.linalg.cholesky_ex(metric).L
        steps = width * torch.linalg.inv_ex(factor).inverse.nan_to_num(0.0)
        reading = read(pairs, probes := mirrored(point, steps))
        now = now.updated(point, steps, reading, metric, 0.0)
        highest, place = reading.values.nan_to_num(IMPOSSIBLE).max(1)
        fell, rose = highest < best.seen[pairs] - NEGLIGIBLE, highest > best.seen[pairs]
        at_probe = now._replace(
            point=probes[torch.arange(len(pairs)), place],
            slope=0 * now.slope,
            curvature=8 * metric,
            value=highest,
            seen=highest,
        )
        best = best.put(pairs[rose], at_probe.take(rose))
        best.curvature[pairs[fell]] = 8 * metric[fell]
        sites = sites.put(pairs, now).put(pairs[fell], best.take(pairs[fell]))

        wanted = steps @ now.precision(own, 9 * LEAST_SPREAD) @ steps.mT / width**2
        ratios = wanted.diagonal(dim1=1, dim2=2)
        misprediction, value = sites.misprediction(prior), sites.log_marginal(prior)
        done = (misprediction[pairs] < max_misprediction * point.shape[1]) & (
            ratios.log().abs() < 2
        ).all(1)
        rival = best_rival(sites.trusted_marginal(prior, 0.0))
        hopeless = value + misprediction.clamp(max=NEGLIGIBLE) < rival - NEGLIGIBLE
        if not len(pairs := pairs[~(done & ~fell | hopeless[pairs])]):
            break
    return sites
