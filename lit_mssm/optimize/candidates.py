"""Which clusters each series is filtered under: those within `NEGLIGIBLE` of its best.

That saves most of the work, but a series that is held in a wrong cluster drags that cluster's
estimates by many errors. So what was ruled out is looked at again.
"""

import torch
from torch import Tensor

from lit_mssm.inference.likelihood import NEGLIGIBLE, log_ratios, poor_fits
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.state import RefinementState


def remember(state: RefinementState, rows: Tensor, joint: Tensor) -> None:
    """Take note of a step's log p(Y, z) of these series."""
    state.log_likelihoods[rows] = joint.logsumexp(1)
    # A run may have lost a series, so it takes two to rule out what was its best cluster.
    ratios = log_ratios(joint)
    ratios = ratios.clamp(max=NEGLIGIBLE - 1).where(
        (state.log_ratios[rows] == 0) & ratios.isfinite(), ratios
    )
    # What is not looked at becomes less certain as the parameters move, until it is looked at.
    stale = state.log_ratios[rows] * (1.0 if state.replicates else 0.75)
    state.log_ratios[rows] = torch.where(ratios.isfinite(), ratios, stale)


def reopen_outliers(state: RefinementState, rows: Tensor, lengths: Tensor) -> None:
    """A series that fits its cluster poorly gets every cluster next time."""
    poor = rows[poor_fits(state.log_likelihoods[rows], lengths, state.log_ratios[rows].argmin(1))]
    state.log_ratios[poor] = state.log_ratios[poor].clamp(max=NEGLIGIBLE - 1)


def reopen_clusters(objective: Objective, state: RefinementState, seed: int) -> bool:
    """Filter the clusters that were ruled out. Returns whether some series prefers one of them."""
    ruled_out = (state.log_ratios >= NEGLIGIBLE) & state.log_likelihoods.isfinite()[:, None]
    joint = objective.backend.joint(objective.mixture, objective.data, ruled_out, seed)
    preferred = joint > state.log_likelihoods[:, None]
    if preferred.any():
        state.log_ratios = (state.log_ratios + preferred.any(1, keepdim=True)).masked_fill(
            preferred, 0
        )
        state.start_over()
    return bool(preferred.any())
