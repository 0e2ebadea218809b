"""Inference for any family, by a particle filter."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.chunks import chunks_to_filter
from lit_mssm.inference.likelihood import Likelihood, poor_fits
from lit_mssm.inference.protocol import Audit, FilterRun, NoisyBackend, Scores
from lit_mssm.inference.smc.particle_filter import MAX_PARTICLES, run_particles
from lit_mssm.inference.smc.proposals.bootstrap import Bootstrap
from lit_mssm.inference.smc.proposals.defensive import Defensive
from lit_mssm.inference.smc.proposals.look_ahead import LookAhead, pilot_particles
from lit_mssm.inference.smc.scores import score_batch
from lit_mssm.inference.smc.scoring import repeated_likelihood
from lit_mssm.inference.smc.step import Proposal
from lit_mssm.inference.smc.tuning import audited, best_filter
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.parallel import map_chunks
from lit_mssm.runtime.randomness import derive_seed

# In order of preference: the first two give the scores a control variate, and the first is cheaper.
PROPOSALS: dict[str, type[Proposal]] = {
    "look_ahead": LookAhead,
    "defensive": Defensive,
    "bootstrap": Bootstrap,
}


@dataclass(frozen=True)
class ParticleBackend:
    """It meets `protocol.NoisyBackend`."""

    n_particles: int
    proposal: str
    max_variance: float = 10.0  # nats per 256 steps that a sound run may lie below the chain's

    @classmethod
    def of(cls, family: StateSpaceModel, n_particles: int | None, proposal: str | None) -> Self:
        name = proposal or next(name for name, kind in PROPOSALS.items() if kind.suits(family))
        return cls(min(n_particles or PROPOSALS[name].default_particles, MAX_PARTICLES), name)

    @property
    def effort(self) -> float:
        return self.n_particles / PROPOSALS[self.proposal].default_particles

    def with_particles(self, n_particles: int) -> Self:
        return replace(self, n_particles=min(n_particles, MAX_PARTICLES))

    def finer(self, factor: float) -> Self:
        return self.with_particles(round(factor * self.n_particles))

    def alternatives(
        self, family: StateSpaceModel, effort: float | None
    ) -> list["ParticleBackend"]:
        """With each proposal that suits the family; without an `effort`, with as many particles."""
        return [
            replace(self, proposal=name).with_particles(
                round(effort * kind.default_particles) if effort else self.n_particles
            )
            for name, kind in PROPOSALS.items()
            if kind.suits(family)
        ]

    def tuned(
        self, mixture: Mixture, batch: Batch, own: Tensor, seed: int, same_count: bool
    ) -> NoisyBackend:
        alternatives = self.alternatives(mixture.family, None if same_count else self.effort)
        return best_filter(alternatives, mixture, batch, own, seed)

    def audit(self, mixture: Mixture, batch: Batch, own: Tensor, seed: int) -> Audit:
        return audited(self, self.auditors(mixture.family), mixture, batch, own, seed)

    def auditors(self, family: StateSpaceModel) -> list["ParticleBackend"]:
        """With the proposals whose weights are bounded, and four times the effort."""
        careful = self.alternatives(family, 4 * max(self.effort, 1.0))
        return [backend for backend in careful if backend.proposal != "look_ahead"]

    def run(self, model: StateSpaceModel, batch: Batch, history: bool = True) -> FilterRun:
        proposal = PROPOSALS[self.proposal].prepare(model, batch, self.n_particles)
        return run_particles(model, batch, self.n_particles, proposal, history)

    @torch.no_grad()
    def joint(self, mixture: Mixture, data: Batch, candidates: Tensor, seed: int) -> Tensor:
        """Leading axes of `candidates` give independent runs."""
        joint = torch.full(candidates.shape, -math.inf, dtype=torch.float64)
        *_, series, clusters = candidates.nonzero(as_tuple=True)
        if not len(series):
            return joint
        device, count = mixture.logits.device, self.n_particles

        def work(pairs: Tensor) -> tuple[Tensor, Tensor]:
            batch, chosen = data[series[pairs]].trimmed().to(device), clusters[pairs].to(device)
            run = self.run(mixture.models(chosen[:, None]), batch, history=False)
            prior = mixture.log_weights_of(batch).gather(1, chosen[:, None])[:, 0]
            return pairs, run.log_likelihood.double() + prior

        ones, n_stored = torch.ones_like(series), pilot_particles(count)
        chunks = chunks_to_filter(
            mixture.family, mixture.logits.device, data.lengths[series], ones, count, n_stored
        )
        pairs, values = map_chunks(work, chunks, seed, device)
        return joint.masked_scatter(candidates, values[pairs.argsort()])

    def likelihood(
        self, mixture: Mixture, data: Batch, bounds: Tensor | None, seed: int, precise: bool = True
    ) -> Likelihood:
        return repeated_likelihood(self, mixture, data, bounds, seed, precise)

    def scores(
        self,
        mixture: Mixture,
        data: Batch,
        candidates: Tensor,
        weights: Tensor,
        precise: bool,
        seed: int,
    ) -> Scores:
        """If `precise`, the few series that the filter lost are scored again with more care."""
        joint, halves, complete, filter_variances = self._scores(
            mixture, data, candidates, weights, precise, seed
        )
        lost = filter_variances.abs() > self.max_variance * (data.lengths / 256).clamp(min=1.0)
        lost = (lost | poor_fits(joint.logsumexp(1), data.lengths, joint.argmax(1))).nonzero()[:, 0]
        if precise and 0 < len(lost) <= len(data) // 8:
            careful = self.finer(4)
            again = data[lost], candidates[lost], weights[lost], False, derive_seed(seed, "again")
            joint[lost], halves[lost] = careful._scores(mixture, *again)[:2]
        return Scores(joint, halves.transpose(0, 1), complete, self._variance(filter_variances))

    def _variance(self, filter_variances: Tensor) -> float:
        return float(filter_variances.clamp(-10 * self.max_variance, 10 * self.max_variance).mean())

    def _scores(
        self,
        mixture: Mixture,
        data: Batch,
        candidates: Tensor,
        weights: Tensor,
        precise: bool,
        seed: int,
    ) -> tuple[Tensor, ...]:
        device, count, kind = mixture.logits.device, self.n_particles, PROPOSALS[self.proposal]

        def work(rows: Tensor) -> tuple[Tensor, ...]:
            batch, own = data[rows].trimmed().to(device), candidates[rows].to(device)
            shares = weights[rows].to(device)
            return rows, *score_batch(mixture, batch, own, shares, kind, count, precise)

        chunks = chunks_to_filter(
            mixture.family, mixture.logits.device, data.lengths, candidates.sum(1), count, count
        )
        rows, joint, halves, complete, filter_variances = map_chunks(work, chunks, seed, device)
        order = rows.argsort()
        return joint[order], halves[order], complete.sum(0), filter_variances[order]
