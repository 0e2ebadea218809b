"""Least squares and moving averages, from which families guess their parameters and states."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad


def lagged(
    values: Tensor, mask: Tensor, order: int, n_needed: int | None = None
) -> tuple[Tensor, Tensor]:
    """The `order` steps before each step, the nearest first, and each step's weight.

    A step counts for less the more of it and of its `n_needed` nearest lags (default: all) was
    filled in, and not at all before those exist. Further lags then repeat the first value.
    """
    n_needed = min(order, n_needed or order)
    n_steps, seen = values.shape[1], mask.to(values).mean(-1)
    padded = torch.cat([values[:, :1].expand(-1, order, -1) * (n_needed < order), values], 1)
    lags = [padded[:, order - lag :][:, :n_steps] for lag in range(1, order + 1)]
    filled = pad(1 - seen, (n_needed, 0)).unfold(1, n_needed + 1, 1).sum(-1)
    weights = seen * 0.05 ** filled.clamp(max=2)
    weights[:, :n_needed] = 0.0
    return torch.cat([values[..., :0], *lags], -1), weights


def regress(design: Tensor, target: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Weighted least squares: B, as (target, column), and the residuals Y - X B'.

        B' = (X' W X + ridge)^-1 X' W Y

    X is (..., column), Y is (..., target) and W is (...). The slight ridge is relative to each
    column's size, so columns may repeat or be in any units.
    """
    rows, weighted = design.flatten(0, -2), (design * weights[..., None]).flatten(0, -2)
    gram = weighted.T @ rows
    ridge = (gram.diagonal() * (1e-9 + 0.1 / (1 + weights.sum()) ** 2)).clamp(min=1e-300)
    coefficients = torch.linalg.solve(gram + ridge.diag(), weighted.T @ target.flatten(0, -2))
    return coefficients.T, target - design @ coefficients


def average(values: Tensor, weights: Tensor) -> Tensor:
    """Over series and time; zero if there is no weight."""
    return (values * weights).sum((0, 1)) / weights.sum((0, 1)).clamp(min=1e-300)


def second_moment(values: Tensor, weights: Tensor) -> Tensor:
    rows = (values * (weights / weights.sum().clamp(min=1e-300)).sqrt()[..., None]).flatten(0, -2)
    return rows.T @ rows


def moving_average(values: Tensor, mask: Tensor, reach: int) -> Tensor:
    """Of (series, time, channel) over channels and about `reach` steps each way: (series, time)."""
    weights = mask.to(values) + 1e-6  # in a long gap, the filled-in values take over
    sums = torch.stack([(values * weights).sum(-1), weights.sum(-1)], 1)
    for _ in range(2):
        sums = avg_pool1d(pad(sums, (reach // 2, reach // 2)), reach // 2 * 2 + 1, 1)
    return sums[:, 0] / sums[:, 1]


def autocovariance(centered: Tensor, seen: Tensor, lag: int) -> Tensor:
    """Of (series, time) values, over the pairs of steps that are both seen."""
    end = max(0, centered.shape[1] - lag)
    both = (seen[:, lag:] & seen[:, :end]).to(centered)
    return average(centered[:, lag:] * centered[:, :end], both)


def noisy_autoregression(centered: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """The persistence and the variance of an AR(1) that is seen through white noise.

    From lag 1 on, the autocovariance is variance persistence^lag, whatever the noise. The
    persistence is the slope of each lag's on the one before (the extended Yule-Walker equations).
    Both arguments are (series, time).
    """
    covariances = torch.stack([autocovariance(centered, seen, lag) for lag in range(7)])
    early, late = covariances[1:-1], covariances[2:]
    persistence = (early @ late / (early @ early)).nan_to_num(0.5).clamp(0.1, 0.98)
    total = covariances[0]
    return persistence, (covariances[1] / persistence).clamp(0.05 * total, 0.98 * total)
