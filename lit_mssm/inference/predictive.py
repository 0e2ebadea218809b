"""Forecasts in closed form: under each cluster a future value has Student's t distribution.

The errors of the estimates enter by the delta method. With the covariance S of the estimates,
n observed values, p parameters, and a future value's mean m and variance v:

    variance = (v + dm' S dm) n / (n - p + 1),      for gradients dm and dv by the parameters
    1 / degrees of freedom = dv' S dv / (2 v^2) n / (n - p + 1)          (Satterthwaite 1946)

For a linear regression that is the exact prediction interval.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.distributions import Normal

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.inference.parameter_errors import ParameterErrors, linearised
from lit_mssm.inference.protocol import Backend
from lit_mssm.models.closed_form import Predictive
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import at_defaults, emission_distribution
from lit_mssm.models.linear_gaussian import LinearGaussian
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.stateless import Point


@torch.no_grad()
@unvalidated()
def has_gaussian_forecast(family: StateSpaceModel, backend: Backend) -> bool:
    """Return whether the backend's runs can `forecast`."""
    if family.variation is not None and not getattr(backend, "is_exact", False):
        return False
    if isinstance(family, LinearGaussian):
        return family.is_linear
    if not family.closed_form:
        return False
    model, state, step = at_defaults(family)
    is_known = hasattr(family, "exact_forecast") or isinstance(model.initial(step), Point)
    return is_known and type(emission_distribution(model, state, step)[0]) is Normal


def forecaster(
    backend: Backend, batch: Batch, future: Step
) -> Callable[[StateSpaceModel, Tensor], Tensor]:
    """Return a function for `linearised`, which gives a `Predictive` as (row, 3, step, channel)."""

    def forecast(model: StateSpaceModel, pairs: Tensor) -> Tensor:
        run: Any = backend.run(model, batch[pairs], history=False)
        return torch.stack(run.forecast(model, future.take(pairs)), 1)

    return forecast


def predictive(
    mixture: Mixture,
    errors: ParameterErrors | None,
    clusters: Tensor,
    forecast: Callable[[StateSpaceModel, Tensor], Tensor],
) -> Predictive:
    """Return the distribution of each pair's future values, with the estimates' errors if known."""
    if errors is None:
        pairs = torch.arange(len(clusters), device=clusters.device)
        return Predictive(*forecast(mixture.models(clusters[:, None]), pairs).double().unbind(1))
    value, changes = linearised(forecast, mixture, clusters, errors.axes(clusters))
    (mean, variance, heaviness), (of_mean, of_variance, _) = (
        value.unbind(1),
        changes.square().sum(1).unbind(1),
    )
    bias = errors.n_values / max(errors.n_values - mixture.n_parameters + 1, 1)
    heaviness = heaviness + bias * of_variance / (2 * variance.square())
    return Predictive(mean, bias * (variance + of_mean), heaviness.clamp(max=1.0))


def mixture_quantiles(dists: Predictive, weights: Tensor, levels: list[float]) -> Tensor:
    """Return quantiles of mixtures of t distributions, as (series, level, step, channel).

    `dists` are (series, cluster, step, channel). A cluster of weight 0 may hold anything.
    """
    from scipy.optimize.elementwise import find_root

    shares = weights.cpu().numpy()[:, :, None, None]
    mean, variance, heaviness = (np.where(shares > 0, part.cpu().numpy(), np.nan) for part in dists)
    scale, degrees = np.sqrt(variance), 1 / heaviness.clip(min=1e-12)
    parts = np.broadcast_arrays(shares, mean, scale, degrees)
    flat = [np.moveaxis(part, 1, -1).reshape(-1, mean.shape[1]) for part in parts]

    def excess(value: np.ndarray, cells: np.ndarray, level: np.ndarray) -> np.ndarray:
        share, center, size, freedom = (part[cells.astype(int)] for part in flat)
        return (
            np.nansum(share * special.stdtr(freedom, (value[:, None] - center) / size), 1) - level
        )

    found = []
    for level in levels:
        own = mean + scale * special.stdtrit(degrees, level)
        lowest, highest = np.fmin.reduce(own, 1).ravel(), np.fmax.reduce(own, 1).ravel()
        if len(cells := np.flatnonzero(lowest < highest)):
            roots = find_root(
                excess,
                (lowest[cells], highest[cells]),
                args=(cells, level),
                tolerances={"xrtol": 1e-10, "fatol": 1e-12},
            )
            lowest[cells] = np.where(roots.success, roots.x, lowest[cells])
        is_lost = (~np.isfinite(own) & (shares > 0)).any(1)
        found.append(np.where(is_lost, np.nan, lowest.reshape(is_lost.shape)))
    return torch.from_numpy(np.stack(found, 1)).to(dists.mean.device)
