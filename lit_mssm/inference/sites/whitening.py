"""One-step prediction errors under each signal's own autoregression, exact with any gaps.

Several columns are filtered at once, with one covariance, so that a regression on them is by
generalised least squares (de Jong 1991).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.inference.sites.signals import Signals
from lit_mssm.models import lattice


class Filtered(NamedTuple):
    errors: Tensor  # (signal, time, column): standardised, and zero where not seen
    variances: Tensor  # (signal, time): by which they were
    mean: Tensor  # (signal, lag, column): of the last state
    covariance: Tensor  # (signal, lag, lag)


def kalman(columns: Tensor, seen: Tensor, partial: Tensor) -> Filtered:
    """`columns` is (signal, time, column), of a process with variance 1."""
    dynamics, gain = lattice.matrices(partial)
    noise, errors, variances = gain @ gain.mT, [], []
    mean = columns.new_zeros(*partial.shape, columns.shape[-1])
    covariance = torch.ones_like(partial).diag_embed()
    for row, present in zip(columns.unbind(1), seen[..., None].unbind(1), strict=True):
        mean, covariance = dynamics @ mean, noise.baddbmm(dynamics @ covariance, dynamics.mT)
        variance = covariance[:, :1, 0].clamp(min=0) + lattice.NUGGET**2
        weight = present * variance.rsqrt()
        error, cross = (row - mean[:, 0]) * weight, (covariance[..., 0] * weight)[..., None]
        mean, covariance = mean.addcmul_(cross, error[:, None]), covariance - cross * cross.mT
        errors.append(error)
        variances.append(variance)
    return Filtered(torch.stack(errors, 1), torch.cat(variances, 1), mean, covariance)


def whitened(signals: Signals, partial: Tensor) -> tuple[Tensor, Tensor]:
    """Return `Filtered.errors` and `variances` of the design's columns, and then of the values.

    Without gaps, the filter is a fixed sum of lags after the first few steps.
    """
    (values, seen, design), n_lags = signals[:3], partial.shape[1]
    has_gaps = bool((seen[:, 1:] & ~seen[:, :-1]).any())
    head = slice(None if has_gaps else n_lags)
    columns = torch.cat([design[:, head].expand(len(values), -1, -1), values[:, head, None]], 2)
    errors, variances, *_ = kalman(columns, seen[:, head], partial)
    if errors.shape[1] == values.shape[1]:
        return errors, variances
    share = lattice.shock_share(partial)[:, None]
    taps = torch.cat([-lattice.coefficients(partial)[0].flip(1), share**0], 1) * share.rsqrt()
    lagged = design.unfold(1, n_lags + 1, 1)
    if len(design) == 1:
        of_design = torch.einsum("sl,tcl->stc", taps, lagged[0])
    else:
        of_design = torch.zeros_like(lagged[..., 0])
        for lag in range(n_lags + 1):
            of_design.addcmul_(lagged[..., lag], taps[:, lag, None, None])
    of_values = values.unfold(1, n_lags + 1, 1) @ taps[..., None]
    rest = torch.cat([of_design, of_values], 2).mul_(seen[:, n_lags:, None])
    return torch.cat([errors, rest], 1), torch.cat([variances, share.expand(rest.shape[:2])], 1)
