"""Each series' likelihood as a Gaussian function of its random effects: Laplace's approximation."""

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.sites.movement import (
    SCALE_FLOOR,
    Movement,
    burg,
    movement_information,
    shock_shapes,
)
from lit_mssm.inference.sites.signals import Signals
from lit_mssm.inference.sites.site import Site
from lit_mssm.inference.sites.whitening import whitened
from lit_mssm.models.own_layout import Layout
from lit_mssm.runtime.parallel import split_by_cost


def site_chunks(layout: Layout, data: Batch, budget: float = 2e6) -> list[Tensor]:
    """Return rows whose filtered regressors and curvatures take about `budget` numbers."""
    widths = torch.full((len(data),), data.n_seen.shape[1] * (layout.n_columns + 4))
    return split_by_cost(torch.arange(len(data)), widths, data.lengths + 4 * layout.size, budget)


def own_sites(
    layout: Layout, prior: Tensor, signals: Signals, n_values: Tensor, n_rounds: int = 3
) -> Site:
    """Return sites of (series, channel, own), for series with (series, channel) `n_values`.

    The regression and the movement are estimated in turn, by EM under the coefficients' `prior`.
    Given the movement, the regression's part is that of generalised least squares, and exact for
    normal shocks. The parts of the regression, the movement and the shocks' shape are taken to be
    independent.
    """
    prior, movement = prior.repeat(1, len(n_values), 1), _white_movement(signals)
    # Their posterior covariance is nearly diagonal, so one vector of signs can stand for it.
    orders = torch.arange(layout.n_columns).to(prior)
    signs = (1 + 2.4 * orders.square()).sin().sign()[:, None]
    for _ in range(n_rounds):
        curve, root = _curve_posterior(_filtered(signals, movement)[0], prior)
        parts = signals.values - signals.fitted(curve), signals.fitted((root @ signs)[..., 0])
        movement = burg(torch.stack(parts, 1), signals.seen, layout.n_lags)

    errors, log_sizes = _filtered(signals, movement)
    curve, root = _curve_posterior(errors, prior)
    design = errors[..., :-1]
    shocks = errors[..., -1] - (design @ curve[..., None])[..., 0]
    counts = movement.counts[:, -1]
    # Fitting the curve shrinks the shocks; their shape is judged at a variance of 1.
    power = shocks.square().sum(1) / counts.clamp(min=1)
    unit = shocks / power.sqrt().clamp(min=1e-3)[:, None]
    shape, height, shape_curvature = shock_shapes(unit, signals.seen)
    value = height + (unit.square() - shocks.square()).sum(1) / 2 - log_sizes + signals.log_factor

    points = [curve, movement.partial.atanh(), movement.scale.log(), shape]
    curvatures = [
        design.mT @ design,
        movement_information(movement, layout.chance),
        shape_curvature,
    ]
    if layout.is_intermittent:
        log_odds, height, curvature = _presence(counts, n_values.flatten() - counts)
        points, curvatures, value = [*points, log_odds], [*curvatures, curvature], value + height
    near = torch.cat(points, 1)
    slope = torch.nn.functional.pad((shocks[:, None] @ design)[:, 0], (0, sum(layout.sizes[3:])))
    site = Site.of_quadratic(near, value, slope, _block_diagonal(curvatures))
    return Site(*(part.unflatten(0, (len(n_values), -1)) for part in site))


def rough_curves(layout: Layout, signals: Signals) -> tuple[Tensor, Tensor]:
    """Return the coefficients' means and variances, (signal, column), under white noise."""
    # As rough as a random walk, and wide, since it only has to bridge the gaps.
    variances = 4 / torch.arange(1, layout.n_cosines + 1).to(signals.values).square()
    variances = torch.nn.functional.pad(variances, (0, sum(layout.sizes[1:3])), value=1.0)
    prior = torch.stack([0 * variances, variances])[:, None].expand(-1, len(signals.seen), -1)
    curve, root = _curve_posterior(_filtered(signals, _white_movement(signals))[0], prior)
    return curve, root.square().sum(2)


def _presence(n_present: Tensor, n_zeros: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the empirical log odds, the binomial log-likelihood there, and its curvature."""
    share = (n_present + 0.5) / (n_present + n_zeros + 1)
    height = n_present * share.log() + n_zeros * (-share).log1p()
    curvature = (n_present + n_zeros) * share * (1 - share)
    return share.logit()[:, None], height, curvature[:, None, None]


def _block_diagonal(blocks: list[Tensor]) -> Tensor:
    size, first = sum(block.shape[1] for block in blocks), 0
    whole = blocks[0].new_zeros(len(blocks[0]), size, size)
    for block in blocks:
        own = slice(first, first := first + block.shape[1])
        whole[:, own, own] = block
    return whole


def _white_movement(signals: Signals) -> Movement:
    """Its size is that of the changes from step to step, or the channel's if there are none."""
    pairs = signals.seen[:, 1:] & signals.seen[:, :-1]
    counts = pairs.sum(1, keepdim=True).to(signals.values)
    variance = (signals.values.diff() * pairs).square().sum(1, keepdim=True) / 2 / counts
    scale = variance.nan_to_num(1.0).sqrt() + SCALE_FLOOR
    return Movement(torch.zeros_like(scale), scale, counts)


def _filtered(signals: Signals, movement: Movement) -> tuple[Tensor, Tensor]:
    """Return standardised errors of the regressors and values, and their summed log deviations."""
    errors, variances = whitened(signals, movement.partial)
    log_sizes = ((variances.log() / 2 + movement.scale.log()) * signals.seen).sum(1)
    return errors.div_(movement.scale[..., None]), log_sizes


def _curve_posterior(errors: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean, (signal, column), and a root of the covariance."""
    products, (mean, variance) = errors.mT @ errors, prior
    precision = products[:, :-1, :-1]
    weight = 1 / variance + 1e-11 * precision.diagonal(dim1=1, dim2=2).amax(1, keepdim=True)
    factor = torch.linalg.cholesky_ex(precision + weight.diag_embed()).L
    eye = torch.ones_like(mean).diag_embed()
    root = torch.linalg.solve_triangular(factor, eye, upper=False).mT
    force = products[:, :-1, -1] + weight * mean
    return (root @ (root.mT @ force[..., None]))[..., 0], root
