"""Random effects integrated out around a particle filter.

Each pair of a series and a cluster has a site, and so a Gaussian posterior q of its random effects.
The scores are those of that Gaussian. The likelihood does not rest on it: it is the mean of

    p(Y | b) N(b; 0, I) / q(b)

over draws from q, each filtered by itself, and so is unbiased (Tran et al. 2013).
"""

import math
from dataclasses import dataclass, field, replace
from itertools import count

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.likelihood import IMPOSSIBLE, NEGLIGIBLE
from lit_mssm.inference.protocol import Scores
from lit_mssm.inference.random_effects.marginal_scores import (
    RootEntries,
    marginal_scores,
    spread_curvature,
)
from lit_mssm.inference.random_effects.memory import SiteMemory, content_keys, distinct
from lit_mssm.inference.random_effects.noisy_sites import (
    NoisySite,
    Reading,
    mirrored,
    quadratic,
    search_sites,
)
from lit_mssm.inference.random_effects.posterior import Gaussian, HierarchicalRun, Moments, Prior
from lit_mssm.inference.random_effects.readings import Pairs
from lit_mssm.inference.smc.backend import PROPOSALS, ParticleBackend
from lit_mssm.inference.smc.scores import PairScores, by_series, joint_of
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.parallel import across_ranks
from lit_mssm.runtime.randomness import derive_seed, seeded


@dataclass(frozen=True)
class HierarchicalParticles(ParticleBackend):
    """It meets `protocol.Backend`.

    Attributes:
        memory: Of the sites.
        inflation: Of q's spread in the likelihood, so that its tails cover the posterior's.
        max_misprediction: In nats for each random effect: a site whose mode has moved further is
            sought anew.
        max_drift: So is one whose cluster has moved further, in unconstrained units.
        max_carry: And one whose mode the cluster's move has carried over more nats. The error of
            that prediction is alike in all series, and would swamp the score along a ridge.
    """

    memory: SiteMemory = field(default_factory=SiteMemory, compare=False)
    inflation: float = field(default=1.1, compare=False)
    max_misprediction: float = 6.0
    max_drift: float = 1.0
    max_carry: float = 2.0

    @property
    def inner(self) -> ParticleBackend:
        return ParticleBackend(self.n_particles, self.proposal)

    def auditors(self, family: StateSpaceModel) -> list[ParticleBackend]:
        """Their draws spread wider, to find what a Gaussian q misses."""
        return [replace(backend, inflation=1.3) for backend in super().auditors(family)]  # type: ignore[call-arg]

    @torch.no_grad()
    def run(self, model: StateSpaceModel, batch: Batch, history: bool = True) -> HierarchicalRun:
        prior, seed = Prior.of(model, batch), int(torch.randint(2**31, ()))
        pairs = Pairs.of_prior(prior)
        moments, keys = pairs.moments(), pairs.series
        with across_ranks(False):  # the caller has shared out the work
            sites = replace(self, memory=SiteMemory())._sites(pairs, moments, keys, 1, seed)
            log_likelihood = self._sampled(pairs, moments, sites, seed).to(prior.root)
        posterior = Gaussian(*(part.to(prior.root) for part in sites.site.posterior(moments)))
        return HierarchicalRun(self.inner, prior, log_likelihood, posterior, 16, max_together=1)

    @torch.no_grad()
    def posterior(self, mixture: Mixture, data: Batch, clusters: Tensor) -> Gaussian:
        """Return each series' posterior under one cluster, filtering those not yet known."""
        pairs = Pairs.of(mixture, data, torch.arange(len(data)), clusters)
        prior, seed = pairs.moments(), int(torch.randint(2**31, ()))
        with across_ranks(False):
            sites = self._sites(pairs, prior, content_keys(data) + clusters, 1, seed)
        return sites.site.posterior(prior)

    @torch.no_grad()
    def joint(self, mixture: Mixture, data: Batch, candidates: Tensor, seed: int) -> Tensor:
        joint = torch.full(candidates.shape, -math.inf, dtype=torch.float64)
        *_, series, clusters = candidates.nonzero(as_tuple=True)
        if not len(series):
            return joint
        pairs = Pairs.of(mixture, data, series, clusters)
        prior, keys = pairs.moments(), content_keys(data)[series] + clusters
        sites = self._sites(pairs, prior, keys, mixture.n_clusters, seed)
        joint = joint.masked_scatter(candidates, self._sampled(pairs, prior, sites, seed))
        return joint + mixture.log_weights_of(data)

    @torch.no_grad()
    def scores(
        self,
        mixture: Mixture,
        data: Batch,
        candidates: Tensor,
        weights: Tensor,
        precise: bool,
        seed: int,
    ) -> Scores:
        """Pairs that matter and whose site proves stale are sought anew and scored again."""
        series, clusters = candidates.nonzero(as_tuple=True)
        pairs, everyone = Pairs.of(mixture, data, series, clusters), torch.arange(len(series))
        prior, keys = pairs.moments(), content_keys(data)[series] + clusters
        limit = self.max_misprediction * prior.centre.shape[1]

        def measure(chosen: Tensor, limit: float) -> tuple[NoisySite, Reading]:
            some, own, own_seed = (
                pairs.take(chosen),
                prior.take(chosen),
                derive_seed(seed, str(limit)),
            )
            sites = self._sites(some, own, keys[chosen], mixture.n_clusters, own_seed, limit)
            sites, reading = self._read(some, own, sites, precise, own_seed)
            self.memory.keep(keys[chosen], sites.packed())
            return sites, reading

        sites, reading = measure(everyone, math.inf)
        misprediction, values = sites.misprediction(prior), sites.log_marginal(prior)
        best = joint_of(mixture, data, candidates, sites.trusted_marginal(prior, limit)).amax(1)[
            series
        ]
        if len(stale := ((misprediction > limit) & (values > best - NEGLIGIBLE)).nonzero()[:, 0]):
            new, again = measure(stale, 0.0)
            sites = sites.put(stale, new)
            reading = Reading(*map(lambda a, b: a.index_copy(0, stale, b), reading, again))
        values = sites.trusted_marginal(prior, limit)
        values = values.masked_fill(~(values > IMPOSSIBLE / 2), -math.inf)

        spreads = RootEntries.of(mixture)
        memberships = joint_of(mixture, data, candidates, values).softmax(1).nan_to_num(0.0)
        shares = memberships[candidates] * weights[series]
        found = marginal_scores(pairs, prior, sites, reading, spreads, shares)
        for part in (found.halves, found.excess):  # a lost filter's would swamp all the others
            part[sites.misprediction(prior) > 4 * limit] = 0.0
        of_pairs = PairScores(everyone, found.halves, found.complete, reading.filter_variances)
        joint, halves, complete, filter_variances = by_series(
            mixture, data, candidates, weights, values, of_pairs
        )
        floor, saddle_step = spread_curvature(mixture, clusters, shares, prior, found, spreads)
        complete = complete[0] + (floor - complete[0].diagonal()).clamp(min=0.0).diag()
        of_centres = of_pairs._replace(complete=found.about_centre)
        typical = by_series(mixture, data, candidates, weights, values, of_centres)[2][0]
        typical[-mixture.n_logits :] = 0.0
        variance = self._variance(filter_variances)
        return Scores(
            joint, halves.transpose(0, 1), complete, variance, floor, saddle_step, typical
        )

    def _sites(
        self,
        pairs: Pairs,
        prior: Moments,
        keys: Tensor,
        n_clusters: int,
        seed: int,
        max_misprediction: float | None = None,
    ) -> NoisySite:
        """From memory; sought where there is none, or where it no longer holds."""
        shape = pairs.rows.shape[1], prior.centre.shape[1]
        sites = NoisySite.unpacked(self.memory.recall(keys, NoisySite.width(*shape)), *shape)
        if not shape[1]:  # covariates shift the parameters, but nothing varies
            return sites._replace(row=pairs.rows)
        drifted = ((sites.row - pairs.rows).abs() > self.max_drift).any(1)
        before, sites = sites.mode(prior), sites.carried_to(pairs.rows, pairs.clusters)
        carried = quadratic(sites.precision(prior), sites.mode(prior) - before) / 2
        sites.slope[drifted] = 0.0
        max_misprediction = (
            self.max_misprediction * shape[1] if max_misprediction is None else max_misprediction
        )
        holds = (
            ~drifted
            & (carried <= self.max_carry)
            & (sites.misprediction(prior) <= max_misprediction)
        )
        if not len(needed := (~holds).nonzero()[:, 0]):
            return sites
        new_keys, first, inverse = distinct(keys[needed])
        chosen, streams = needed[first], count()
        sought, own_series = pairs.take(chosen), (keys - pairs.clusters)[chosen]
        known = self._best_known(own_series, n_clusters, new_keys, shape)
        owners = own_series.unique(return_inverse=True)[1]

        def read(some: Tensor, points: Tensor) -> Reading:
            stream = derive_seed(seed, "search", next(streams))
            return sought.take(some).read(self.inner, points, False, stream)

        def best_rival(values: Tensor) -> Tensor:
            return known.maximum(
                known.scatter_reduce(0, owners, values, "amax", include_self=False)[owners]
            )

        found = search_sites(read, prior.take(chosen), sites.take(chosen), best_rival)
        self.memory.keep(new_keys, found.packed())
        return sites.put(needed, found.take(inverse))

    def _best_known(
        self, series: Tensor, n_clusters: int, sought: Tensor, shape: tuple[int, int]
    ) -> Tensor:
        """Roughly, the best log-likelihood that memory holds for each in a cluster not `sought`."""
        keys = series[:, None] + torch.arange(n_clusters)
        values = self.memory.recall(keys.flatten(), NoisySite.width(*shape))[:, -1].view_as(keys)
        values = values.masked_fill(values.isnan() | torch.isin(keys, sought), IMPOSSIBLE)
        return values.amax(1) - NEGLIGIBLE  # for the prior, which these values leave out

    def _read(
        self, pairs: Pairs, prior: Moments, sites: NoisySite, precise: bool, seed: int
    ) -> tuple[NoisySite, Reading]:
        """At one mirrored pair of the posterior's corners, which has its mean and variances."""
        size, posterior = prior.centre.shape[1], sites.site.posterior(prior)
        with seeded(seed, "corners"):
            signs = torch.randint(2, (len(sites.point), 1, size)) * 2.0 - 1
        steps, point = signs.double() @ (prior.root @ posterior.root).mT, sites.aim(prior)
        reading = pairs.read(self.inner, mirrored(point, steps)[:, : 1 + bool(size)], precise, seed)
        if not size:
            return sites._replace(value=reading.values[:, 0], seen=reading.values[:, 0]), reading
        return sites.updated(point, steps, reading, sites.precision(prior), 2.0 * size), reading

    def _sampled(self, pairs: Pairs, prior: Moments, sites: NoisySite, seed: int) -> Tensor:
        """The effort is shared between the draws and their particles."""
        size, posterior = prior.centre.shape[1], sites.site.posterior(prior)
        if not size:
            return pairs.log_likelihoods(self.inner, prior.centre[:, None], seed)[:, 0]
        n_mirrored = round(max(2, self.effort**0.5, size / 2))
        usual = PROPOSALS[self.proposal].default_particles
        inner = self.inner.with_particles(
            max(self.n_particles // 2, min(self.n_particles, 2 * usual))
        )
        with seeded(seed, "draws"):
            half = torch.randn(len(sites.point), n_mirrored, size).double()
        draws, proposal = (
            torch.cat([half, -half], 1),
            posterior._replace(root=self.inflation * posterior.root),
        )
        points = prior.centre[:, None] + proposal.at(draws) @ prior.root.mT
        logs = pairs.log_likelihoods(inner, points, seed) + proposal.log_ratios(draws)
        return logs.nan_to_num(-math.inf, -math.inf, -math.inf).logsumexp(1) - math.log(
            2 * n_mirrored
        )
