"""Scores and information with the random effects integrated out, from a site for each pair.

For own coordinates c ~ N(centre, S), S = L L', and a site with curvature H:

    d log p(Y) = r' d row + u' d centre + tr((u u' - W) dS) / 2,      W = H (I + S H)^-1

u is the site's slope at the posterior mean, and r the gradient by the row there at fixed c.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.inference.random_effects.noisy_sites import NoisySite, Reading
from lit_mssm.inference.random_effects.posterior import Moments
from lit_mssm.inference.random_effects.readings import Pairs
from lit_mssm.models.mixture import Mixture


class RootEntries(NamedTuple):
    """The entries of a row that are entries of L, which is linear in them."""

    entries: Tensor
    rows: Tensor  # of L
    columns: Tensor
    rates: Tensor  # d L / d entry

    @classmethod
    @torch.enable_grad()
    def of(cls, mixture: Mixture) -> "RootEntries":
        variation, row = mixture.family.variation, mixture.rows()[0].detach()
        assert variation is not None
        open_row = mixture.held[0].masked_fill((mixture.slots >= 0).any(0), torch.nan)
        root = variation.root(mixture.constrain(row.requires_grad_(), open_row))
        # Each entry feeds one place, so weighing the places by their numbers tells which.
        numbers = torch.arange(root.numel()).view_as(root).to(root)
        rates, weighted = (
            torch.autograd.grad(total, row, retain_graph=True)[0].double().cpu()
            for total in (root.sum() + 0 * row.sum(), (root * numbers).sum() + 0 * row.sum())
        )
        entries = rates.nonzero()[:, 0]
        places, size = (weighted / rates)[entries].round().long(), max(len(root), 1)
        return cls(entries, places // size, places % size, rates[entries])


class Marginal(NamedTuple):
    halves: Tensor  # (pair, 2, entry)
    complete: Tensor  # (pair, entry, entry): the information if the states were observed
    about_centre: Tensor  # (pair, entry, entry): the information about the typical values
    excess: Tensor  # (pair, own): the diagonal of u u' - W
    weight: Tensor  # (pair, own): that of W
    expected: Tensor  # (pair, entry of L): the information about each


def marginal_scores(
    pairs: Pairs,
    prior: Moments,
    sites: NoisySite,
    reading: Reading,
    spreads: RootEntries,
    weights: Tensor,
) -> Marginal:
    """`sites` have been updated by the `reading`. `weights` are the pairs'."""
    n_entries, root, by_centre = sites.row.shape[1], prior.root, _centre_jacobian(pairs)
    gradients = reading.halves.mean(1)
    by_row, slopes = gradients[..., :n_entries], gradients[..., n_entries:]
    modes = torch.stack([sites._replace(slope=half).mode(prior) for half in slopes.unbind(1)], 1)
    gaps = modes - sites.point[:, None]
    u = slopes - gaps @ sites.curvature
    halves = by_row + gaps @ sites.coupling.mT + u @ by_centre

    # The product of the two halves has no noise in its mean; each half adds its own linear part.
    first, second = u[:, :1], u[:, 1:]
    product = (first.mT @ second)[:, None] + 2 * u.mean(1)[:, None, :, None] * (
        u - u.mean(1, keepdim=True)
    ).unsqueeze(2)
    weight = _integrated(sites.curvature, root, sites.curvature, sites.curvature)
    excess = (product + product.mT) / 2 - weight[:, None]
    by_root = (excess @ root[:, None])[..., spreads.rows, spreads.columns]
    halves[..., spreads.entries] += by_root * spreads.rates
    return Marginal(
        halves.nan_to_num(0.0, 0.0, 0.0),
        _complete(
            _pooled(reading.complete, pairs.clusters, weights), by_centre, root, spreads
        ).nan_to_num(0.0, 0.0, 0.0),
        (by_centre.mT @ weight @ by_centre).nan_to_num(0.0, 0.0, 0.0),
        excess.mean(1).diagonal(dim1=1, dim2=2).nan_to_num(0.0, 0.0, 0.0),
        weight.diagonal(dim1=1, dim2=2).nan_to_num(0.0, 0.0, 0.0),
        _about_root(weight, root, spreads).diagonal(dim1=1, dim2=2).nan_to_num(0.0, 0.0, 0.0),
    )


def spread_curvature(
    mixture: Mixture,
    clusters: Tensor,
    weights: Tensor,
    prior: Moments,
    found: Marginal,
    spreads: RootEntries,
    significant: float = 2.0,
    max_step: float = 0.7,
) -> tuple[Tensor, Tensor]:
    """`Scores.floor` and `Scores.saddle_step`, from pairs with these `weights`.

    Away from zero the floor is the expected information.

    Near zero the log-likelihood of a spread s is G s^2 / 2 - V s^4 / 8, for G the sum of u^2 - W
    and V = 2 sum of W^2 its variance. A curvature of sqrt(V) gives the interval that this does.
    If G is `significant` and scoring on s^2 would more than double it, that step is taken.
    """
    slots = mixture.slots.cpu()[clusters][:, spreads.entries]
    roots = prior.root[:, spreads.rows, spreads.columns]

    def total(values: Tensor) -> Tensor:
        weighted = (weights[:, None] * values)[slots >= 0]
        return values.new_zeros(len(mixture.vector())).index_add(0, slots[slots >= 0], weighted)

    count = total(torch.ones_like(roots)).clamp(min=1e-300)
    root, rate = total(roots) / count, total(spreads.rates.expand_as(roots)) / count
    excess = total(found.excess[:, spreads.rows])
    variance = 2 * total(found.weight[:, spreads.rows].square())
    floor = total(found.expected).maximum(variance.sqrt().maximum(-excess) * rate.square())
    on_diagonal = total((spreads.rows == spreads.columns).double().expand_as(roots)) > 0
    growth = 2 * excess / variance
    is_saddle = on_diagonal & (excess > significant * variance.sqrt()) & (growth > root.square())
    saddle_step = ((root.square() + growth).sqrt().copysign(root) - root) / rate
    return floor, saddle_step.where(is_saddle, 0.0).clamp(-max_step, max_step)


@torch.enable_grad()
def _centre_jacobian(pairs: Pairs) -> Tensor:
    """d centre / d row: (pair, own, entry)."""
    rows, model = pairs.typical.differentiable()
    totals = pairs.prior(model).centre.sum(0) + 0 * rows.sum()
    parts = [torch.autograd.grad(total, rows, retain_graph=True)[0] for total in totals]
    return torch.cat([rows[:, :0].detach(), *parts], 1).double().cpu()


def _pooled(information: Tensor, clusters: Tensor, weights: Tensor) -> Tensor:
    """Its cluster's mean for each pair: a Schur complement of a noisy matrix is too small."""
    members = torch.nn.functional.one_hot(clusters).double() * weights[:, None]
    members = members / members.sum(0).clamp(min=1e-300)
    return torch.tensordot(members.T, information.nan_to_num(0.0, 0.0, 0.0), 1)[clusters]


def _integrated(whole: Tensor, root: Tensor, cross: Tensor, own: Tensor) -> Tensor:
    """The Schur complement whole - cross L (I + L' own L)^-1 L' cross'."""
    inner = torch.eye(root.shape[-1]) + root.mT @ own @ root
    return whole - cross @ root @ torch.linalg.solve_ex(inner, (cross @ root).mT).result


def _complete(given_own: Tensor, by_centre: Tensor, root: Tensor, spreads: RootEntries) -> Tensor:
    n_entries = by_centre.shape[2]
    carry = torch.cat([torch.eye(n_entries).expand(len(root), -1, -1), by_centre], 1)
    own, cross = given_own[:, n_entries:, n_entries:], carry.mT @ given_own[..., n_entries:]
    complete = _integrated(carry.mT @ given_own @ carry, root, cross, own)
    block = _about_root(_integrated(own, root, own, own), root, spreads)
    complete[:, spreads.entries[:, None], spreads.entries] += block
    return complete


def _about_root(metric: Tensor, root: Tensor, spreads: RootEntries) -> Tensor:
    """The information tr(M dS M dS) / 2 about the entries of L, from M about the centre."""
    a, b = spreads.rows, spreads.columns
    mixed = (metric @ root)[:, a[:, None], b]
    block = metric[:, a[:, None], a] * (root.mT @ metric @ root)[:, b[:, None], b]
    return (block + mixed * mixed.mT) * spreads.rates.outer(spreads.rates)
