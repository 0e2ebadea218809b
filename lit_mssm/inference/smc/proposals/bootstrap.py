"""Particles move by the transition itself (Gordon, Salmond and Smith 1993)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.sampling import sample_particles
from lit_mssm.inference.smc.resampling import select
from lit_mssm.inference.smc.step import Average, Kernel
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import state_distribution


@dataclass(frozen=True)
class Bootstrap:
    default_particles: ClassVar[int] = 192
    reference: ClassVar[None] = None
    tables: ClassVar[Sequence[Tensor]] = ()

    @classmethod
    def suits(cls, family: StateSpaceModel) -> bool:
        return True

    @classmethod
    def prepare(cls, model: StateSpaceModel, batch: Batch, n_particles: int) -> Self:
        return cls()

    def take(self, rows: Tensor) -> Self:
        return self

    def kernel(
        self,
        model: StateSpaceModel,
        entries: Sequence[Tensor],
        step: Step,
        previous: Tensor | None,
        average: Average,
    ) -> Kernel:
        def draw(parents: Tensor) -> Tensor:
            before = None if previous is None else select(previous, parents).movedim(0, -1)
            dist = state_distribution(model, before, step)
            return sample_particles(dist, parents.shape, parents.device)

        return Kernel(draw)
