"""What refinement climbs, and what it asks of a way to climb."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.likelihood import IMPOSSIBLE, NEGLIGIBLE, log_ratios
from lit_mssm.inference.subsample import trial_series
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.pulls import pull
from lit_mssm.optimize.state import Info, State
from lit_mssm.runtime.randomness import derive_seed
from lit_mssm.settings import RefineSettings


@dataclass(frozen=True)
class Objective:
    """The log-likelihood of `data`: the sum over series of log sum over clusters of p(Y, z).

    `mixture` is a workspace: `at` moves it to a state, and nothing relies on where it was left.
    """

    mixture: Mixture
    data: Batch
    settings: RefineSettings
    seed: int

    def at(self, state: State) -> Any:
        """Move the mixture to `state`, and return the backend of its fidelity."""
        mixture, (n_particles, proposal, substeps, _) = self.mixture, state.fidelity
        mixture.set_vector(state.vector.to(mixture.logits))
        if substeps:  # they are among the fixed values, which a saved run holds
            held = mixture.unflatten(mixture.held)["substeps"]
            held.mul_(substeps / float(held.max()))
        return choose_backend(mixture.family, n_particles, proposal, state.sites)

    def seed_for(self, state: State, purpose: str) -> int:
        return derive_seed(self.seed, purpose, state.n_steps)

    def trial(self, state: State, count: int, n_steps: int = 10**9) -> tuple[Batch, Tensor, int]:
        """Return the first `n_steps` of `count` random series, their clusters' mask and a seed."""
        seed, data = self.seed_for(state, "trial"), self.data.first_steps(n_steps)
        return *trial_series(self.mixture, data, state.clusters, count, seed), seed

    def measured(self, state: State, rows: Tensor | slice = slice(None)) -> State:
        """Return the state with the likelihood of `rows` computed under every cluster."""
        ratios, likelihoods = state.log_ratios.clone(), state.log_likelihoods.clone()
        everyone = torch.ones_like(ratios[rows], dtype=torch.bool)
        joint = self.at(state).joint(self.mixture, self.data[rows], everyone, self.seed)
        ratios[rows], likelihoods[rows] = (
            log_ratios(joint.clamp(min=IMPOSSIBLE)),
            joint.logsumexp(1),
        )
        return state.but(log_ratios=ratios, log_likelihoods=likelihoods)

    def gain(self, state: State, other: State, max_series: float = 300) -> float:
        """Return by how many nats `state` beats `other`, judged at its fidelity on some series."""
        rows = torch.arange(len(self.data))[:: max(1, math.ceil(len(self.data) / max_series))]
        near = state.log_ratios.minimum(other.log_ratios)[rows] < NEGLIGIBLE
        now, then = (
            self.at(each).joint(self.mixture, self.data[rows], near, self.seed_for(state, "gain"))
            for each in (state, state.moved(other.vector))
        )
        gains = now.logsumexp(1).clamp(min=IMPOSSIBLE) - then.logsumexp(1).clamp(min=IMPOSSIBLE)
        return float(gains.mean()) * len(self.data) + self.pull_gain(state.vector, other.vector)

    def pull_gain(self, vector: Tensor, other: Tensor) -> float:
        """Return how much higher the priors, or a tether, are at `vector` than at `other`."""
        return pull(self.mixture, vector)[0] - pull(self.mixture, other)[0]


class StepRule(Protocol):
    """A way to climb. Each method returns a new state, and leaves the one that it was given."""

    def start(self, mixture: Mixture, data: Batch, seed: int) -> Tensor | None:
        """Set starting values, and return each series' first cluster if it has one."""

    def begin(self, objective: Objective, state: State, start: Tensor) -> State:
        """Choose where to climb from. `start` is the vector before the variational stages."""

    def step(self, objective: Objective, state: State) -> tuple[State, Info]:
        """Take one step. Its status "converged" is a claim, for `certify` to check."""

    def certify(self, objective: Objective, state: State) -> State:
        """Compute again at a finer fidelity, and accept the state, send it on, or fail it."""
