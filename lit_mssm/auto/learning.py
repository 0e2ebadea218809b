"""Find the directions in which the series differ most, before any cluster is known."""

from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.sites.own_values import own_sites, rough_curves, site_chunks
from lit_mssm.inference.sites.site import Site
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.directions import Directions, Layout, Structure

SHAPE_WEIGHTS = (0.5, 0.4)  # a unit of skew or tail changes E e|e| or log E|e| by about this
TINY_VARIANCE = 1e-12
VAGUE_VARIANCE = 100.0  # of a random effect about which a series says next to nothing


class Population(NamedTuple):
    """The series' random effects, under one normal distribution with independent entries."""

    layout: Layout
    curve_prior: Tensor
    sites: Site  # (series, channel, own)
    means: Tensor  # (series, channel, own): of each series' posterior
    posterior_variances: Tensor  # (channel, own): its variance, on average
    noises: Tensor  # (channel, own): the part of the means' variance that is sampling error


def describe_population(layout: Layout, data: Batch, profile: DataProfile) -> Population:
    """The curves' prior comes from a first look, as if the movement were white noise."""
    chunks = site_chunks(layout, data)
    order, batches = torch.cat(chunks).argsort(), [data[rows].trimmed() for rows in chunks]
    rough = zip(*(rough_curves(layout, batch, profile) for batch in batches), strict=True)
    prior = torch.stack(_moments(*map(torch.cat, rough)))
    parts = zip(*(own_sites(layout, prior, batch, profile) for batch in batches), strict=True)
    return _pooled(layout, prior, Site(*map(torch.cat, parts)).take(order))


def _pooled(layout: Layout, prior: Tensor, sites: Site, n_rounds: int = 3) -> Population:
    """By MacKay's (1992) updates of the variances, which near zero are far faster than EM's."""
    known = sites.noise.diagonal(dim1=2, dim2=3) < VAGUE_VARIANCE
    counts = known.sum(0).clamp(min=1)
    center = (sites.point * known).sum(0) / counts
    variance = ((sites.point - center) * known).square().sum(0) / counts + 1 / counts**2
    center[:, : layout.n_cosines], variance[:, : layout.n_cosines] = prior
    for _ in range(n_rounds):
        means, covariances = sites.posterior(center, variance.diag_embed())
        posterior_variances = covariances.diagonal(dim1=2, dim2=3).mean(0).clamp(min=0)
        noises = posterior_variances - (covariances.square() / variance[:, None]).sum(3).mean(0)
        center, explained = means.mean(0), (1 - posterior_variances / variance).clamp(min=1e-3)
        variance = means.var(0, correction=0) / explained + TINY_VARIANCE
    return Population(layout, prior, sites, means, posterior_variances, noises)


def principal_directions(
    population: Population,
    structure: Structure,
    most: int,
    min_share: float = 2e-3,
    min_signal: float = 1.0,
) -> Directions:
    """The principal components of the random effects that `structure` names.

    With both, the curve and the dynamics have the same total variance. A component is left out if
    its variance is under `min_share` of the first's, or `min_signal` times its sampling error's.
    What remains of each random effect is its spread.
    """
    layout, means = population.layout, population.means
    center, variances = _moments(means, population.posterior_variances[None])
    is_curve = torch.arange(layout.size) < layout.n_cosines
    weights = torch.ones_like(center)
    weights[:, -2:] = weights.new_tensor(SHAPE_WEIGHTS)
    if layout.n_cosines > 1:  # or levels far apart would crowd out all shapes
        of_shapes = variances[:, 1 : layout.n_cosines].sum()
        weights[:, 0] = (of_shapes / variances[:, 0].sum()).sqrt().clamp(max=1)
    if structure == "curve":
        weights = weights * is_curve
    if structure == "both":
        for block in is_curve, ~is_curve:
            weights[:, block] /= (variances * weights.square())[:, block].sum().sqrt()
    gaps = (means - center).flatten(1)
    _, sizes, axes = torch.linalg.svd(gaps * weights.flatten(), full_matrices=False)
    found = sizes.square() / len(means)
    noise = axes.square() @ (population.noises * weights.square()).flatten()
    is_kept = found > (min_signal * noise).clamp(min=min_share * found[0])
    is_kept[0] = True
    axes, found = axes[is_kept][:most], found[is_kept][:most]
    axes = axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()
    unit = (found.mean() + TINY_VARIANCE).sqrt()
    loadings = axes * unit * weights.flatten().reciprocal().nan_to_num(posinf=0.0)
    left = gaps - (gaps * weights.flatten()) @ axes.T / unit @ loadings
    spreads = (
        left.square().mean(0).view_as(center) + population.posterior_variances + TINY_VARIANCE
    ).sqrt()
    loadings = loadings.T.unflatten(0, center.shape)
    return Directions(layout, center, loadings, spreads, population.curve_prior)


def _moments(means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    return means.mean(0), means.var(0, correction=0) + variances.mean(0) + TINY_VARIANCE
