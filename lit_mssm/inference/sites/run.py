"""Series under `OwnCurves`: their likelihood, random effects, states and prediction errors."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.sinh_arcsinh import to_normal
from lit_mssm.inference.kalman.batches import Systems
from lit_mssm.inference.kalman.paths import KalmanRun
from lit_mssm.inference.sites.own_values import own_sites, site_chunks
from lit_mssm.inference.sites.site import Site, root_of
from lit_mssm.inference.sites.whitening import Signals, kalman, whitened
from lit_mssm.models.directions import Directions, OwnValues
from lit_mssm.models.lattice import Lattice
from lit_mssm.models.own_curves import OwnCurves


@dataclass(frozen=True)
class SiteRun:
    """It meets `protocol.FilterRun`. States are filtered under each series' mean dynamics."""

    model: OwnCurves  # with parameters of (series, 1, ...)
    batch: Batch
    n_recent: int = 100  # steps up to a series' last value that bear on its last state

    @cached_property
    def directions(self) -> Directions:
        return self.model.directions.to(self.batch.values.device)

    @cached_property
    def own_site(self) -> Site:
        layout, prior = self.model.layout, self.directions.curve_prior
        chunks = site_chunks(layout, self.batch)
        parts = [own_sites(layout, prior, self.batch[rows], self.model.data) for rows in chunks]
        return Site(*map(torch.cat, zip(*parts, strict=True))).take(torch.cat(chunks).argsort())

    @cached_property
    def site(self) -> Site:
        return self.own_site.along(self.directions)

    @property
    def log_likelihood(self) -> Tensor:
        return self.site.against(*self._cluster).log_likelihood

    @torch.no_grad()
    def own_draws(self, n_draws: int) -> Tensor:
        """From the posterior: (series, draw, channel, own). With 0 draws, its mean."""

        def noise(covariance: Tensor) -> Tensor:
            normal = covariance.new_zeros(*covariance.shape[:-1], max(n_draws, 1))
            return root_of(covariance) @ normal.normal_() if n_draws else normal

        mean, covariance = self.site.posterior(*self._cluster)
        prior = self.directions.own_values((mean[..., None] + noise(covariance)).mT).movedim(1, -1)
        point, error, _ = self.own_site
        spread = self.directions.spreads.square().diag_embed()
        gain = spread @ self.own_site.against(point, spread).precision
        own = prior + gain @ (point[..., None] - prior) + noise(gain @ error)
        return own.movedim(-1, 1)

    @torch.no_grad()
    def innovations(self) -> Tensor:
        """Return standardised one-step errors given the random effects: (series, time, channel)."""
        own, signals = self._typical, self._movement
        errors = whitened(signals, signals.ages[:, None][:, :0], own.partial.flatten(0, 1))[0]
        normal = to_normal(errors[..., 0], own.shape.flatten(0, 1)[:, None])[0]
        return normal.masked_fill(~signals.seen, torch.nan).unflatten(0, (len(self.batch), -1)).mT

    @torch.no_grad()
    def paths(self, n_draws: int, n_candidates: int = 0) -> Tensor:
        own, (values, seen) = self._typical, self._movement
        rows = torch.arange(len(self.batch), device=seen.device)
        signals = self.batch[rows.repeat_interleave(len(seen) // len(rows))]
        signals = replace(signals, values=values[..., None], mask=seen[..., None])
        partial = {"partial": own.partial.flatten(0, 1)}
        run = KalmanRun(Systems.of(Lattice(self.model.layout.n_lags), partial), signals)
        movement = run.paths(n_draws).unflatten(1, (len(rows), -1)) * own.log_scale.exp()[..., None]
        ages = self._movement.ages
        basis = self.model.layout.cosines(ages).T
        curves = self.model.layout.split(self.own_draws(n_draws)).curve.transpose(0, 1) @ basis
        movement[..., 0] -= curves - own.curve @ basis  # their sum is what the data pin down
        return self.model.packed(ages, curves.mT, movement.transpose(2, 3))

    def last_states(self, n_draws: int) -> Tensor:
        return self.continuation(n_draws)[1]

    @torch.no_grad()
    def continuation(self, n_draws: int) -> tuple[OwnCurves, Tensor]:
        """A model of (series, draw, ...) random effects, and the last state under each draw."""
        batch, own = self.batch, self._typical
        model = self.model.bind({**self.model.bound_values, "own": self.own_draws(n_draws)})
        values, seen = Signals.of(batch, model.data)
        width = min(batch.n_steps, self.n_recent)
        ends = batch.lengths.repeat_interleave(model.data.n_channels)[:, None]
        steps = ends + torch.arange(-width, 0, device=ends.device)
        places = steps.clamp(min=0)
        columns = [model.layout.cosines(places.to(values)), values.gather(1, places)[..., None]]
        recent = seen.gather(1, places) & (steps >= 0)
        *_, mean, covariance = kalman(torch.cat(columns, 2), recent, own.partial.flatten(0, 1))
        curves = model.own_values.curve.movedim(1, -1).flatten(0, 1)
        root = root_of(covariance) * own.log_scale.exp().flatten(0, 1)[..., None]
        movement = mean[..., -1:] - mean[..., :-1] @ curves
        movement = movement + root @ torch.randn_like(movement)
        age = (batch.lengths - 1).to(values)[:, None]
        movement = movement.unflatten(0, (len(batch), -1)).movedim(-1, 1)
        return model, model.packed(age, model.curve(age), movement)

    @property
    def _cluster(self) -> tuple[Tensor, Tensor]:
        spread = self.model.spread[:, 0]
        return self.model.position[:, 0], spread @ spread.mT

    @cached_property
    def _typical(self) -> OwnValues:
        """(series, channel, ...)."""
        return self.model.layout.split(self.own_draws(0)[:, 0])

    @cached_property
    def _movement(self) -> Signals:
        """About the typical curve, and of variance 1."""
        signals, own = Signals.of(self.batch, self.model.data), self._typical
        curves = own.curve.flatten(0, 1) @ self.model.layout.cosines(signals.ages).T
        values = (signals.values - curves) / own.log_scale.exp().flatten(0, 1)
        return Signals(values * signals.seen, signals.seen)
