"""Scores and the information of a differentiable likelihood, by `Mixture.vector()`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from lit_mssm.data.batch import Batch
from lit_mssm.inference.protocol import Review
from lit_mssm.inference.subsample import draw_subsample
from lit_mssm.inference.uncertainty import with_prior
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.pulls import pull_curvature
from lit_mssm.runtime.parallel import map_chunks
from lit_mssm.runtime.randomness import seeded


class Differentiable(Protocol):
    def pair_likelihoods(
        self, model: StateSpaceModel, batch: Batch, clusters: Tensor
    ) -> Tensor: ...

    @property
    def effort(self) -> float: ...

    def finer(self, factor: float) -> Self: ...

    def step_width(self, family: StateSpaceModel) -> int: ...

    def widths(self, mixture: Mixture, data: Batch, candidates: Tensor) -> Tensor: ...

    def chunks(self, data: Batch, widths: Tensor) -> list[Tensor]: ...


@dataclass(frozen=True)
class Pairs:
    """The pairs of a series and a cluster that carry weight."""

    backend: Differentiable
    mixture: Mixture
    data: Batch
    series: Tensor
    clusters: Tensor
    shares: Tensor  # p(z | Y)
    expansion: float = 1.0  # how many series each of `data` stands for

    @classmethod
    def of(
        cls, backend: Differentiable, mixture: Mixture, data: Batch, memberships: Tensor
    ) -> Self:
        memberships = memberships.where(memberships > 1e-3 / mixture.n_clusters, 0.0)
        series, clusters = memberships.nonzero(as_tuple=True)
        shares = (memberships / memberships.sum(1, keepdim=True))[series, clusters]
        return cls(backend, mixture, data, series, clusters, shares)

    @classmethod
    def some(
        cls,
        backend: Differentiable,
        mixture: Mixture,
        data: Batch,
        memberships: Tensor,
        seed: int,
        max_series: int = 10_000,
    ) -> Self:
        with seeded(seed, "pairs"):
            rows = torch.randperm(len(data))[:max_series]
        pairs = cls.of(backend, mixture, data[rows], memberships[rows])
        return replace(pairs, expansion=len(data) / max(len(rows), 1))

    def row_scores(self, offsets: Tensor | None = None) -> Tensor:
        """By each pair's row, (pair, entry); after adding `offsets` to the mixture's rows."""
        mixture, device, data = self.mixture, self.mixture.logits.device, self.data[self.series]
        all_rows = mixture.rows().detach()
        all_rows = all_rows if offsets is None else all_rows + offsets.to(all_rows)

        @torch.enable_grad()
        def work(pairs: Tensor) -> tuple[Tensor, Tensor]:
            chosen = self.clusters[pairs].to(device)
            rows = all_rows[chosen, None].requires_grad_()
            model = mixture.family.bind(mixture.constrain(rows, mixture.held[chosen, None]))
            total = self.backend.pair_likelihoods(model, data[pairs].trimmed().to(device), chosen)
            return pairs, torch.autograd.grad(total.sum(), rows)[0][:, 0].double()

        widths = torch.full_like(self.series, self.backend.step_width(mixture.family))
        pairs, scores = map_chunks(work, self.backend.chunks(data, widths), 0, device)
        return scores[pairs.argsort()].nan_to_num(0.0, 0.0, 0.0)

    @cached_property
    def by_row(self) -> Tensor:
        return self.row_scores()

    @cached_property
    def scores(self) -> Tensor:
        """The gradient of log p(Y, z): (pair, parameter)."""
        mixture, slots = self.mixture, self.mixture.slots.cpu()[self.clusters]
        scores = self.by_row.new_zeros(len(slots), len(mixture.vector()))
        scores.scatter_add_(1, slots.clamp(min=0), self.by_row.where(slots >= 0, 0.0))
        members = one_hot(self.clusters, mixture.n_clusters).double()
        scores[:, -mixture.n_logits :] = mixture.logit_scores(self.data[self.series], members)
        return scores

    def score_deviations(self) -> Tensor:
        """Return rows whose Gram matrix is the sum over series of Var(score | Y)."""
        weights = (self.expansion * self.shares).sqrt()[:, None]
        return (self.scores - self.series_scores()[self.series]) * weights

    def series_scores(self) -> Tensor:
        """Return the gradient of each series' log p(Y): (series, parameter)."""
        totals = self.scores.new_zeros(len(self.data), self.scores.shape[1])
        return totals.index_add(0, self.series, self.shares[:, None] * self.scores)


def outer_products(
    backend: Differentiable,
    mixture: Mixture,
    data: Batch,
    weights: Tensor,
    seed: int,
    max_series: int = 200,
    max_simulated: int = 48,
) -> Tensor:
    """A rough information if the clusters were known, to steer by. `weights` are (series, cluster).

    It is the outer product of the scores (Berndt, Hall, Hall and Hausman 1974), of at most
    `max_series` of each cluster, topped up with simulated ones. With few series per parameter
    it leans towards its diagonal.
    """
    n_free = int((mixture.slots >= 0).sum(1).max())
    fewest = min(3 * n_free, max_simulated)
    sample = draw_subsample(
        mixture, data, weights.argmax(1), max(max_series, 3 * n_free), fewest, seed
    )
    # Simulated series get numbers of their own, under which nothing has been remembered.
    batch = sample.batch(data)
    index = batch.index.masked_fill(torch.arange(len(batch)) >= sample.n_real, -1)
    members = one_hot(sample.strata, mixture.n_clusters).double()
    usual = backend.finer(1 / backend.effort)  # whose nodes are enough for an outer product
    scores = Pairs.of(usual, mixture, replace(batch, index=index), members).scores
    counts, scores = members.sum(0), _clipped(scores)
    scores = scores * (weights.sum(0) / counts)[sample.strata, None].sqrt()
    scores[:, -mixture.n_logits :] = 0.0
    information = scores.T @ scores
    lean = min(1.0, n_free / float(counts[counts > 0].min())) ** 2 / 2
    information = information.lerp(information.diagonal().diag(), lean)
    logits = slice(-mixture.n_logits, None)
    information[logits, logits] = mixture.logit_information(data, weights.sum(1))
    return information


def observed_information(pairs: Pairs, step: float = 1e-5) -> Tensor:
    """Minus the Hessian of the log-likelihood, by Louis' (1982) identity over the clusters.

        I = sum over series of  E(-Hessian of log p(Y, z) | Y) - Var(score | Y)

    The Hessians are differences of scores, `step` standard errors apart. One entry moves in all
    the clusters at once, so the work does not grow with their number.
    """
    mixture, slots = pairs.mixture, pairs.mixture.slots.cpu()
    members = one_hot(pairs.clusters, mixture.n_clusters).double() * pairs.shares[:, None]
    steps = step / (members.T @ pairs.by_row.square() + 1).sqrt()
    steps = steps.clamp(min=100 * torch.finfo(mixture.family.dtype).eps ** 0.75)
    blocks = steps.new_zeros(*slots.shape, slots.shape[1])
    for entry in (slots >= 0).any(0).nonzero()[:, 0].tolist():
        offsets = steps * (torch.arange(slots.shape[1]) == entry)
        changes = members.T @ (pairs.by_row - pairs.row_scores(offsets))
        blocks[:, entry] = changes / steps[:, entry, None]
    deviations = pairs.score_deviations()
    information = -deviations.T @ deviations / pairs.expansion
    for own, block in zip(slots, (blocks + blocks.mT) / 2, strict=True):
        free = own >= 0
        information[own[free, None], own[free]] += block[free][:, free]
    logits = slice(-mixture.n_logits, None)
    information[logits, logits] += mixture.logit_information(
        pairs.data, torch.ones(len(pairs.data)).double()
    )
    return pairs.expansion * information


def expected_information(pairs: Pairs, per_parameter: int = 4) -> Tensor:
    """The outer product of the series' scores, in one pass however many the parameters are.

    Simulated series bring a cluster up to `per_parameter` series for each of its parameters,
    where the standard errors come out about 15% too wide.
    """
    mixture, data = pairs.mixture, pairs.data
    memberships = pairs.shares.new_zeros(len(data), mixture.n_clusters)
    clusters = memberships.index_put((pairs.series, pairs.clusters), pairs.shares).argmax(1)
    fewest = per_parameter * int((mixture.slots >= 0).sum(1).max())
    sample = draw_subsample(mixture, data, clusters, len(data), fewest, seed=0)
    scores = pairs.series_scores()[sample.rows[: sample.n_real]]
    if len(sample.simulated):
        members = one_hot(sample.strata[sample.n_real :], mixture.n_clusters).double()
        backend = pairs.backend.finer(1 / pairs.backend.effort)
        simulated = sample.batch(data)[sample.n_real :]
        # In blocks, since each pair has a copy of its cluster's whole row.
        blocks = torch.arange(len(simulated)).split(max(10**6 // mixture.slots.shape[1], 1))
        parts = [Pairs.of(backend, mixture, simulated[b], members[b]).scores for b in blocks]
        scores = torch.cat([scores, _clipped(torch.cat(parts))])
    return pairs.expansion * scores.T * sample.information_weights @ scores


def _clipped(scores: Tensor, max_size: float = 20.0) -> Tensor:
    """To `max_size` times the median length: a wide spread can simulate an explosive series."""
    sizes = scores.norm(dim=1, keepdim=True).clamp(min=1e-300)
    return scores * (max_size * sizes.median() / sizes).clamp(max=1.0)


def review(pairs: Pairs, min_bend: float = 0.02, max_cost: float = 6e8) -> Review:
    """A direction is uphill if its curvature is below -`min_bend` of its entries' own.

    The information is the expected one where the observed would filter over `max_cost` numbers,
    which take half a minute.
    """
    mixture, data = pairs.mixture, pairs.data
    counts = pairs.series.bincount(minlength=len(data))
    one_pass = pairs.backend.widths(mixture, data, counts[:, None]) * data.lengths
    is_dear = float(one_pass.sum()) * int((mixture.slots >= 0).any(0).sum()) > max_cost
    information = with_prior((expected_information if is_dear else observed_information)(pairs))
    information = information + pull_curvature(mixture, mixture.vector(), is_convex=is_dear)
    sizes = information.diagonal().abs().sqrt().clamp(min=0.5)
    values, vectors = torch.linalg.eigh(information / sizes / sizes[:, None])
    vectors = vectors / sizes[:, None]
    # What rounding or a saddle has made negative gets the variance of the prior.
    floor = with_prior(information.new_zeros(1, 1))[0] * vectors.square().sum(0)
    covariance = vectors / values.maximum(floor) @ vectors.T
    uphill = vectors[:, 0] / (-values[0]).sqrt() if values[0] < -min_bend else None
    return Review(covariance, uphill)
