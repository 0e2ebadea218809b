"""Rough parameters of the continuous family, from each channel interpolated to even times."""

import numpy as np
import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.regression import average, lagged, regress


def guess_continuous(
    batch: Batch, n_states: int, data: DataProfile, least: Tensor
) -> dict[str, Tensor]:
    """An autoregression with the roots z has the rates log(z) / gap.

    Each channel is taken by itself, and rests at its mean here. `least` is its smallest noise.
    """
    p, gap, states = data.n_channels, data.typical_gap, torch.arange(n_states, device=least.device)
    values, seen = _at_even_times(batch, gap)
    values = values - values.new_tensor(data.center)
    level = average(values, seen[..., None].to(values))
    dynamics, noise = level.new_zeros(n_states, n_states), torch.zeros_like(level)
    for channel in range(p):
        own, order = (values - level)[..., channel, None], len(states[channel::p])
        lags, weights = lagged(own, seen[..., None], order)
        coefficients, residuals = regress(lags, own, weights)
        dynamics[channel::p, channel] = level.new_tensor(_rates(coefficients[0].tolist(), gap))
        # With too few steps for a regression, the channel's whole spread stands in.
        whole = average(own.square(), seen[..., None].to(own)) / (1 + weights.sum())
        noise[channel] = (average(residuals.square(), weights[..., None]) + whole).sqrt()[0]
    noise, first, pull = noise + least, values[:, 0], -dynamics[:, :p] @ level
    per_time = level.new_tensor(gap) ** -(states // p)
    return {
        "dynamics": dynamics,
        "drift": pull[-p:],
        "state_noise": (0.7 * noise / gap**0.5).diag(),
        "hidden_noise": (0.5 * noise[states % p] * per_time / gap**0.5)[p:],
        "obs_noise": noise / 2,
        "initial_mean": torch.cat([first.mean(0), pull[:-p]]),
        "initial_scale": ((noise + first.std(0, correction=0))[states % p] * per_time).diag(),
    }


def _rates(coefficients: list[float], gap: float) -> list[float]:
    """c, for s^n - c[0] s^(n-1) - ... A root that no stable flow has becomes a plain decay."""
    roots = np.roots([1.0, *(-np.nan_to_num(coefficients))]).astype(complex)
    angles = np.where(roots.imag == 0, 0.0, np.angle(roots))
    logs = np.log(np.abs(roots).clip(0.1, 0.99)) + 1j * angles
    return list(-np.poly(logs / gap).real[1:])


def _at_even_times(batch: Batch, gap: float) -> tuple[Tensor, Tensor]:
    """Values along straight lines between the rows, and whether each lies within its series."""
    times = (batch.time - batch.time[:, :1]).contiguous()
    last = times.gather(1, batch.lengths[:, None] - 1) + 1e-6 * gap  # for rounding
    count = min(int(last.max() / gap) + 1, 4 * batch.n_steps)
    grid = gap * torch.arange(count).to(times).expand(len(batch), -1).contiguous()
    after = torch.searchsorted(times, grid).minimum(batch.lengths[:, None] - 1)
    before = (after - 1).clamp(min=0)
    start, end = times.gather(1, before), times.gather(1, after)
    share = ((grid - start) / (end - start)).nan_to_num(0.0).clamp(0, 1)[..., None]
    left, right = (batch.values.take_along_dim(rows[..., None], 1) for rows in (before, after))
    return left.lerp(right, share), grid <= last
