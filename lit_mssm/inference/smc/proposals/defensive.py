"""A look-ahead for any states, mixed with the transition so that no mode is dropped.

With the transition f, its Gaussian `Surrogate` g, and psi about the most likely path,

    m[parent] q(x | parent) = (1 - share) g(x | parent) psi(x) / Z + share f(x | parent),

where Z makes the first term's mean over the particles one. So a weight is at most 1 / share times
the bootstrap filter's, as in Hesterberg's (1995) defensive mixtures.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import as_gaussian, unvalidated
from lit_mssm.distributions.sampling import sample_particles
from lit_mssm.inference.smc.proposals.ensemble import ensemble_path
from lit_mssm.inference.smc.proposals.look_ahead import (
    draw_gaussian,
    pilot_filter,
    tilt_tables,
    tilted,
)
from lit_mssm.inference.smc.proposals.mode import settled_path
from lit_mssm.inference.smc.proposals.surrogate import Surrogate
from lit_mssm.inference.smc.proposals.twisting import Psi, Twist, build_twist
from lit_mssm.inference.smc.resampling import select
from lit_mssm.inference.smc.step import Average, Kernel
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import state_distribution


@dataclass(frozen=True)
class Defensive:
    surrogate: Surrogate
    batch: Batch  # the surrogate's
    twist: Twist
    share: float = 0.1

    default_particles: ClassVar[int] = 48

    @classmethod
    def suits(cls, family: StateSpaceModel) -> bool:
        return Surrogate.suits(family)

    @classmethod
    @torch.no_grad()
    def prepare(cls, model: StateSpaceModel, batch: Batch, n_particles: int) -> Self:
        surrogate = Surrogate(model, batch.values.device)
        is_small = model.state_dim <= 5  # particles cope with modes and outliers, not dimensions
        starts = [ensemble_path(surrogate, batch, 1 if is_small else 2)]
        if is_small:
            starts.append(surrogate.bijection.inv(pilot_filter(model, batch, 32).paths(1)[0]))
        path = settled_path(surrogate, batch, starts)
        batch = surrogate.reweighted(batch, path)
        return cls(surrogate, batch, build_twist(surrogate, batch, path, True))

    @property
    def reference(self) -> Tensor:
        return self.surrogate.bijection(self.twist.path)

    def take(self, rows: Tensor) -> Self:
        own = self.surrogate.take(rows)
        return replace(
            self, surrogate=own, batch=self.batch[rows], twist=self.twist.of_series(rows)
        )

    @cached_property
    @unvalidated()
    def tables(self) -> Sequence[Tensor]:
        tilts = tilt_tables(self.surrogate, self.batch, self.twist)
        return self.batch.valid, self.batch.inputs, *tilts

    def kernel(
        self,
        model: StateSpaceModel,
        entries: Sequence[Tensor],
        step: Step,
        previous: Tensor | None,
        average: Average,
    ) -> Kernel:
        surrogate, (running, inputs, *tilts) = self.surrogate, entries
        widened = step._replace(inputs=inputs.movedim(0, -1))

        before = None if previous is None else previous.movedim(0, -1)
        gaussian = surrogate.approximation(state_distribution(model, before, step), widened)
        mean, root, log_mass = tilted(gaussian, tilts, is_first=previous is None)
        log_mass = log_mass.nan_to_num(-1e30, -1e30, -1e30)
        # Shifts log psi so that the two components' masses are as 1 - share to share.
        shift = math.log(1 / self.share - 1) - average(log_mass)
        odds = log_mass + shift

        @cache
        def distribution_after(parents: Tensor) -> Distribution:
            chosen = None if previous is None else select(previous, parents).movedim(0, -1)
            return state_distribution(model, chosen, step)

        def draw(parents: Tensor) -> Tensor:
            steered = surrogate.bijection(draw_gaussian(mean, root, parents).movedim(0, -1))
            plain = sample_particles(distribution_after(parents), parents.shape, parents.device)
            is_steered = torch.rand_like(plain[0]) < select(odds, parents).sigmoid()
            return torch.where(is_steered, steered.movedim(-1, 0), plain)

        def log_ratio(states: Tensor, parents: Tensor) -> Tensor:
            dist, natural = distribution_after(parents), states.movedim(0, -1)
            free = surrogate.bijection.inv(natural)
            logs = Psi(*tilts[:3]).log_value(free.movedim(-1, 0)) + shift
            if as_gaussian(dist) is None:
                stretch = surrogate.bijection.log_abs_det_jacobian(free, natural)
                stand_in = surrogate.approximation(dist, widened).log_prob(free) - stretch
                logs = logs + torch.where(running, stand_in - dist.log_prob(natural), 0.0)
            return -torch.nn.functional.softplus(logs)

        return Kernel(draw, torch.nn.functional.softplus(odds), log_ratio)
