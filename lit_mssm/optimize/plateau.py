"""A start can leave a constrained parameter so near its bound that no gradient leads back."""

import copy

import torch

from lit_mssm.inference.likelihood import NEGLIGIBLE
from lit_mssm.inference.uncertainty import PLAUSIBLE_RANGE, UNIDENTIFIED_ABOVE
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.splitting import gain_over
from lit_mssm.optimize.state import RefinementState


@torch.no_grad()
def leave_plateaus(
    objective: Objective, state: RefinementState, seed: int, shares: tuple[float, ...] = (1, 0.5)
) -> None:
    """Bring undetermined parameters that lie far from their defaults back to the plausible range.

    Student's t with 2,000 degrees of freedom is such a case. Each goes the first of `shares` of
    the way that costs no more likelihood than the mixture's parameters gain by chance.
    """
    if state.covariance is None:
        return
    mixture, defaults = objective.mixture, copy.deepcopy(objective.mixture)
    defaults.set_defaults()
    away = (mixture.vector() - defaults.vector()).cpu()
    excess = away - away.clamp(-PLAUSIBLE_RANGE, PLAUSIBLE_RANGE)
    constrained = mixture.slots[~mixture.real_entries() & (mixture.slots >= 0)].unique().cpu()
    flat = (state.covariance.diagonal() > UNIDENTIFIED_ABOVE**2) & (excess.abs() > 1)
    for slot in constrained[flat[constrained]].tolist():
        before = mixture.vector().cpu()
        for share in shares:
            moved = before.clone()
            moved[slot] -= share * excess[slot]
            mixture.set_vector(moved.to(mixture.logits))
            gain = gain_over(objective, before, state.log_ratios < NEGLIGIBLE, seed, max_series=36)
            if gain > -mixture.n_parameters / 2:
                state.start_over()
                break
        else:
            mixture.set_vector(before.to(mixture.logits))
