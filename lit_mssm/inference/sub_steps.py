"""Inference for a noisy `Diffusion`: each sub-step becomes a row on which nothing is observed."""

import copy
from dataclasses import dataclass, replace
from typing import Self, cast

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.likelihood import Likelihood
from lit_mssm.inference.protocol import Audit, FilterRun, NoisyBackend, Scores
from lit_mssm.inference.random_effects.posterior import HierarchicalRun, Prior
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.diffusion import Diffusion
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.sub_steps import SubSteps, count_pieces


def subdivided(batch: Batch, typical_gap: float, substeps: float) -> tuple[Batch, Tensor]:
    """With each gap cut into equal pieces; and where the rows have gone, (series, time)."""
    counts = count_pieces(batch.dt, typical_gap, substeps)
    counts[:, 0] = 1
    places = (counts * batch.valid).cumsum(1) - 1
    lengths = places[:, -1] + 1
    new = torch.arange(int(lengths.max()), device=places.device).minimum(places[:, -1:])
    rows = torch.searchsorted(places, new)
    n_left, gaps = places.gather(1, rows) - new, (batch.dt / counts).gather(1, rows)
    values, mask, inputs = (
        part.take_along_dim(rows[..., None], 1) for part in (batch.values, batch.mask, batch.inputs)
    )
    times = batch.time.gather(1, rows) - n_left * gaps
    finer = replace(batch, values=values, lengths=lengths, inputs=inputs, times=times, gaps=gaps)
    return replace(finer, mask=mask & ((n_left == 0) & finer.valid)[..., None]), places


@dataclass(frozen=True)
class SubStepRun:
    """It meets `protocol.FilterRun`, at the series' own rows and in the family's coordinates."""

    inner: FilterRun
    steps: SubSteps
    places: Tensor

    @property
    def log_likelihood(self) -> Tensor:
        return self.inner.log_likelihood

    def last_states(self, n_draws: int) -> Tensor:
        return self.steps.natural_states(self.inner.last_states(n_draws))

    def paths(self, n_draws: int, n_candidates: int = 0) -> Tensor:
        paths = self.inner.paths(n_draws, n_candidates)
        return self.steps.natural_states(paths.take_along_dim(self.places[None, ..., None], 2))


@dataclass(frozen=True)
class SubStepBackend:
    """It meets `protocol.NoisyBackend`, around an `inner` one for the family's `SubSteps`."""

    inner: NoisyBackend

    @property
    def n_particles(self) -> int:
        return self.inner.n_particles

    @property
    def proposal(self) -> str | None:
        return self.inner.proposal

    @property
    def effort(self) -> float:
        return self.inner.effort

    def finer(self, factor: float) -> Self:
        return type(self)(self.inner.finer(factor))

    def tuned(
        self, mixture: Mixture, batch: Batch, own: Tensor, seed: int, same_count: bool
    ) -> Self:
        return type(self)(self.inner.tuned(*_in_sub_steps(mixture, batch), own, seed, same_count))

    def audit(self, mixture: Mixture, batch: Batch, own: Tensor, seed: int) -> Audit:
        audit = self.inner.audit(*_in_sub_steps(mixture, batch), own, seed)
        return audit._replace(auditor=type(self)(audit.auditor))

    def run(self, model: StateSpaceModel, batch: Batch, history: bool = True) -> FilterRun:
        assert isinstance(model, Diffusion)
        steps, (finer, places) = (
            SubSteps(model),
            subdivided(batch, model.data.typical_gap, model.fineness),
        )
        run = self.inner.run(steps, finer, history)
        if isinstance(run, HierarchicalRun):
            return replace(
                run, inner=type(self)(cast(NoisyBackend, run.inner)), prior=Prior.of(model, batch)
            )
        return SubStepRun(run, steps, places)

    def joint(self, mixture: Mixture, data: Batch, candidates: Tensor, seed: int) -> Tensor:
        return self.inner.joint(*_in_sub_steps(mixture, data), candidates, seed)

    def likelihood(
        self, mixture: Mixture, data: Batch, bounds: Tensor | None, seed: int, precise: bool = True
    ) -> Likelihood:
        return self.inner.likelihood(*_in_sub_steps(mixture, data), bounds, seed, precise)

    def scores(
        self,
        mixture: Mixture,
        data: Batch,
        candidates: Tensor,
        weights: Tensor,
        precise: bool,
        seed: int,
    ) -> Scores:
        return self.inner.scores(*_in_sub_steps(mixture, data), candidates, weights, precise, seed)


def _in_sub_steps(mixture: Mixture, data: Batch) -> tuple[Mixture, Batch]:
    """The copy shares the mixture's parameters."""
    stepped, substeps = copy.copy(mixture), mixture.unflatten(mixture.held)["substeps"]
    stepped.family = SubSteps(mixture.family)
    return stepped, subdivided(data, mixture.family.data.typical_gap, float(substeps.max()))[0]
