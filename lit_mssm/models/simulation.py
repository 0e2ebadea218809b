"""Draw series from a mixture."""

import torch
from torch import Tensor

from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.distributions.sampling import sample
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import sample_emission, state_distribution


@torch.no_grad()
@unvalidated()
def draw_paths(
    model: StateSpaceModel, steps: Step, previous: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """States and observations, each (series, draw, time, ...), along `steps` of (series, time).

    The model's parameters are (series, 1, ...). `previous`, (series, draw, state_dim), continues
    earlier paths from their `after_row`; without it there is one draw per series, from the initial
    distribution.
    """
    states, values = [], []
    state = previous
    for step in steps.split():
        dist = state_distribution(model, state, step)
        state = sample(dist.expand(step.time.shape) if state is None else dist, step.time.device)
        states.append(state)
        # Samplers of counts refuse a path that has diverged.
        lost = ~state.isfinite().all(-1, keepdim=True)
        value = sample_emission(model, state.masked_fill(lost, 0.0), step)
        values.append(value.to(state.dtype).masked_fill(lost, torch.nan))
        state = model.after_row(state, step)
    return torch.stack(states, 2), torch.stack(values, 2)
