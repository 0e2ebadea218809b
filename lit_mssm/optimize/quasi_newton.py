"""The climb on an exact likelihood: each step is a run of L-BFGS from the Fisher information."""

import math
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from lit_mssm.data.batch import Batch
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.exact.total import Total
from lit_mssm.inference.likelihood import NEGLIGIBLE
from lit_mssm.inference.subsample import draw_subsample
from lit_mssm.inference.uncertainty import information_from
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.lbfgs import ascend, climb, tolerance_for
from lit_mssm.optimize.moves import MOVES
from lit_mssm.optimize.multistart import Search
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.start import relabel, start_from_groups
from lit_mssm.optimize.state import Info, State
from lit_mssm.runtime.randomness import seeded


@dataclass(frozen=True)
class QuasiNewton:
    """Until they are near the maximum, its steps look at `refine.max_series` series.

    Attributes:
        max_shift: In standard errors: how far a finer quadrature may move an estimate.
        search_cost: The numbers that the search over starts may filter, per `refine.max_epochs`.
    """

    max_shift: float = 0.3
    search_cost: float = 4e6

    def start(self, mixture: Mixture, data: Batch, seed: int) -> Tensor:
        """Improve the guesses by a short climb, with a few hundred series held in each cluster."""
        clusters = start_from_groups(mixture, data)
        rows = draw_subsample(mixture, data, clusters, 300, 0, seed).rows
        own, backend = (
            one_hot(clusters[rows], mixture.n_clusters),
            cast(ExactBackend, choose_backend(mixture.family)),
        )
        climb(Total(mixture, backend, data[rows].trimmed(), own.bool()), own.double(), seed, 0.4)
        return clusters

    def begin(self, objective: Objective, state: State, start: Tensor) -> State:
        """Search among many starts, of which the present values are the first."""
        mixture, settings = objective.mixture, objective.settings
        budget = self.search_cost * settings.max_epochs
        search = Search(
            mixture, objective.at(state), objective.data, budget, settings.starts, objective.seed
        )
        starts = search.run()
        relabel(mixture, objective.data)
        tried = MOVES[2:] if search.parents and mixture.family.has_guesses else ()
        return state.moved(mixture.vector()).but(starts=starts, moves_tried=tried)

    def step(self, objective: Objective, state: State) -> tuple[State, Info]:
        mixture, data, most = objective.mixture, objective.data, objective.settings.max_series
        rows, is_last = torch.arange(len(data)), state.n_steps >= state.max_steps
        if not (is_whole := state.fidelity.all_series or len(data) <= most or is_last):
            with seeded(objective.seed, "subsample"):
                rows = torch.randperm(len(data))[:most]
        if state.log_likelihoods[rows].isnan().any():
            state = objective.measured(state, rows)
        backend, seed = objective.at(state), objective.seed_for(state, "information")
        sample = data if is_whole else data[rows].trimmed()
        total = Total(mixture, backend, sample, state.log_ratios[rows] < NEGLIGIBLE)
        known = state.memory.curvature if is_whole else None
        ascent = climb(total, state.memberships[rows], seed, 1.0, known)
        state = objective.measured(state.moved(ascent.point), rows).but(curvature=None)

        # The climb left out clusters that were ruled out; they must still be of no account.
        memberships, value = state.memberships[rows], float(state.log_likelihoods[rows].mean())
        is_near = ascent.stalled and ascent.gain < 20 * tolerance_for(mixture)
        is_near &= float(memberships[~total.candidates].sum()) < 0.01
        if is_near and is_whole:
            return state, Info(value, "converged")
        if is_near or is_last:  # a pass over all the series is dear, so steer it well
            covariance = backend.review(mixture, sample, memberships, seed).covariance
            curvature = information_from(covariance * len(sample) / len(data))
            state = state.but(curvature=curvature, covariance=covariance if is_whole else None)
        return state, Info(value, "near" if is_near else "climbing")

    def certify(self, objective: Objective, state: State) -> State:
        """Go on with a finer quadrature if that matters, or else from a saddle or a slope."""
        mixture, data, settings = objective.mixture, objective.data, objective.settings
        backend, tolerance = objective.at(state), tolerance_for(mixture)
        review = backend.review(mixture, data, state.memberships, objective.seed)
        state, curvature = (
            state.but(covariance=review.covariance),
            information_from(review.covariance),
        )
        can_grow = settings.particles is None and 4 * backend.effort <= settings.max_effort
        if review.shift > self.max_shift and can_grow:
            finer = state.finer(settings.max_epochs, n_particles=4 * backend.n_particles)
            return finer.but(curvature=curvature)
        for length in (1.0, -1.0, 0.25, -0.25) if review.uphill is not None else ():
            step = length * review.uphill / review.uphill.abs().max().clamp(min=1.0)
            if (
                objective.gain(moved := state.moved(state.vector + step), state, math.inf)
                > 5 * tolerance
            ):
                return moved.granted(2, settings.max_epochs)
        if curvature is not None:  # Newton steps see valleys that L-BFGS has missed
            total = Total(mixture, backend, data, state.log_ratios < NEGLIGIBLE)
            ascent = ascend(total, state.vector, curvature, 4, tolerance / 4, max_backtracks=3)
            if ascent.gain >= 20 * tolerance:
                return state.moved(ascent.point).granted(2, settings.max_epochs)
            state = state.but(vector=ascent.point)
        failure = f"a finer quadrature would move an estimate by {review.shift:.2g} of its errors"
        return state if review.shift <= 1 else state.but(status="failed", failure=failure)
