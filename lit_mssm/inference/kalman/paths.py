"""Draws of the states given whole series, by Durbin and Koopman's (2002) simulation smoother."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Gamma

from lit_mssm.data.batch import Batch
from lit_mssm.inference.kalman.batches import (
    RUN_BUDGET,
    Systems,
    has_gaps,
    log_likelihoods,
    shared_groups,
)
from lit_mssm.inference.kalman.recursions import Matrices, Run, kalman_filter, smooth, totals
from lit_mssm.inference.kalman.scans import scan_
from lit_mssm.models.closed_form import Predictive
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.linear_gaussian import LinearGaussian, scale_shape


@dataclass(frozen=True)
class KalmanRun:
    """Series i of `batch` under model i of `systems`. It meets `protocol.FilterRun`."""

    systems: Systems
    batch: Batch

    @property
    def log_likelihood(self) -> Tensor:
        rows = torch.arange(len(self.batch), device=self.batch.lengths.device)
        return log_likelihoods(self.systems, self.batch, rows, rows)

    def matrices(self, rows: Tensor) -> Matrices:
        return self.systems.take(rows)

    def state_noise(self, rows: Tensor) -> Tensor:
        return self.systems.system.state_noise[rows]

    def groups(self) -> Iterator[Tensor]:
        """Yield rows as (group, series), padded with -1, that can share a covariance recursion."""
        matrices = torch.cat([part.flatten(1) for part in self.systems.matrices], 1)
        models = (matrices != matrices.roll(1, 0)).any(1).cumsum(0)
        return shared_groups(has_gaps(self.batch), models)

    @torch.no_grad()
    def forecast(self, model: StateSpaceModel, future: Step) -> Predictive:
        """Return the exact distribution of each future value. `model` holds the same parameters."""
        assert isinstance(model, LinearGaussian)
        systems, batch = self.systems, self.batch
        mean, covariance = systems.matrices.m.clone(), systems.matrices.P.clone()
        squares = torch.zeros_like(mean[:, 0])
        size = max(1, RUN_BUDGET // (batch.n_steps * systems.size**2))
        for padded in (part for groups in self.groups() for part in groups.split(size)):
            rows = padded.where(padded >= 0, padded[:, :1])
            run = kalman_filter(self.matrices(rows[:, 0]), systems.observed(batch, rows))
            group, member = (torch.arange(count, device=rows.device) for count in rows.shape)
            last = batch.lengths[rows] - 1, group[:, None]
            before = run.gains.covariance[last]
            cross = run.gains.loading[last] @ before
            own = *last, slice(None), member
            mean[rows] = run.means[own] + (cross.mT @ run.errors[own][..., None])[..., 0]
            covariance[rows] = before - cross.mT @ cross
            squares[rows] = run.errors.square().sum((0, 2))
        means, variances = model.moments_ahead(mean[:, None], covariance[:, None], future)
        if systems.system.scale_spread is None:
            return Predictive.gaussian(means, variances)
        shape = 2 * scale_shape(systems.system.scale_spread)
        degrees = (shape + batch.mask.sum((1, 2)))[:, None, None].expand_as(means)
        return Predictive(
            means, variances * (shape + squares)[:, None, None] / degrees, 1 / degrees
        )

    @torch.no_grad()
    def mean_paths(self) -> Tensor:
        """Return the smoothed states without any scale, as (series, time, state)."""
        paths = []
        for _, run, _ in self._runs(1):
            steps = torch.arange(self.batch.n_steps, device=run.means.device)
            paths.append(smooth(run)[0][steps.clamp(max=len(run.means) - 1), ..., 0])
        return torch.cat(paths, 1).transpose(0, 1)

    @torch.no_grad()
    def last_states(self, n_draws: int) -> Tensor:
        """(series, draw, state)."""
        draws = []
        for rows, run, scale in self._runs(n_draws):
            last = self.batch.lengths[rows] - 1, torch.arange(len(rows), device=rows.device)
            covariance = run.gains.covariance[last]
            cross = run.gains.loading[last] @ covariance
            mean = run.means[last] + cross.mT @ run.errors[last]
            noise = _shocks(_root(covariance - cross.mT @ cross), 1, n_draws)[0]
            draws.append(_with_scale(mean, noise, scale).mT)
        return torch.cat(draws)

    @torch.no_grad()
    def paths(self, n_draws: int, n_candidates: int = 0) -> Tensor:
        """(draw, series, time, state). The draws are independent, so they need no candidates."""
        system, draws = self.systems.system, []
        for rows, run, scale in self._runs(n_draws):
            # The smoother's error has one distribution for all values, so simulate it. Simulating
            # prediction errors in place of states stays finite under explosive dynamics.
            gains, n_steps = run.gains, len(run.means)
            noise = gains.whiten @ _shocks(system.obs_noise[rows].diag_embed(), n_steps, n_draws)
            misses = _shocks(self.state_noise(rows), n_steps, n_draws)
            misses[0] = _shocks(system.initial_scale[rows], 1, n_draws)[0]
            misses[1:] -= (gains.gain @ noise)[:-1]
            scan_(gains.closed_loop, misses)
            valid = self.batch.valid[rows, :n_steps].T[..., None, None]
            errors = (gains.loading @ misses + noise) * valid
            path = _with_scale(smooth(run)[0], smooth(Run(gains, -misses, errors))[0], scale)
            steps = torch.arange(self.batch.n_steps, device=rows.device).clamp(max=n_steps - 1)
            draws.append(path[steps].permute(3, 1, 0, 2))
        return torch.cat(draws, 1)

    def _runs(self, n_draws: int) -> Iterator[tuple[Tensor, Run, Tensor | None]]:
        """Chunks of series, each with draws of its scale if it has one: (series, 1, draw)."""
        systems, batch = self.systems, self.batch
        size = max(1, RUN_BUDGET // (batch.n_steps * systems.size**2))
        for rows in torch.arange(len(batch), device=batch.lengths.device).split(size):
            observed = systems.observed(batch, rows[:, None])
            run, scale = kalman_filter(self.matrices(rows), observed), None
            if systems.system.scale_spread is not None:
                shape = scale_shape(systems.system.scale_spread[rows, None])
                count, squares = batch.mask[rows].sum((1, 2))[:, None], totals(run, observed.valid)
                precision = Gamma(shape + count / 2, shape + squares[0] / 2, validate_args=False)
                scale = precision.sample((n_draws,)).rsqrt().permute(1, 2, 0)
            yield rows, run, scale


def _shocks(root: Tensor, n_steps: int, n_draws: int) -> Tensor:
    return root @ root.new_empty(n_steps, root.shape[-3], root.shape[-1], n_draws).normal_()


def _root(covariance: Tensor) -> Tensor:
    """A square root of a covariance that may be singular and mix very different units."""
    size = covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-300).sqrt()[..., None]
    values, vectors = torch.linalg.eigh((covariance / size / size.mT).nan_to_num().clamp(-1, 1))
    return size * vectors * values.clamp(min=0).sqrt()[:, None]


def _with_scale(mean: Tensor, noise: Tensor, scale: Tensor | None) -> Tensor:
    if scale is None:
        return mean + noise
    return torch.cat([mean + scale * noise, scale.expand_as(noise[..., :1, :])], -2)
