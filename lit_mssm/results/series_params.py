"""Each series' own values of the parameters that vary, with intervals."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.distributions import constraints

from lit_mssm.data.batch import Batch
from lit_mssm.data.series import SeriesSet, with_left_out
from lit_mssm.errors import InputError
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.chunks import chunks_to_filter
from lit_mssm.inference.hierarchical.nodes import normal_nodes, usual_count
from lit_mssm.inference.hierarchical.own_values import HierarchicalRun
from lit_mssm.inference.protocol import Backend, ExactBackend
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.parameters import Parameter
from lit_mssm.models.validation import checked_batch
from lit_mssm.models.variation import Variation
from lit_mssm.results.assignment import Assignment
from lit_mssm.results.fitted import FittedMixture
from lit_mssm.runtime.parallel import map_chunks
from lit_mssm.runtime.randomness import derive_seed


@dataclass(frozen=True)
class SeriesParams:
    """In natural units. The arrays are (series, own value), for the series of `assignment`.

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
) -> SeriesParams:
    """The posterior of the own values, averaged over each series' memberships.

    Under each cluster it is taken as Gaussian on the scale of the spreads: the value itself, its
    logarithm or its logit. The estimate is the mean on that scale, and the interval is central.
    The clusters' parameters count as known.

    Args:
        model: The fitted mixture. If nothing varies in it, the result has no names.
        series: New series, or the fit's own.
        assignment: Of these series, if it is at hand.
        level: Of the intervals.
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
    backend = choose_backend(mixture.family, model.n_particles, model.proposal)
    bounds, tails = _Bounds.of(variation, device), ((1 - level) / 2, (1 + level) / 2)

    @torch.no_grad()
    def work(rows: Tensor) -> tuple[Tensor, Tensor]:
        pairs = candidates[rows].to(device).nonzero(as_tuple=True)
        batch = data[rows].trimmed().to(device)[pairs[0]]
        run = backend.run(mixture.models(pairs[1][:, None]), batch, history=False)
        assert isinstance(run, HierarchicalRun)
        weights = (memberships * candidates)[rows].to(device)[..., None]
        weights = weights / weights.sum(1, keepdim=True)
        empty = weights.new_zeros(*weights.shape[:2], variation.size)
        means, deviations = (empty.index_put(pairs, part) for part in _moments(run, bounds))
        ends = [_mixture_quantile(weights, means, deviations, tail) for tail in tails]
        return rows, bounds.natural(torch.stack([(weights * means).sum(1), *ends], 1))

    seed = derive_seed(model.settings.seed_everything, "own values")
    rows, found = map_chunks(work, _chunks(backend, mixture, data, candidates), seed, device)
    return SeriesParams(assignment, variation.names, *found[rows.argsort()].transpose(0, 1).numpy())


def _chunks(
    backend: Backend, mixture: Mixture, data: Batch, candidates: Tensor, max_series: int = 10_000
) -> list[Tensor]:
    if isinstance(backend, ExactBackend):
        chunks = backend.chunks(mixture, data, candidates)
    else:
        assert mixture.family.variation is not None
        n_runs, count = usual_count(mixture.family.variation.size), backend.n_particles
        chunks = chunks_to_filter(
            mixture.family, data.lengths, n_runs * candidates.sum(1), count, count
        )
    return [part for chunk in chunks for part in chunk.split(max_series)]


class _Bounds(NamedTuple):
    """Of each own value, (own,), infinite where it has none; and its map to the real line."""

    lower: Tensor
    upper: Tensor

    @classmethod
    def of(cls, variation: Variation, device: torch.device) -> "_Bounds":
        ends = {name: _ends(variation.declared[name]) for name in variation.varying}
        return cls(*variation.entries(ends).to(device))

    def unbounded(self, value: Tensor) -> Tensor:
        has_lower, has_upper = self.lower.isfinite(), self.upper.isfinite()
        above = (value - self.lower).clamp(min=1e-300).log().where(has_lower, 0.0)
        below = (self.upper - value).clamp(min=1e-300).log().where(has_upper, 0.0)
        return (above - below).where(has_lower | has_upper, value)

    def natural(self, line: Tensor) -> Tensor:
        has_lower, has_upper = self.lower.isfinite(), self.upper.isfinite()
        between = self.lower + (self.upper - self.lower) * line.sigmoid()
        from_below = between.where(has_upper, self.lower + line.exp())
        return from_below.where(has_lower, (self.upper - (-line).exp()).where(has_upper, line))


def _ends(declared: Parameter) -> Tensor:
    """(2, *shape): the lowest and the highest value of each entry."""
    zeros = torch.zeros(declared.shape, dtype=torch.float64)
    if declared.is_a(constraints.simplex):
        return torch.stack([zeros, zeros + 1])
    lower = zeros + declared.lower_bound
    if declared.is_a(constraints.lower_cholesky):
        lower.diagonal(dim1=-2, dim2=-1).zero_()
    return torch.stack([lower, zeros + getattr(declared.constraint, "upper_bound", np.inf)])


def _moments(run: HierarchicalRun, bounds: _Bounds) -> tuple[Tensor, Tensor]:
    """The posterior mean and deviation on the real line, (series, own), from a few nodes."""
    variation, root = run.prior.variation, run.prior.root
    nodes, log_weights = (part.to(root) for part in normal_nodes(variation.size, 1))
    values = variation.entries(run.prior.own_values(run.posterior.at(nodes) @ root.mT))
    line, weights = bounds.unbounded(values.double()), log_weights.exp()
    mean = weights @ line
    return mean, (weights @ (line - mean[:, None]).square()).sqrt()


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
