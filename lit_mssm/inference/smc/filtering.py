"""Choose how to filter a model, from its distributions alone."""

from typing import Protocol

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.exact import exact_filter, is_exact
from lit_mssm.inference.smc.particle_filter import Particles, particle_filter
from lit_mssm.inference.smc.proposals.twisting import Twist, build_twist, has_gaussian_states
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.parallel import split_by_cost

TWISTED_PARTICLES = 32
BOOTSTRAP_PARTICLES = 192
BYTES_A_CHUNK = 360e6
LONG_SERIES = 800  # steps
PARTICLES_A_CHUNK = 120_000  # more would leave the processor's cache


class Filtered(Protocol):
    """What the particle filter and the Kalman filter both give."""

    @property
    def log_likelihood(self) -> Tensor: ...

    def last_states(self, n_draws: int) -> Tensor: ...

    def paths(self, n_draws: int, n_rivals: int = 0) -> Tensor: ...


def is_twisted(mixture: Mixture, data: Batch) -> bool:
    first = torch.zeros(1, 1, dtype=torch.long, device=mixture.logits.device)
    return has_gaussian_states(mixture.models(first), data[:1].to(first.device))


def default_particles(mixture: Mixture, data: Batch) -> int:
    return TWISTED_PARTICLES if is_twisted(mixture, data) else BOOTSTRAP_PARTICLES


@torch.no_grad()
def find_twist(
    model: StateSpaceModel, batch: Batch, n_particles: int, n_rivals: int = 0
) -> Twist | None:
    """For Gaussian states, a look-ahead around the path that a small pilot filter finds."""
    if not has_gaussian_states(model, batch):
        return None
    reference = pilot_filter(model, batch, n_particles).paths(8, n_rivals).mean(0)
    return build_twist(model, batch, reference, True)


@torch.no_grad()
def pilot_filter(model: StateSpaceModel, batch: Batch, n_particles: int) -> Particles:
    """For Gaussian states. It does not look ahead, and so is not tied to one mode."""
    guess = model.guess_states(batch)
    if guess is None:
        return particle_filter(model, batch, 2 * n_particles)
    return particle_filter(model, batch, n_particles, build_twist(model, batch, guess, False))


def run_filter(
    model: StateSpaceModel, batch: Batch, n_particles: int, history: bool = True
) -> Filtered:
    """Filter each series under a model whose parameters are (series, 1, ...)."""
    if is_exact(model):
        return exact_filter(model, batch)
    # Where precision is wanted, a smoother path to linearise about is worth more than particles.
    n_rivals = 2 if n_particles > TWISTED_PARTICLES else 0
    twist = find_twist(model, batch, _pilot_particles(n_particles), n_rivals)
    return particle_filter(model, batch, n_particles, twist, history)


def _pilot_particles(n_particles: int) -> int:
    """A pilot needs only to find the path, not to weigh it."""
    return max(n_particles // 2, min(n_particles, TWISTED_PARTICLES))


def filter_chunks(
    mixture: Mixture, lengths: Tensor, n_runs: Tensor, n_particles: int, history: bool = True
) -> list[Tensor]:
    """Positions in `lengths`, in chunks whose filters fit in memory; each takes `n_runs` runs."""
    family, longest = mixture.family, float(lengths.max())
    n_stored = n_particles if history else _pilot_particles(n_particles)
    step_bytes = (n_stored + 32) * ((family.state_dim + 1) * family.dtype.itemsize + 2)
    step_bytes += 4 * family.dtype.itemsize * (family.state_dim**2 + 8 * family.data.n_channels)
    # Each chunk pays for a loop over time, so long series get more room.
    room = BYTES_A_CHUNK * min(max(longest / LONG_SERIES, 1.0), 3.0)
    budget = min(room / step_bytes, PARTICLES_A_CHUNK / n_particles * longest)
    return split_by_cost(torch.arange(len(lengths)), n_runs, lengths, budget)
