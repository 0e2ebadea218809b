"""Inference for any family, by a particle filter."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.chunks import chunks_to_filter
from lit_mssm.inference.likelihood import Likelihood
from lit_mssm.inference.protocol import Scores
from lit_mssm.inference.smc.particle_filter import (
    MAX_PARTICLES,
    ParticleRun,
    Proposal,
    run_particles,
)
from lit_mssm.inference.smc.proposals.bootstrap import Bootstrap
from lit_mssm.inference.smc.proposals.look_ahead import LookAhead, pilot_particles
from lit_mssm.inference.smc.scores import score_batch
from lit_mssm.inference.smc.scoring import repeated_likelihood
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.parallel import map_chunks

PROPOSALS: dict[str, type[Proposal]] = {"look_ahead": LookAhead, "bootstrap": Bootstrap}


@dataclass(frozen=True)
class ParticleBackend:
    """It meets `protocol.Backend`."""

    n_particles: int
    proposal: str

    @classmethod
    def of(cls, family: StateSpaceModel, n_particles: int | None, proposal: str | None) -> Self:
        name = proposal or next(name for name, kind in PROPOSALS.items() if kind.suits(family))
        return cls(min(n_particles or PROPOSALS[name].default_particles, MAX_PARTICLES), name)

    def with_particles(self, n_particles: int) -> Self:
        return replace(self, n_particles=min(n_particles, MAX_PARTICLES))

    def run(self, model: StateSpaceModel, batch: Batch, history: bool = True) -> ParticleRun:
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
            return pairs, run.log_likelihood.double() + mixture.log_weights[chosen]

        ones, n_stored = torch.ones_like(series), pilot_particles(count)
        chunks = chunks_to_filter(mixture.family, data.lengths[series], ones, count, n_stored)
        pairs, values = map_chunks(work, chunks, seed, device)
        return joint.masked_scatter(candidates, values[pairs.argsort()])

    def likelihood(
        self, mixture: Mixture, data: Batch, bounds: Tensor, seed: int, precise: bool = True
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
        device, count, kind = mixture.logits.device, self.n_particles, PROPOSALS[self.proposal]

        def work(rows: Tensor) -> tuple[Tensor, ...]:
            batch, own = data[rows].trimmed().to(device), candidates[rows].to(device)
            shares = weights[rows].to(device)
            return rows, *score_batch(mixture, batch, own, shares, kind, count, precise)

        chunks = chunks_to_filter(mixture.family, data.lengths, candidates.sum(1), count, count)
        rows, joint, halves, complete, excess = map_chunks(work, chunks, seed, device)
        order = rows.argsort()
        variance = float(excess.nan_to_num(0.0, 0.0, 0.0).clamp(-10, 10).mean())
        return Scores(joint[order], halves[order].transpose(0, 1), complete.sum(0), variance)

    def penalty(self, mixture: Mixture, occupied: Tensor) -> Callable[[], Tensor]:
        return lambda: 0 * mixture.logits.sum()
