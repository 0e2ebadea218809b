"""Random effects integrated out by adaptive quadrature (Pinheiro and Bates 1995).

    p(Y) = sum over nodes of  weight p(Y | b) N(b; 0, I) / q(b)

q is the Laplace approximation of each series' posterior. The sum is exact where the random effects
enter a linear Gaussian model linearly. Otherwise a finer rule measures its error.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.inference.exact import information
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.likelihood import IMPOSSIBLE, NEGLIGIBLE, Likelihood, log_ratios
from lit_mssm.inference.protocol import Review
from lit_mssm.inference.random_effects.laplace import find_sites
from lit_mssm.inference.random_effects.memory import SiteMemory, content_keys
from lit_mssm.inference.random_effects.nodes import (
    MAX_GRID_SIZE,
    least_count,
    normal_nodes,
    turned,
    usual_count,
)
from lit_mssm.inference.random_effects.posterior import Gaussian, HierarchicalRun, Prior, Site
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.densities import at_defaults
from lit_mssm.models.mixture import Mixture


class QuadratureBackend(ExactBackend):
    """Over an `inner` backend that is exact. Its particles are the nodes.

    Args:
        inner: Gives log p(Y | random effects).
        family: With a `variation`.
        n_nodes: For each series and cluster; None takes the usual number.
        sites: The store of a `SiteMemory`.
    """

    def __init__(
        self,
        inner: ExactBackend,
        family: StateSpaceModel,
        n_nodes: int | None,
        sites: dict[str, Tensor] | None = None,
    ) -> None:
        assert family.variation is not None
        self.inner, self.family, self.size = inner, family, family.variation.size
        # A filter is dear, and a series that needs one is long enough for a nearly Gaussian
        # posterior. So it begins with the fewest nodes, until `review` asks for more.
        self.lean = not family.closed_form
        self.usual = (least_count if self.lean else usual_count)(self.size) or 1
        self.n_particles = n_nodes or self.usual
        self.memory, self.is_exact = SiteMemory(sites), _is_quadratic(family) or not self.size

    @property
    def effort(self) -> float:
        return self.n_particles / self.usual

    def finer(self, factor: float) -> Self:
        finer = copy.copy(self)
        finer.n_particles = round(factor * self.n_particles)
        return finer

    def run(self, model: StateSpaceModel, batch: Batch, history: bool = True) -> HierarchicalRun:
        prior = Prior.of(model, batch)
        backend = self.finer(max(1, usual_count(self.size) / self.n_particles))
        log_likelihood, posterior = backend._integrate(prior, None)
        return HierarchicalRun(self.inner, prior, log_likelihood, posterior())

    def pair_likelihoods(self, model: StateSpaceModel, batch: Batch, clusters: Tensor) -> Tensor:
        return self._integrate(Prior.of(model, batch), clusters)[0]

    def step_width(self, family: StateSpaceModel) -> int:
        width = super().step_width(family)
        return (
            width + self.size**2 if self.is_exact else width * self.n_particles // (1 + self.lean)
        )

    def likelihood(
        self, mixture: Mixture, data: Batch, bounds: Tensor | None, seed: int, precise: bool = True
    ) -> Likelihood:
        """A precise one has four times the nodes where they matter."""
        rough = super().likelihood(mixture, data, bounds, seed)
        if self.is_exact or not precise:
            return rough
        near = log_ratios(rough.joint.clamp(min=IMPOSSIBLE)) < NEGLIGIBLE
        joint = self.finer(4).joint(mixture, data, near, seed)
        found = Likelihood.of(joint.where(near, rough.joint)[None])
        # With four times the nodes, at most a quarter of the error is left.
        change = (found.per_series - rough.per_series).nan_to_num(0.0, 0.0, 0.0)
        return replace(found, quadrature_error=float(change.mean().abs()) / 3)

    def review(self, mixture: Mixture, data: Batch, memberships: Tensor, seed: int) -> Review:
        pairs = information.Pairs.some(self, mixture, data, memberships, seed)
        with self.memory.frozen():  # or differences of scores would see the sites move
            # The curvature needs less accuracy than the slope, and costs many times as much.
            is_dear = self.lean and self.effort > 1
            found = information.review(
                replace(pairs, backend=self.finer(1 / self.effort)) if is_dear else pairs
            )
            if self.is_exact:
                return found
            finer = replace(pairs, backend=self.finer(4))
            change = pairs.expansion * pairs.shares @ (finer.scores - pairs.scores)
        moves = (found.covariance @ change).abs() / found.covariance.diagonal().sqrt()
        return found._replace(shift=float(moves.max()))

    def penalty(self, mixture: Mixture, occupied: Tensor) -> Callable[[], Tensor]:
        return self.inner.penalty(mixture, occupied)

    @unvalidated()
    def _integrate(
        self, prior: Prior, clusters: Tensor | None
    ) -> tuple[Tensor, Callable[[], Gaussian]]:
        """The log-likelihood, and how to get the posterior of b."""
        if not self.size:
            none = Gaussian(prior.centre, prior.root)
            return prior.log_likelihoods(self.inner, prior.centre[:, None])[:, 0], lambda: none
        if self.is_exact:
            value, slope, curvature = prior.model.exact_quadratic(prior.batch)  # type: ignore[attr-defined]
            exact = Site(prior.centre, slope, curvature).posterior(prior)
            gain = (slope[:, None] @ prior.root @ exact.mean[..., None]).flatten() / 2
            return value + gain + exact.root.diagonal(dim1=1, dim2=2).log().sum(1), lambda: exact

        device, index = prior.root.device, prior.batch.index
        trials = normal_nodes(self.size, self.usual)[0].to(device)
        trials, lazy = torch.cat([0 * trials[:1], trials]), self.lean and torch.is_grad_enabled()
        keys = content_keys(prior.batch) + (-1 if clusters is None else clusters)
        known = Site.unpacked(self.memory.recall(keys, self.size * (self.size + 2)), self.size)
        site = find_sites(self.inner, prior.detached(), known, trials, lazy)
        if clusters is not None:
            self.memory.keep(keys, site.packed())
        laplace = site.posterior(prior)
        nodes, log_weights = (part.to(device) for part in normal_nodes(self.size, self.n_particles))
        nodes = turned(nodes, index)
        shift, is_grid = (
            torch.zeros_like(laplace.mean),
            not self.lean and self.size <= MAX_GRID_SIZE,
        )
        if follows := laplace.mean.requires_grad and not is_grid:
            laplace = laplace._replace(mean=laplace.at(shift.requires_grad_()[:, None])[:, 0])
        points = laplace.at(nodes)
        logs = prior.log_likelihoods(self.inner, points @ prior.root.mT)
        logs = logs.nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)
        logs = logs + laplace.log_ratios(nodes)
        total = (logs + log_weights).logsumexp(1)
        if follows:
            total = total + _following_the_mode(total, shift, logs * log_weights.exp(), nodes)
        return total, lambda: Gaussian.of_cloud(points, logs + log_weights, laplace)


def _following_the_mode(total: Tensor, shift: Tensor, terms: Tensor, nodes: Tensor) -> Tensor:
    """Zero, with the gradient that a coarse rule gains because its nodes follow the mode.

    By Stein's lemma the mode lies at the sum of `terms` times `nodes`, in q's deviations. Left out,
    this biases any parameter that can stand in for a random effect, as a noise can for a scale.
    """
    (by_shift,) = torch.autograd.grad(total.sum(), shift, retain_graph=True)
    mode = (terms[..., None] * nodes).sum(1)
    usable = (mode.abs() < 1).all(1, keepdim=True)  # else some node is far out, or impossible
    return (by_shift.where(usable, 0.0) * (mode - mode.detach()).where(usable, 0.0)).sum(1)


@torch.no_grad()
@unvalidated()
def _is_quadratic(family: StateSpaceModel) -> bool:
    if not hasattr(family, "exact_quadratic"):
        return False
    model, _, step = at_defaults(family)
    values = step.time.new_tensor(family.data.center)[None, None]
    zero = torch.zeros(1, dtype=torch.long)
    batch = Batch(values, values.isfinite(), zero + 1, step.inputs, zero, zero, zero)
    return model.exact_quadratic(batch) is not None  # type: ignore[attr-defined]
