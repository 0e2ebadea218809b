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
from lit_mssm.inference.sites.site import Site
from lit_mssm.inference.sites.whitening import Signals, whitened
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.directions import Layout
from lit_mssm.runtime.parallel import split_by_cost


def site_chunks(layout: Layout, data: Batch, budget: float = 4e6) -> list[Tensor]:
    """Rows whose filtered cosines and curvatures take about `budget` numbers."""
    widths = torch.full((len(data),), data.n_seen.shape[1] * (layout.n_cosines + 4))
    return split_by_cost(torch.arange(len(data)), widths, data.lengths + 4 * layout.size, budget)


def own_sites(
    layout: Layout, prior: Tensor, batch: Batch, profile: DataProfile, n_rounds: int = 3
) -> Site:
    """(series, channel, own).

    The curve and the movement are estimated in turn, by EM under the curves' `prior`. Given the
    movement, the curve's part is that of generalised least squares, and exact for normal shocks.
    The parts of the curve, the movement and the shocks' shape are taken to be independent.
    """
    signals = Signals.of(batch, profile)
    basis, prior = layout.cosines(signals.ages), prior.repeat(1, len(batch), 1)
    movement = _white_movement(signals)
    # The curve's posterior covariance is nearly diagonal, so one vector of signs can stand for it.
    orders = torch.arange(layout.n_cosines).to(basis)
    signs = (1 + 2.4 * orders.square()).sin().sign()[:, None]
    for _ in range(n_rounds):
        curve, root = _curve_posterior(_filtered(signals, basis, movement)[0], prior)
        parts = torch.stack([signals.values - curve @ basis.T, (root @ signs)[..., 0] @ basis.T], 1)
        movement = burg(parts, signals.seen, layout.n_lags)

    errors, log_sizes = _filtered(signals, basis, movement)
    curve, root = _curve_posterior(errors, prior)
    design = errors[..., :-1]
    shocks = errors[..., -1] - (design @ curve[..., None])[..., 0]
    counts = movement.counts[:, -1]
    # Fitting the curve shrinks the shocks; their shape is judged at a variance of 1.
    power = shocks.square().sum(1) / counts.clamp(min=1)
    unit = shocks / power.sqrt().clamp(min=1e-3)[:, None]
    shape, height, shape_curvature = shock_shapes(unit, signals.seen)
    value = height + (unit.square() - shocks.square()).sum(1) / 2 - log_sizes
    value = value - counts * basis.new_tensor(profile.spread).log().repeat(len(batch))

    near = torch.cat([curve, movement.partial.atanh(), movement.scale.log(), shape], 1)
    slope, curvature = torch.zeros_like(near), near.new_zeros(*near.shape, layout.size)
    first = layout.n_cosines
    slope[:, :first] = (shocks[:, None] @ design)[:, 0]
    curvature[:, :first, :first] = design.mT @ design
    curvature[:, first:-2, first:-2] = movement_information(movement)
    curvature[:, -2:, -2:] = shape_curvature
    site = Site.of_quadratic(near, value, slope, curvature)
    return Site(*(part.unflatten(0, (len(batch), -1)) for part in site))


def rough_curves(layout: Layout, batch: Batch, profile: DataProfile) -> tuple[Tensor, Tensor]:
    """Means and variances, (series, channel, cosine), as if the movement were white noise."""
    signals = Signals.of(batch, profile)
    basis = layout.cosines(signals.ages)
    # As rough as a random walk, and wide, since it only has to bridge the gaps.
    variances = 4 / torch.arange(1, layout.n_cosines + 1).to(basis).square()
    prior = torch.stack([0 * variances, variances])[:, None].expand(-1, len(signals.seen), -1)
    curve, root = _curve_posterior(_filtered(signals, basis, _white_movement(signals))[0], prior)
    shape = len(batch), -1, layout.n_cosines
    return curve.view(shape), root.square().sum(2).view(shape)


def _white_movement(signals: Signals) -> Movement:
    """Its size is that of the changes from step to step, or the channel's if there are none."""
    pairs = signals.seen[:, 1:] & signals.seen[:, :-1]
    counts = pairs.sum(1, keepdim=True).to(signals.values)
    variance = (signals.values.diff() * pairs).square().sum(1, keepdim=True) / 2 / counts
    scale = variance.nan_to_num(1.0).sqrt() + SCALE_FLOOR
    return Movement(torch.zeros_like(scale), scale, counts)


def _filtered(signals: Signals, basis: Tensor, movement: Movement) -> tuple[Tensor, Tensor]:
    """Standardised errors of the cosines and the values, and the sum of their log deviations."""
    errors, variances = whitened(signals, basis, movement.partial)
    log_sizes = ((variances.log() / 2 + movement.scale.log()) * signals.seen).sum(1)
    return errors.div_(movement.scale[..., None]), log_sizes


def _curve_posterior(errors: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """The mean, (signal, cosine), and a root of the covariance."""
    products, (mean, variance) = errors.mT @ errors, prior
    precision = products[:, :-1, :-1]
    weight = 1 / variance + 1e-11 * precision.diagonal(dim1=1, dim2=2).amax(1, keepdim=True)
    factor = torch.linalg.cholesky_ex(precision + weight.diag_embed()).L
    eye = torch.ones_like(mean).diag_embed()
    root = torch.linalg.solve_triangular(factor, eye, upper=False).mT
    force = products[:, :-1, -1] + weight * mean
    return (root @ (root.mT @ force[..., None]))[..., 0], root
