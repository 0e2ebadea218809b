"""Parametric bootstrap-t intervals (Efron and Tibshirani 1993, chapter 12).

Each replicate simulates the series from the fit, refits them, and gives t = (g* - g) / error*.
The interval is g - error times the quantiles of t, on a scale without bounds.
"""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from lit_mssm.data.batch import Batch
from lit_mssm.intervals.profiles import order_of
from lit_mssm.intervals.quantities import Quantities, Scale
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.refit import Refit, Top
from lit_mssm.results.residuals import simulated_like
from lit_mssm.runtime.randomness import derive_seed, seeded

Key = tuple[int, str]  # a cluster and a quantity


def bootstrapped(
    refit: Refit,
    quantities: Quantities,
    top: Top,
    scales: Mapping[Key, Scale],
    level: float,
    n_replicates: int,
    seed: int,
    on_share: Callable[[float], None],
) -> dict[Key, tuple[float, float]]:
    """Return the ends of each quantity's interval, in natural units."""

    def estimates(found: Top, order: list[int]) -> np.ndarray:
        rows = []
        for (cluster, name), scale in scales.items():
            place, slope = quantities.linearised(name, order[cluster], scale)(found.vector)
            variance = torch.nan if found.covariance is None else slope @ found.covariance @ slope
            error = max(float(variance), 1e-300) ** 0.5
            if scale.reaches_lower:  # as a variance, whose error keeps in proportion to it
                place -= scale.lower
                place, error = place**2, 2 * place * error if place > error / 50 else error**2
            rows.append([place, error])
        return np.array(rows).T

    (places, errors), rows = estimates(top, list(range(refit.mixture.n_clusters))), []
    for number in range(n_replicates):
        on_share(number / n_replicates)
        own = estimates(*_replicate(refit, quantities.data, top, derive_seed(seed, number)))
        rows.append((own[0] - places) / own[1])
    pivots = np.array(rows)
    if not refit.is_exact:  # noisy climbs stop short on a ridge, and so vary less than their errors
        pivots /= np.nanstd(pivots, 0).clip(1e-9, 1.0)
    tails = (1 + level) / 2, (1 - level) / 2
    lower, upper = places - errors * np.nanquantile(pivots, tails, 0, method="weibull")
    found = {}
    for at, (key, scale) in enumerate(scales.items()):
        ends = [lower[at], upper[at]]
        if scale.reaches_lower:
            # Series that are simulated with no spread cannot show how large a true one may be.
            reach = errors[at] * np.nanquantile(np.abs(pivots)[:, at], level)
            squares = max(ends[0], 0.0), max(ends[1], places[at] + reach)
            ends = [scale.lower + square**0.5 for square in squares]
        found[key] = scale.natural(ends[0]), scale.natural(ends[1])
    return found


def _replicate(refit: Refit, data: Batch, top: Top, seed: int) -> tuple[Top, list[int]]:
    """Return the refit of series like the data, and its cluster for each of the fit's."""
    mixture = refit.mixture
    mixture.set_vector(top.vector)
    with seeded(seed), torch.no_grad():
        twins, clusters = simulated_from(mixture, data)
        everyone = torch.ones_like(top.joint, dtype=torch.bool)
        near = top._replace(joint=refit.backend.joint(mixture, twins, everyone, seed))
        refit.sites.clear()  # they are of other series
        found = refit.climbed(twins, near, top.vector, seed, with_covariance=True)
    return found, order_of(one_hot(clusters, mixture.n_clusters).double(), found.joint.softmax(1))


@torch.no_grad()
def simulated_from(mixture: Mixture, data: Batch) -> tuple[Batch, Tensor]:
    """Return series with the data's times, inputs, covariates and limits, and their clusters."""
    clusters = mixture.log_weights_of(data).exp().multinomial(1)[:, 0]
    return simulated_like(mixture, data.to("cpu"), clusters)[0], clusters
