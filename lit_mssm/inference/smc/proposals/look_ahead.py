"""A proposal for Gaussian states that looks ahead to the observations still to come.

    q(x | parent) = transition(x | parent) psi(x) / m[parent],

with a Gaussian psi from `twisting`, as in Guarniero, Johansen and Lee's (2017) twisted filter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from lit_mssm import linalg
from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import Gaussian, as_gaussian
from lit_mssm.distributions.sampling import normal_noise
from lit_mssm.inference.smc.particle_filter import ParticleRun, run_particles
from lit_mssm.inference.smc.proposals.bootstrap import Bootstrap
from lit_mssm.inference.smc.proposals.information_filter import blur
from lit_mssm.inference.smc.proposals.twisting import Psi, Twist, build_twist, has_gaussian_states
from lit_mssm.inference.smc.resampling import select
from lit_mssm.inference.smc.step import Average, Kernel
from lit_mssm.kernels.scans import stepwise
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import of_series, state_distribution, steps_of


@dataclass(frozen=True)
class LookAhead:
    model: StateSpaceModel
    batch: Batch
    twist: Twist

    default_particles: ClassVar[int] = 32

    @classmethod
    def suits(cls, family: StateSpaceModel) -> bool:
        """Without a rough path its pilot may lose a series, and nothing bounds the loss."""
        return family.has_guesses and has_gaussian_states(family)

    @classmethod
    @torch.no_grad()
    def prepare(cls, model: StateSpaceModel, batch: Batch, n_particles: int) -> Self:
        """Linearise about the path that a small pilot filter finds."""
        # Where precision is wanted, a smoother path is worth more than particles.
        n_candidates = 2 if n_particles > cls.default_particles else 0
        pilot = pilot_filter(model, batch, pilot_particles(n_particles))
        reference = pilot.paths(8, n_candidates).mean(0)
        return cls(model, batch, build_twist(model, batch, reference, True))

    @property
    def reference(self) -> Tensor:
        return self.twist.path

    def take(self, rows: Tensor) -> Self:
        return type(self)(of_series(self.model, rows), self.batch[rows], self.twist.of_series(rows))

    @cached_property
    def tables(self) -> Sequence[Tensor]:
        return tilt_tables(self.model, self.batch, self.twist)

    def kernel(
        self,
        model: StateSpaceModel,
        entries: Sequence[Tensor],
        step: Step,
        previous: Tensor | None,
        average: Average,
    ) -> Kernel:
        before = None if previous is None else previous.movedim(0, -1)
        dist = as_gaussian(state_distribution(model, before, step))
        assert dist is not None
        mean, root, log_mass = tilted(dist, entries, is_first=previous is None)
        draw = partial(draw_gaussian, mean, root)
        return Kernel(draw, log_mass, lambda state, _: -Psi(*entries[:3]).log_value(state))


def draw_gaussian(mean: Tensor, root: Tensor, parents: Tensor) -> Tensor:
    """From each parent's mean and root of the covariance."""
    own = root if root.shape[-1] == 1 else select(root, parents)
    noise = normal_noise((len(mean), *parents.shape), mean)
    return linalg.add_matvec(select(mean, parents), own, noise)


def pilot_particles(n_particles: int) -> int:
    """A pilot needs only to find the path, not to weigh it."""
    return max(n_particles // 2, min(n_particles, LookAhead.default_particles))


@torch.no_grad()
def pilot_filter(model: StateSpaceModel, batch: Batch, n_particles: int) -> ParticleRun:
    """It heeds the current observation alone, and so is not tied to one mode."""
    guess = model.guess_states(batch) if has_gaussian_states(model) else None
    if guess is None:
        return run_particles(model, batch, 2 * n_particles, Bootstrap())
    proposal = LookAhead(model, batch, build_twist(model, batch, guess, False))
    return run_particles(model, batch, n_particles, proposal)


class _Prepared(NamedTuple):
    """`Psi.tilt` for a known noise. One affine map of the mean does nearly all of it."""

    center: Tensor
    offset: Tensor  # the new mean's rows, then those of a factor of the log mass
    matrix: Tensor
    root: Tensor
    log_mass: Tensor  # of a distribution about `center`

    def tilt(self, dist: Gaussian) -> tuple[Tensor, Tensor, Tensor]:
        gap = linalg.leading(dist.loc, 1, 2) - self.center
        mean, factor = linalg.add_matvec(self.offset, self.matrix, gap).chunk(2)
        return mean, self.root, linalg.dot(factor, gap) + self.log_mass


def tilted(dist: Gaussian, entries: Sequence[Tensor], is_first: bool) -> tuple[Tensor, ...]:
    """`Psi.tilt`, from one step of the `tilt_tables`."""
    if is_first or not entries[3:]:
        return Psi(*entries[:3]).tilt(dist)
    return _Prepared(entries[0], *entries[3:]).tilt(dist)


def tilt_tables(model: StateSpaceModel, batch: Batch, twist: Twist) -> Sequence[Tensor]:
    """The twist; and if the noise does not depend on the state, the rest of `_Prepared`."""
    twice = torch.stack([twist.path[:, :1]] * 2)
    dist = as_gaussian(state_distribution(model, twice, steps_of(batch, slice(1))))
    assert dist is not None
    if linalg.leading(dist.scale_tril, 2, 3).shape[2] > 1:
        return twist
    return *twist, *_prepare(model, steps_of(batch), *twist)


@stepwise(path=1, slope=1, curvature=2)
def _prepare(
    model: StateSpaceModel, step: Step, path: Tensor, slope: Tensor, curvature: Tensor
) -> tuple[Tensor, ...]:
    dist = as_gaussian(state_distribution(model, path, step))
    assert dist is not None
    center, slope = linalg.leading(path, 1, 2), linalg.leading(slope, 1, 2)
    curvature, scale = linalg.leading(curvature, 2, 2), linalg.leading(dist.scale_tril, 2, 2)
    mass = blur(slope, curvature, scale)
    kept = linalg.identity_like(curvature) - linalg.matmul(mass.root, linalg.transpose(mass.gain))
    return (
        torch.cat([linalg.add_matvec(center, mass.root, mass.shift), mass.slope]).movedim(0, -1),
        linalg.trailing(torch.cat([kept, mass.curvature * -0.5])),
        linalg.trailing(mass.root),
        (mass.shift.square() / 2 - linalg.diagonal(mass.factor).log()).sum(0),
    )
