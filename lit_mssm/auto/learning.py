"""Find the directions in which the series differ most, before any cluster is known."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.sites.own_values import own_sites, rough_curves, site_chunks
from lit_mssm.inference.sites.signals import Signals
from lit_mssm.inference.sites.site import Site
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.directions import Directions, Structure
from lit_mssm.models.own_layout import Layout

SHAPE_WEIGHTS = (0.5, 0.4)  # a unit of skew or tail changes E e|e| or log E|e| by about this
TINY_VARIANCE = 1e-12
VAGUE_VARIANCE = 100.0  # of a random effect about which a series says next to nothing


class Population(NamedTuple):
    """The series' random effects, under one normal distribution with independent entries."""

    layout: Layout
    curve_prior: Tensor
    templates: Tensor
    sites: Site  # (series, channel, own)
    means: Tensor  # (series, channel, own): of each series' posterior
    posterior_variances: Tensor  # (channel, own): its variance, on average
    noises: Tensor  # (channel, own): the part of the means' variance that is sampling error
    log_likelihoods: Tensor  # (series, channel)

    @property
    def predictive_scores(self) -> Tensor:
        """Return each channel's expected log-likelihood of as many new series, by Akaike's rule."""
        return self.log_likelihoods.sum(0) - 2 * self.layout.size


def describe_population(
    layout: Layout, data: Batch, profile: DataProfile, templates: Tensor | None = None
) -> Population:
    """The regression's prior comes from a first look, as if the movement were white noise."""
    chunks, templates = (
        site_chunks(layout, data),
        torch.zeros(0) if templates is None else templates,
    )
    order, batches = torch.cat(chunks).argsort(), [data[rows].trimmed() for rows in chunks]
    read = partial(Signals.of, layout=layout, profile=profile, templates=templates)
    rough = zip(*(rough_curves(layout, read(batch)) for batch in batches), strict=True)
    prior = torch.stack(_moments(*(torch.cat(p).unflatten(0, (len(data), -1)) for p in rough)))
    parts = [own_sites(layout, prior, read(batch), batch.n_observed) for batch in batches]
    sites = Site(*map(torch.cat, zip(*parts, strict=True))).take(order)
    return Population(layout, prior, templates, sites, *_pooled(prior, sites))


def _pooled(prior: Tensor, sites: Site, n_rounds: int = 3) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """By MacKay's (1992) updates of the variances, which near zero are far faster than EM's."""
    known = sites.noise.diagonal(dim1=2, dim2=3) < VAGUE_VARIANCE
    counts = known.sum(0).clamp(min=1)
    center = (sites.point * known).sum(0) / counts
    variance = ((sites.point - center) * known).square().sum(0) / counts + 1 / counts**2
    center[:, : prior.shape[2]], variance[:, : prior.shape[2]] = prior
    for _ in range(n_rounds):
        means, covariances = sites.posterior(center, variance.diag_embed())
        posterior_variances = covariances.diagonal(dim1=2, dim2=3).mean(0).clamp(min=0)
        noises = posterior_variances - (covariances.square() / variance[:, None]).sum(3).mean(0)
        center, explained = means.mean(0), (1 - posterior_variances / variance).clamp(min=1e-3)
        variance = means.var(0, correction=0) / explained + TINY_VARIANCE
    match = sites.against(center, variance.diag_embed())
    return means, posterior_variances, noises, match.log_likelihood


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
    weights = _weights(layout, structure, variances)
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
    remaining = left.square().mean(0).view_as(center) + population.posterior_variances
    # Each effect of an input is a direction too, so that it gets an estimate with an error.
    is_effect = torch.zeros_like(center, dtype=torch.bool)
    layout.split(is_effect).effects.fill_(is_effect[:, : layout.sizes[2]].numel() <= most)
    of_effects = (variances + population.noises).sqrt().flatten().diag()[is_effect.flatten()]
    loadings = torch.cat([loadings, of_effects]).T.unflatten(0, center.shape)
    spreads = (remaining * ~is_effect + TINY_VARIANCE).sqrt()
    return Directions(layout, center, loadings, spreads, *population[1:3])


def _weights(layout: Layout, structure: Structure, variances: Tensor) -> Tensor:
    """Return how much each random effect counts in the principal components: (channel, own)."""
    weights = torch.ones_like(variances)
    own, spreads = layout.split(weights), layout.split(variances)
    own.shape.copy_(weights.new_tensor(SHAPE_WEIGHTS))
    own.effects.zero_()
    own.season.mul_(structure not in ("dynamics", "memory"))
    if of_shapes := spreads.curve[:, 1:].sum() + (own.season * spreads.season).sum():
        # Or levels far apart would crowd out all shapes.
        weights[:, 0] = (of_shapes / variances[:, 0].sum()).sqrt().clamp(max=1)
    if structure in ("memory", "season"):
        own.curve.zero_()
        own.log_scale.zero_()
    is_regression = torch.arange(layout.size) < layout.n_columns
    if structure in ("curve", "season"):
        return weights * is_regression
    for block in (is_regression, ~is_regression) if structure == "both" else ():
        weights[:, block] /= (variances * weights.square())[:, block].sum().sqrt()
    return weights


def _moments(means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    return means.mean(0), means.var(0, correction=0) + variances.mean(0) + TINY_VARIANCE
