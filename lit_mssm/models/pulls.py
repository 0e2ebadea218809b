"""What is added to the log-likelihood that a fit climbs: its priors, and a profile's tether."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from lit_mssm.models.mixture import Mixture
from lit_mssm.models.priors import WEIGHT, Prior


def is_pulled(mixture: Mixture) -> bool:
    return bool(mixture.family.priors) or mixture.tether is not None


def pull(mixture: Mixture, vector: Tensor) -> tuple[float, Tensor]:
    """Return the term and its gradient at `vector`, which is like `Mixture.vector()`."""
    vector = vector.detach().double().cpu()
    value, gradient = 0.0, torch.zeros_like(vector)
    if mixture.family.priors:
        with torch.enable_grad():
            found = log_prior(mixture, vector.requires_grad_())
            value, (gradient,) = found.item(), torch.autograd.grad(found, vector)
    if mixture.tether is not None:
        gap, slope = mixture.tether(vector.detach())
        value, gradient = value - gap**2 / 2, gradient - gap * slope
    return value, gradient


def pull_curvature(mixture: Mixture, vector: Tensor, is_convex: bool = True) -> Tensor:
    """Return minus the term's Hessian; if `is_convex`, without its negative eigenvalues."""
    vector = vector.detach().double().cpu()
    curvature = vector.new_zeros(len(vector), len(vector))
    if mixture.family.priors:
        curvature = -torch.autograd.functional.hessian(partial(log_prior, mixture), vector)
        if is_convex:
            values, axes = torch.linalg.eigh(curvature)
            curvature = axes * values.clamp(min=0.0) @ axes.T
    if mixture.tether is not None:
        slope = mixture.tether(vector)[1]
        curvature = curvature + slope.outer(slope)
    return curvature


def log_prior(mixture: Mixture, vector: Tensor) -> Tensor:
    """Return the log density of the natural values. What the clusters share counts once."""
    total = 0 * vector.sum()
    for prior, value, counts in _priced(mixture, vector):
        total = total + prior.log_densities(value).where(counts, 0.0).sum()
    return total


@torch.no_grad()
def move_into_priors(mixture: Mixture) -> None:
    """Take the values that a prior rules out to its median."""
    for prior, value, counts in _priced(mixture, mixture.vector().double().cpu()):
        if prior.name in mixture.declared and not prior.dist.event_shape:
            is_out = (prior.inside(value) != value) & counts.any(0)
            own = mixture.values()[prior.name].cpu()
            if is_out.any():
                mixture.set_values({prior.name: own.where(~is_out, prior.median.to(own))})


def _priced(mixture: Mixture, vector: Tensor) -> Iterator[tuple[Prior, Tensor, Tensor]]:
    """Yield each prior with its parameter's values, and the entries that count."""
    slots, held = mixture.slots.cpu(), mixture.held.double().cpu()
    rows = vector[slots].where(slots >= 0, 0.0) * mixture.units.cpu()
    raw, fixed = mixture.unflatten(rows), mixture.unflatten(held)
    values = {name: p.constrain(raw[name], fixed[name]) for name, p in mixture.declared.items()}
    if mixture.family.variation is not None:
        values = mixture.family.variation.reported(values)
    for prior in mixture.family.priors:
        if prior.name == WEIGHT and WEIGHT not in values:
            yield prior, vector[-mixture.n_clusters :].softmax(0), prior.mask
            continue
        counts = fixed[prior.name].isnan() & prior.mask
        counts[1:] &= prior.name not in mixture.shared
        yield prior, values[prior.name], counts
