"""Inference for a random `Process`: each sub-step becomes a row on which nothing is observed."""

import copy
from dataclasses import dataclass, replace
from typing import Self, cast

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.likelihood import Likelihood
from lit_mssm.inference.protocol import Audit, FilterRun, NoisyBackend, Scores
from lit_mssm.inference.random_effects.posterior import HierarchicalRun, Prior
from lit_mssm.inference.smc.particle_filter import ParticleRun
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import steps_of
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.process import Process, Stepped


def subdivided(batch: Batch, model: Process) -> tuple[Batch, Tensor]:
    """Return the batch with each gap cut into equal pieces, and each row's new place in time."""
    real = steps_of(batch)
    whole = model.gaps(real, torch.arange(batch.n_steps, device=real.dt.device) == 0)
    counts = model.count_pieces(whole)
    pieces = whole / counts
    counts[:, 0] = 1 + counts[:, 0] * (whole[:, 0] > 0)  # the start is a row of its own
    places = (counts * batch.valid).cumsum(1) - 1
    lengths = places[:, -1] + 1
    new = torch.arange(int(lengths.max()), device=places.device).minimum(places[:, -1:])
    rows = torch.searchsorted(places, new)
    n_left, before = places.gather(1, rows) - new, (rows - 1).clamp(min=0)

    def at(rows: Tensor, part: Tensor) -> Tensor:
        return part.take_along_dim(rows[(..., *[None] * (part.ndim - 2))], 1)

    row, earlier = (Step(*(at(r, part) for part in (*real, real.dt))) for r in (rows, before))
    finer = replace(
        batch,
        values=at(rows, batch.values),
        lengths=lengths,
        sides=None if batch.sides is None else at(rows, batch.sides),
        inputs=Stepped.further_inputs(row, earlier, new == at(before, places) + 1),
        times=row.time - n_left * at(rows, pieces),
        gaps=at(rows, pieces).where(new > 0, row.dt),
    )
    is_real = (n_left == 0) & finer.valid
    return replace(finer, mask=at(rows, batch.mask) & is_real[..., None]), places


@dataclass(frozen=True)
class SubStepRun:
    """It meets `protocol.FilterRun`, at the series' own rows and in the family's coordinates."""

    inner: FilterRun
    steps: Stepped
    places: Tensor

    @property
    def log_likelihood(self) -> Tensor:
        return self.inner.log_likelihood

    def last_states(self, n_draws: int) -> Tensor:
        return self.steps.natural_states(self.inner.last_states(n_draws))

    def filtered(self, time: int, n_draws: int) -> Tensor:
        inner = cast(ParticleRun, self.inner)
        return self.steps.natural_states(inner.filtered(self.places[:, time], n_draws))

    def paths(self, n_draws: int, n_candidates: int = 0) -> Tensor:
        paths = self.inner.paths(n_draws, n_candidates)
        return self.steps.natural_states(paths.take_along_dim(self.places[None, ..., None], 2))


@dataclass(frozen=True)
class SubStepBackend:
    """It meets `protocol.NoisyBackend`, around an `inner` one for the family's sub-steps."""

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
        assert isinstance(model, Process)
        steps, (finer, places) = model.in_sub_steps(), subdivided(batch, model)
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
    stepped, model = copy.copy(mixture), mixture.family.bind(mixture.values())
    assert isinstance(model, Process) and isinstance(mixture.family, Process)
    stepped.family = mixture.family.in_sub_steps()
    return stepped, subdivided(data, model)[0]
