"""Each series' individual values of the parameters that vary, with intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.data.series import SeriesSet, with_left_out
from lit_mssm.errors import InputError
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.chunks import chunks_to_filter
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.protocol import Backend
from lit_mssm.inference.random_effects.nodes import normal_nodes, usual_count
from lit_mssm.inference.random_effects.particles import HierarchicalParticles
from lit_mssm.inference.random_effects.posterior import Gaussian, HierarchicalRun, Prior
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.validation import checked_batch
from lit_mssm.results.assignment import Assignment
from lit_mssm.results.fitted import FittedMixture
from lit_mssm.results.own_errors import ClusterErrors, estimation_variance
from lit_mssm.results.own_scale import OwnScale
from lit_mssm.runtime.parallel import map_chunks
from lit_mssm.runtime.randomness import derive_seed


@dataclass(frozen=True)
class SeriesParams:
    """In natural units. The arrays are (series, random effect), for the series of `assignment`.

    Example:
        >>> zero, one = np.zeros(1), np.ones((1, 1))
        >>> found = Assignment(["a"], one, zero, zero, zero > 0)
        >>> list(SeriesParams(found, ["b1"], one, one - 0.1, one + 0.1).columns())
        ['series', 'cluster', 'b1', 'b1_lower', 'b1_upper']
    """

    assignment: Assignment
    names: list[str]
    estimate: NDArray[np.float64]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]

    def columns(self) -> dict[str, Any]:
        """As in series_params.csv: a row per series of the input, NaN for one that was left out."""
        parts = {"": self.estimate, "_lower": self.lower, "_upper": self.upper}
        return self.assignment.columns(memberships=False) | {
            name + suffix: with_left_out(part[:, own], self.assignment.left_out)
            for own, name in enumerate(self.names)
            for suffix, part in parts.items()
        }


def series_params(
    model: FittedMixture,
    series: SeriesSet,
    assignment: Assignment | None = None,
    level: float = 0.95,
    sites: dict[str, Tensor] | None = None,
) -> SeriesParams:
    """The posterior of the individual parameters, averaged over each series' memberships.

    Under each cluster it is taken as Gaussian on the scale of the spreads: the value itself, its
    logarithm or its logit. The estimate is the mean on that scale, and the interval is central.
    It is widened for the errors of the cluster's estimates; see `estimation_variance`.

    Args:
        model: The fitted mixture. If nothing varies in it, the result has no names.
        series: New series, or the fit's own.
        assignment: Of these series, if it is at hand.
        level: Of the intervals.
        sites: What the fit has learned of these series, which a particle filter need not seek anew.
    """
    if not 0 < level < 1:
        raise InputError(f"the level must lie between 0 and 1 (0.95 for 95%), got {level}")
    assignment, mixture = model.assign(series) if assignment is None else assignment, model.mixture
    variation, device = mixture.family.variation, mixture.logits.device
    if variation is None or not variation.size:
        return SeriesParams(assignment, [], *np.empty((3, len(assignment.ids), 0)))
    data = checked_batch(mixture.family, model.prepared(series))
    memberships = torch.tensor(assignment.memberships)
    candidates = memberships > 1e-3 / mixture.n_clusters
    backend = choose_backend(mixture.family, model.n_particles, model.proposal, sites)
    scale, tails = OwnScale.of(variation, device), ((1 - level) / 2, (1 + level) / 2)

    @torch.no_grad()
    def work(rows: Tensor) -> tuple[Tensor, Tensor]:
        pairs = candidates[rows].to(device).nonzero(as_tuple=True)
        batch = data[rows].trimmed().to(device)[pairs[0]]
        prior, posterior = _posterior(backend, mixture, batch, pairs[1])
        typical = _moments(prior, _standard(posterior), scale)
        mean, variance = _moments(prior, posterior, scale)
        if model.own_errors is not None:
            errors = ClusterErrors(*model.own_errors.to(device)[:, pairs[1]])
            variance = variance + estimation_variance(mean, variance, *typical, errors)
        weights = (memberships * candidates)[rows].to(device)[..., None]
        weights = weights / weights.sum(1, keepdim=True)
        empty = weights.new_zeros(*weights.shape[:2], variation.size)
        means, deviations = (empty.index_put(pairs, part) for part in (mean, variance.sqrt()))
        ends = [_mixture_quantile(weights, means, deviations, tail) for tail in tails]
        return rows, scale.natural(torch.stack([(weights * means).sum(1), *ends], 1))

    seed = derive_seed(model.settings.seed_everything, "own values")
    rows, found = map_chunks(work, _chunks(backend, mixture, data, candidates), seed, device)
    return SeriesParams(assignment, variation.names, *found[rows.argsort()].transpose(0, 1).numpy())


def _chunks(
    backend: Backend, mixture: Mixture, data: Batch, candidates: Tensor, max_series: int = 10_000
) -> list[Tensor]:
    if isinstance(backend, ExactBackend):
        chunks = backend.chunks(data, backend.widths(mixture, data, candidates))
    else:
        assert mixture.family.variation is not None
        n_runs, count = usual_count(mixture.family.variation.size), backend.n_particles
        chunks = chunks_to_filter(
            mixture.family,
            mixture.logits.device,
            data.lengths,
            n_runs * candidates.sum(1),
            count,
            count,
        )
    return [part for chunk in chunks for part in chunk.split(max_series)]


def _posterior(
    backend: Backend, mixture: Mixture, batch: Batch, clusters: Tensor
) -> tuple[Prior, Gaussian]:
    """Of each series under one cluster."""
    model = mixture.models(clusters[:, None])
    if isinstance(backend, HierarchicalParticles):
        prior = Prior.of(model, batch)
        found = backend.posterior(mixture, batch.to("cpu"), clusters.cpu())
        return prior, Gaussian(*(part.to(prior.root) for part in found))
    run = backend.run(model, batch, history=False)
    assert isinstance(run, HierarchicalRun)
    return run.prior, run.posterior


def _standard(like: Gaussian) -> Gaussian:
    return Gaussian(torch.zeros_like(like.mean), torch.ones_like(like.mean).diag_embed())


def _moments(prior: Prior, dist: Gaussian, scale: OwnScale) -> tuple[Tensor, Tensor]:
    """The mean and the variance on the real line, (series, own), from a few nodes."""
    variation, root = prior.variation, prior.root
    nodes, log_weights = (part.to(root) for part in normal_nodes(variation.size, 1))
    values = variation.entries(prior.own_values(dist.at(nodes) @ root.mT))
    line, weights = scale.unbounded(values.double()), log_weights.exp()
    mean = weights @ line
    return mean, weights @ (line - mean[:, None]).square()


def _mixture_quantile(
    weights: Tensor, means: Tensor, deviations: Tensor, level: float, n_halvings: int = 20
) -> Tensor:
    """Of Gaussians mixed along axis 1, by bisection between the components' own quantiles."""
    each = means + deviations * torch.special.ndtri(means.new_full((), level))
    low = each.where(weights > 0, torch.inf).amin(1, keepdim=True)
    high = each.where(weights > 0, -torch.inf).amax(1, keepdim=True)
    deviations = deviations.clamp(min=1e-300)
    for _ in range(n_halvings):
        middle = (low + high) / 2
        short = (weights * torch.special.ndtr((middle - means) / deviations)).sum(1, True) < level
        low, high = middle.where(short, low), high.where(short, middle)
    return (low + high)[:, 0] / 2
