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
from lit_mssm.inference.sites.signals import Signals
from lit_mssm.inference.sites.site import Site, root_of
from lit_mssm.inference.sites.whitening import kalman, whitened
from lit_mssm.models.directions import Directions
from lit_mssm.models.lattice import Lattice
from lit_mssm.models.own_curves import OwnCurves
from lit_mssm.models.own_layout import OwnValues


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
        batches = (self.batch[rows] for rows in chunks)
        parts = [own_sites(layout, prior, self._read(batch), batch.n_observed) for batch in batches]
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
        errors = whitened(signals, own.partial.flatten(0, 1))[0]
        normal = to_normal(errors[..., 0], own.shape.flatten(0, 1)[:, None])[0]
        return normal.masked_fill(~signals.seen, torch.nan).unflatten(0, (len(self.batch), -1)).mT

    @torch.no_grad()
    def paths(self, n_draws: int, n_candidates: int = 0) -> Tensor:
        own, (values, seen) = self._typical, self._movement[:2]
        rows = torch.arange(len(self.batch), device=seen.device)
        signals = self.batch[rows.repeat_interleave(len(seen) // len(rows))]
        signals = replace(signals, values=values[..., None], mask=seen[..., None])
        partial = {"partial": own.partial.flatten(0, 1)}
        run = KalmanRun(Systems.of(Lattice(self.model.layout.n_lags), partial), signals)
        movement = run.paths(n_draws).unflatten(1, (len(rows), -1)) * own.log_scale.exp()[..., None]
        drawn = self.model.layout.split(self.own_draws(n_draws)).coefficients
        both = torch.cat([own.coefficients[:, None], drawn], 1).transpose(1, 2).flatten(0, 1)
        curves = self._signals.fitted(both).unflatten(0, (len(rows), -1)).movedim(2, 0)
        movement[..., 0] -= curves[1:] - curves[0]  # their sum is what the data pin down
        return self.model.packed(self._signals.context, curves[1:].mT, movement.transpose(2, 3))

    def last_states(self, n_draws: int) -> Tensor:
        return self.continuation(n_draws)[1]

    @torch.no_grad()
    def continuation(self, n_draws: int) -> tuple[OwnCurves, Tensor]:
        """Return a model of (series, draw, ...) random effects, and the last state under each."""
        batch, own, (values, seen, design, _, context, warp) = (
            self.batch,
            self._typical,
            self._signals,
        )
        drawn = {"own": self.own_draws(n_draws), "warp": warp[:, None]}
        model = self.model.bind({**self.model.bound_values, **drawn})
        ends = batch.lengths.repeat_interleave(model.data.n_channels)[:, None]
        steps = ends + torch.arange(-min(batch.n_steps, self.n_recent), 0, device=ends.device)
        places = steps.clamp(min=0)
        design = design.take_along_dim(places[..., None], 1)
        columns = torch.cat([design, values.gather(1, places)[..., None]], 2)
        recent = seen.gather(1, places) & (steps >= 0)
        *_, mean, covariance = kalman(columns, recent, own.partial.flatten(0, 1))
        curves = model.own_values.coefficients.movedim(1, -1).flatten(0, 1)
        root = root_of(covariance) * own.log_scale.exp().flatten(0, 1)[..., None]
        movement = mean[..., -1:] - mean[..., :-1] @ curves
        movement = movement + root @ torch.randn_like(movement)
        movement = movement.unflatten(0, (len(batch), -1)).movedim(-1, 1)
        curve = (design[:, -1:] @ curves).view(len(batch), -1, n_draws).mT
        last = context.take_along_dim((batch.lengths - 1)[:, None, None], 1)
        return model, model.packed(last, curve, movement)

    def _read(self, batch: Batch) -> Signals:
        return Signals.of(batch, self.model.layout, self.model.data, self.directions.templates)

    @cached_property
    def _signals(self) -> Signals:
        return self._read(self.batch)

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
        """Return the signals about their typical regression, with a variance of 1."""
        own = self._typical
        return self._signals.less(own.coefficients.flatten(0, 1), own.log_scale.exp().flatten(0, 1))
