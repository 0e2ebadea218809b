"""Climb again from a fit's values: on other data, or with a quantity tethered."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.exact.total import Total
from lit_mssm.inference.likelihood import IMPOSSIBLE, NEGLIGIBLE, log_ratios
from lit_mssm.inference.uncertainty import information_from, with_prior
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.pulls import log_prior, pull_curvature
from lit_mssm.optimize.lbfgs import ascend, tolerance_for
from lit_mssm.optimize.objective import Objective, StepRule
from lit_mssm.optimize.state import Fidelity, Memory, State
from lit_mssm.runtime.randomness import derive_seed
from lit_mssm.settings import RefineSettings


class Top(NamedTuple):
    """Where a climb has ended."""

    vector: Tensor
    joint: Tensor  # (series, cluster): log p(Y, z)
    height: float  # the log-likelihood and the priors, without a tether
    error: float = 0.0  # its Monte Carlo error
    covariance: Tensor | None = None  # of the estimates
    mc_covariance: Tensor | None = None  # of the vector, about the true top

    def mc_error(self, slope: Tensor) -> float:
        """Return the Monte Carlo error of a quantity with this gradient."""
        if self.mc_covariance is None:
            return 0.0
        return float(slope @ self.mc_covariance @ slope) ** 0.5


@dataclass
class Refit:
    """It works on a copy of the mixture, and tries no moves, so that the clusters stay theirs.

    Attributes:
        mixture: At the estimates.
        rule: Whose steps climb a particle filter's likelihood.
        fidelity: The fit's.
        settings: The fit's.
        max_steps: Of one climb with a particle filter.
    """

    mixture: Mixture
    rule: StepRule
    fidelity: Fidelity
    settings: RefineSettings
    max_steps: int = 6
    sites: dict[str, Tensor] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.mixture = copy.deepcopy(self.mixture).cpu().requires_grad_(True)
        self.backend: Any = choose_backend(self.mixture.family, *self.fidelity[:2], self.sites)
        self.is_exact = isinstance(self.backend, ExactBackend)
        self.estimates = self.mixture.vector().detach().double()

    def at_estimates(self, data: Batch, seed: int) -> Top:
        """Return the fit's own top, with the covariance under the model."""
        self.mixture.set_vector(self.estimates)
        everyone = torch.ones(len(data), self.mixture.n_clusters, dtype=torch.bool)
        joint = self.backend.joint(self.mixture, data, everyone, seed)
        here = Top(self.estimates, joint, math.nan)
        if self.is_exact:
            here = here._replace(covariance=self._covariance(data, here, seed))
        return self.climbed(data, here, self.estimates, seed, with_covariance=True)

    @torch.no_grad()
    def climbed(
        self, data: Batch, near: Top, start: Tensor, seed: int, with_covariance: bool = False
    ) -> Top:
        """Climb from `start`. A top that is `near` gives the curvature and the likely clusters."""
        ratios = log_ratios(near.joint.clamp(min=IMPOSSIBLE)) / 2
        if not self.is_exact:
            return self._by_steps(data, near, ratios, start, seed)
        self.mixture.set_vector(self.estimates)  # by which any penalty is set
        possible = near.joint.amax(1) > IMPOSSIBLE
        total = Total(self.mixture, self.backend, data[possible], ratios[possible] < NEGLIGIBLE)
        known = information_from(near.covariance) if near.covariance is not None else None
        known = with_prior(start.new_zeros(len(start), len(start))) if known is None else known
        for _ in range(4):
            curvature = known + pull_curvature(self.mixture, start)
            ascent = ascend(total, start, curvature, 40, tolerance_for(self.mixture) / 10)
            start = ascent.point
            if ascent.stalled and ascent.gain < 1:  # or the curvature may be stale
                break
        self.mixture.set_vector(start)
        joint = self.backend.joint(self.mixture, data, torch.ones_like(ratios).bool(), seed)
        gap = self.mixture.tether(start)[0] if self.mixture.tether else 0.0
        top = Top(start, joint, ascent.value + gap**2 / 2, covariance=near.covariance)
        return (
            top._replace(covariance=self._covariance(data, top, seed)) if with_covariance else top
        )

    def _covariance(self, data: Batch, top: Top, seed: int) -> Tensor:
        memberships = top.joint.softmax(1).nan_to_num(0.0)
        return self.backend.review(self.mixture, data, memberships, seed).covariance.double()

    def _by_steps(self, data: Batch, near: Top, ratios: Tensor, start: Tensor, seed: int) -> Top:
        objective = Objective(self.mixture, data, self.settings, seed)
        vague = (
            0.01 * torch.eye(len(start)).double() if near.covariance is None else near.covariance
        )
        state = State(
            start,
            self.fidelity._replace(all_series=True),
            Memory(vague, is_final=True),
            ratios,
            torch.full((len(data),), math.nan, dtype=torch.float64),
            self.max_steps,
            self.sites,
        )
        while state.n_steps < self.max_steps:
            state, info = self.rule.step(objective, state.but(n_steps=state.n_steps + 1))
            if info.status not in ("climbing", "near"):
                break
        n_runs = 16 if len(data) < 10 else 2
        candidates = (state.log_ratios < NEGLIGIBLE).expand(n_runs, -1, -1)
        backend = objective.at(state).finer(4 if len(data) < 10 else 1)
        runs = backend.joint(self.mixture, data, candidates, derive_seed(seed, "height"))
        joint, totals = runs.logsumexp(0) - math.log(n_runs), runs.logsumexp(2).clamp(min=-1e9)
        height = joint.logsumexp(1).clamp(min=-1e9).sum() + log_prior(
            self.mixture, state.vector.double()
        )
        error = float(totals.var(0).sum() / n_runs) ** 0.5
        if state.memory.curvature is not None:  # a noisy climb ends about this far below the top
            error = math.hypot(
                error, float((state.memory.curvature * state.memory.mc_covariance).sum()) / 2
            )
        covariances = state.covariance, state.memory.mc_covariance
        return Top(state.vector.double(), joint, float(height), error, *covariances)
