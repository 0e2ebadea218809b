"""A series' random effects: their prior, a Gaussian for their likelihood, and their posterior."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.protocol import Backend
from lit_mssm.models.closed_form import Predictive
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import of_series
from lit_mssm.models.variation import Variation


@dataclass(frozen=True)
class Prior:
    """Series, each under one cluster. Its own coordinates are centre + root b, for b ~ N(0, I)."""

    model: StateSpaceModel  # at the typical values for each series' covariates: (series, 1, ...)
    batch: Batch

    @classmethod
    def of(cls, model: StateSpaceModel, batch: Batch) -> Self:
        assert model.variation is not None
        covariates = None if batch.covariates is None else batch.covariates[:, None]
        return cls(model.bind(model.variation.given(model.bound_values, covariates)), batch)

    @property
    def variation(self) -> Variation:
        assert self.model.variation is not None
        return self.model.variation

    @cached_property
    def centre(self) -> Tensor:
        """(series, own)."""
        return self.variation.coordinates(self.model.bound_values)[:, 0].double()

    @cached_property
    def root(self) -> Tensor:
        """(series, own, own)."""
        return self.variation.root(self.model.bound_values)[:, 0].double()

    @cached_property
    def units(self) -> Tensor:
        """(series, own): a change that counts as large."""
        return self.root.detach().norm(dim=2).maximum(self.variation.units.to(self.root))

    def take(self, rows: Tensor) -> Self:
        return type(self)(of_series(self.model, rows), self.batch[rows])

    def detached(self) -> Self:
        values = {name: value.detach() for name, value in self.model.bound_values.items()}
        return type(self)(self.model.bind(values), self.batch)

    def own_values(self, offsets: Tensor) -> dict[str, Tensor]:
        """All parameters as (series, draw, ...), from offsets of (series, draw, own)."""
        values = self.variation.moved(self.model.bound_values, offsets)
        return {name: v.expand(*offsets.shape[:2], *v.shape[2:]) for name, v in values.items()}

    def copies(self, offsets: Tensor) -> tuple[StateSpaceModel, Batch]:
        """Each draw as a series by itself, which any backend can filter."""
        added = self.variation.added()
        values = {
            name: value.flatten(0, 1)[:, None]
            for name, value in self.own_values(offsets).items()
            if name not in added
        }
        rows = torch.arange(len(self.batch), device=offsets.device)
        return self.model.bind(values), self.batch[rows.repeat_interleave(offsets.shape[1])]

    def log_likelihoods(self, inner: Backend, offsets: Tensor) -> Tensor:
        """log p(Y | random effects), as (series, draw)."""
        found = inner.run(*self.copies(offsets), history=False).log_likelihood
        return found.view(offsets.shape[:2]).double()


class Moments(NamedTuple):
    """The numbers of a `Prior`, without its model."""

    centre: Tensor
    root: Tensor
    units: Tensor

    @classmethod
    def of(cls, prior: Prior) -> "Moments":
        """On the CPU."""
        return cls(*(part.detach().cpu() for part in (prior.centre, prior.root, prior.units)))

    def take(self, rows: Tensor) -> "Moments":
        return Moments(*(part[rows] for part in self))


class Gaussian(NamedTuple):
    """b = mean + root e, for standard normal e."""

    mean: Tensor  # (series, own)
    root: Tensor  # (series, own, own), triangular

    def at(self, standard: Tensor) -> Tensor:
        """From (series or none, draw, own)."""
        return self.mean[:, None] + standard @ self.root.mT

    def log_ratios(self, standard: Tensor) -> Tensor:
        """log N(b; 0, I) - log of its own density, at these draws: (series, draw)."""
        log_det = self.root.diagonal(dim1=1, dim2=2).abs().log().sum(1, keepdim=True)
        return log_det + (standard.square().sum(-1) - self.at(standard).square().sum(-1)) / 2

    @classmethod
    def of_cloud(cls, points: Tensor, log_weights: Tensor, near: "Gaussian") -> "Gaussian":
        """With the moments of weighted points, (series, draw, own).

        Where the weight falls on few of them, the covariance leans towards that of `near`.
        """
        weights = log_weights.softmax(1).nan_to_num(1 / points.shape[1])[..., None]
        mean = (weights * points).sum(1)
        gaps = points - mean[:, None]
        lean = weights.amax(1, keepdim=True) ** 8 + 1e-9
        covariance = ((weights * gaps).mT @ gaps).lerp(near.root @ near.root.mT, lean)
        return cls(mean, torch.linalg.cholesky_ex(covariance).L)


class Site(NamedTuple):
    """The log-likelihood near `point`, in own coordinates: slope'd - d'curvature d / 2.

    It does not depend on the prior, so it stays good while the typical values and spreads move.
    """

    point: Tensor  # (series, own)
    slope: Tensor  # (series, own)
    curvature: Tensor  # (series, own, own), positive semidefinite

    def take(self, rows: Tensor | tuple[Tensor, ...]) -> "Site":
        return Site(*(part[rows] for part in self))

    def packed(self) -> Tensor:
        return torch.cat([self.point, self.slope, self.curvature.flatten(1)], 1)

    @classmethod
    def unpacked(cls, rows: Tensor, size: int) -> "Site":
        point, slope, curvature = rows.split([size, size, size**2], 1)
        return cls(point, slope, curvature.unflatten(1, (size, size)))

    def posterior(self, prior: Prior | Moments) -> Gaussian:
        """Of b: its precision is I + L' curvature L, for the prior's root L."""
        root = prior.root
        eye = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        factor = torch.linalg.cholesky_ex(eye + root.mT @ self.curvature @ root).L
        inverse = torch.linalg.solve_triangular(factor, eye, upper=False)
        force = self.slope[..., None] + self.curvature @ (self.point - prior.centre)[..., None]
        return Gaussian((inverse.mT @ (inverse @ (root.mT @ force)))[..., 0], inverse.mT)


def semidefinite(matrices: Tensor) -> Tensor:
    """The symmetric part without its negative eigenvalues, in any units."""
    matrices = ((matrices + matrices.mT) / 2).nan_to_num(0.0, 0.0, 0.0)
    wrong = torch.linalg.cholesky_ex(matrices).info.nonzero()[:, 0]
    sizes = matrices[wrong].diagonal(dim1=1, dim2=2).abs().sqrt().clamp(min=1e-100)[..., None]
    values, vectors = torch.linalg.eigh((matrices[wrong] / sizes / sizes.mT).clamp(-10, 10))
    vectors = vectors * sizes
    return matrices.index_copy(0, wrong, vectors * values.clamp(min=0)[:, None] @ vectors.mT)


@dataclass(frozen=True)
class HierarchicalRun:
    """It meets `protocol.FilterRun`. States are drawn given draws of the random effects."""

    inner: Backend
    prior: Prior
    log_likelihood: Tensor
    posterior: Gaussian
    max_filtered: int = 64  # draws of the random effects that get a filter each
    max_together: int = 256  # of those, how many are filtered at once

    def offsets(self, n_draws: int) -> Tensor:
        """Of the own coordinates, (series, draw, own), in mirrored pairs.

        They are few, so each coordinate takes every quantile once, and their covariance is matched.
        """
        mean, count = self.posterior.mean, (n_draws + 1) // 2
        noise = mean.new_empty(len(mean), count, mean.shape[1]).normal_()
        ranks = noise.abs().argsort(1).argsort(1).to(noise)
        half = torch.special.ndtri(0.5 + (ranks + 0.5) / (2 * count)).copysign(noise)
        if count >= 2 * mean.shape[1]:
            jitter = 1e-9 * torch.eye(mean.shape[1]).to(half)
            root = torch.linalg.cholesky_ex(half.mT @ half / count + jitter).L
            half = torch.linalg.solve_triangular(root, half.mT, upper=False).mT
        return self.posterior.at(torch.cat([half, -half], 1)[:, :n_draws]) @ self.prior.root.mT

    def last_states(self, n_draws: int) -> Tensor:
        return self.continuation(n_draws)[1]

    def forecast(self, model: StateSpaceModel, future: Step) -> Predictive:
        """Return each future value's distribution; its mean must be linear in what varies."""
        mean, root = self.posterior
        points = torch.cat([mean[:, None], mean[:, None] + root.mT], 1)
        copies, batch = self.prior.copies(points @ self.prior.root.mT)
        rows = torch.arange(len(points), device=points.device).repeat_interleave(points.shape[1])
        run: Any = self.inner.run(copies, batch, history=False)
        means, variances, heaviness = (
            part.unflatten(0, points.shape[:2]) for part in run.forecast(copies, future.take(rows))
        )
        of_own_values = (means[:, 1:] - means[:, :1]).square().sum(1)
        return Predictive(means[:, 0], variances[:, 0] + of_own_values, heaviness[:, 0])

    def continuation(self, n_draws: int) -> tuple[StateSpaceModel, Tensor]:
        """A model of (series, draw, ...) random effects, and the last state under each draw."""
        offsets, n_each = self._shared_offsets(n_draws)
        last = self.inner.run(*self.prior.copies(offsets), history=False).last_states(n_each)
        last = last.unflatten(0, offsets.shape[:2]).transpose(1, 2).flatten(1, 2)
        values = self.prior.own_values(offsets.repeat(1, n_each, 1)[:, :n_draws])
        return self.prior.model.bind(values), last[:, :n_draws]

    def paths(self, n_draws: int, n_candidates: int = 0) -> Tensor:
        offsets, n_each = self._shared_offsets(n_draws)
        paths = [
            self.inner.run(*self.prior.copies(part))
            .paths(n_each, n_candidates)
            .unflatten(1, part.shape[:2])
            for part in offsets.split(self.max_together, 1)
        ]
        return torch.cat(paths, 2).transpose(1, 2).flatten(0, 1)[:n_draws]

    def _shared_offsets(self, n_draws: int) -> tuple[Tensor, int]:
        model = self.prior.model
        most = 4 * self.max_filtered if model.closed_form else self.max_filtered
        count = min(n_draws, most) if model.state_dim else n_draws
        count = count if self.prior.variation.size else 1
        return self.offsets(count), -(-n_draws // count)
