"""Rough parameters of the linear family, by least squares."""

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.models.regression import average, lagged, regress, second_moment


def guess_linear(
    batch: Batch, regressors: Tensor, n_states: int, spread: Tensor, least: Tensor
) -> dict[str, Tensor]:
    """Fit y[t] = A[1] y[t-1] + ... + A[q] y[t-q] + B u[t] + noise, as a state space model.

    With fewer states than channels, y is the leading principal components. `regressors` is u,
    (series, time, regressor); `spread` is each channel's size, and `least` its smallest noise.
    """
    center = batch.values[0, 0]  # keeps the sums small when the values lie far from zero
    mean = center + average(batch.values - center, batch.mask.to(center))
    centered = batch.values - mean
    if n_states >= len(mean):
        return {"mean": mean, **_autoregression(centered, batch, regressors, n_states, least)}
    guess = _factors(centered / spread, batch, regressors, n_states)
    guess["loading"] = spread[:, None] * guess["loading"]
    guess["obs_noise"] = spread * guess["obs_noise"] + least
    return {"mean": mean, **guess}


def _root(covariance: Tensor, min_noise: Tensor) -> Tensor:
    return torch.linalg.cholesky(covariance + (1e-6 * covariance.diagonal() + min_noise**2).diag())


def _autoregression(
    y: Tensor, batch: Batch, regressors: Tensor, n_states: int, min_noise: Tensor
) -> dict[str, Tensor]:
    """State j * channels + c holds what the past adds to channel c, j steps ahead."""
    p, n_regressors = y.shape[-1], regressors.shape[-1]
    order = -(-n_states // p)
    coefficients = y.new_zeros(p, n_regressors + order * p)
    # Short series get the lags that they can show.
    usable = min(order, int(batch.lengths.max()) // 2)
    lags, weights = lagged(y, batch.mask, usable)
    design, residuals = torch.cat([regressors, lags], -1), torch.empty_like(y)
    n_deep = n_states - (order - 1) * p  # channels that have the last lag
    for channels, depth in ((slice(n_deep), order), (slice(n_deep, p), order - 1)):
        width = n_regressors + min(depth, usable) * p
        fit = regress(design[..., :width], y[..., channels], weights)
        coefficients[channels, :width], residuals[..., channels] = fit
    by_lag = coefficients[:, n_regressors:].unflatten(1, (order, p)).transpose(0, 1)
    shift = torch.eye(n_states, n_states - p, dtype=y.dtype, device=y.device)
    # A few steps are fitted too well, so a little of the whole variance is added.
    shrinkage = second_moment(y, batch.valid.to(y)).diagonal() / (1 + weights.sum()) ** 2
    noise = _root(second_moment(residuals, weights) + shrinkage.diag(), min_noise)
    size = noise.norm(dim=1).repeat(order)[:n_states]

    head = y[:, torch.arange(order, device=y.device).clamp(max=y.shape[1] - 1)]
    explained = lagged(head, torch.ones_like(head), order)[0] @ coefficients[:, n_regressors:].T
    first = (head - explained).flatten(1)[:, :n_states]
    state_noise = (size / 3).diag()
    state_noise[:p, :p] = 0.9 * noise
    # White noise cannot exceed the spectrum's lowest point, which this bounds from below.
    whiten = noise.inverse()
    max_noise = 1 / (whiten.norm(dim=0) + (whiten @ by_lag).norm(dim=1).sum(0))
    return {
        "dynamics": torch.cat([by_lag.flatten(0, 1)[:n_states], shift], 1),
        "state_noise": state_noise,
        "obs_noise": (max_noise / 2).maximum(min_noise / 3),
        "state_input": torch.nn.functional.pad(
            coefficients[:, :n_regressors], (0, 0, 0, n_states - p)
        ),
        "initial_mean": first.mean(0),
        "initial_scale": _root(
            second_moment(first - first.mean(0), torch.ones_like(first[:, 0])), size / 2
        ),
    }


def _factors(y: Tensor, batch: Batch, regressors: Tensor, n_states: int) -> dict[str, Tensor]:
    """Principal components, turned so that their noise is white and their loadings triangular."""
    axes = torch.linalg.eigh(second_moment(y, batch.valid.to(y))).eigenvectors[:, -n_states:]
    scores = y @ axes
    guess = _autoregression(scores, batch, regressors, n_states, y.new_full((n_states,), 1e-5))
    turn, upper = torch.linalg.qr((axes @ guess["state_noise"]).T)
    back = guess["state_noise"] @ turn * torch.where(upper.diagonal() < 0, -1.0, 1.0)
    forth = back.inverse()
    first = forth @ guess["initial_scale"]
    left = average((y - scores @ axes.T).square(), batch.mask.to(y))
    return {
        "dynamics": forth @ guess["dynamics"] @ back,
        "loading": axes @ back,
        "state_noise": torch.eye(n_states, dtype=y.dtype, device=y.device),
        "obs_noise": (left + axes.square() @ guess["obs_noise"].square()).sqrt(),
        "state_input": forth @ guess["state_input"],
        "initial_mean": forth @ guess["initial_mean"],
        "initial_scale": _root(first @ first.T, torch.zeros_like(first[0])),
    }
