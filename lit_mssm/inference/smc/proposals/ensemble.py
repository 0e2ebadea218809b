"""A rough path by the ensemble Kalman filter, which keeps track where particles would not."""

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.distributions.sampling import sample_particles
from lit_mssm.distributions.supports import on_device, unbounded
from lit_mssm.inference.smc.proposals.mode import likeliest
from lit_mssm.inference.smc.proposals.surrogate import Surrogate
from lit_mssm.linalg import ensemble_update
from lit_mssm.models.densities import sample_emission, state_distribution, steps_of


@torch.no_grad()
@unvalidated()
def ensemble_path(surrogate: Surrogate, batch: Batch, n_ensembles: int) -> Tensor:
    """The likeliest of several, since under chaos one in a hundred or so loses track."""
    rows = torch.arange(len(batch), device=surrogate.device).repeat(n_ensembles)
    paths = _filtered_means(surrogate.take(rows), batch[rows]).unflatten(0, (n_ensembles, -1))
    return likeliest(paths, surrogate.true_log_joint(paths, batch))[0]


def _filtered_means(surrogate: Surrogate, batch: Batch, inflation: float = 1.07) -> Tensor:
    """The filtered means, (series, time, state), in the surrogate's coordinates.

    `inflation` makes up for the ensemble's small size.
    """
    model, bijection, device = surrogate.model, surrogate.bijection, surrogate.device
    shape = len(batch), 16 + 3 * (model.state_dim + model.data.n_channels)
    support = on_device(model.observation_support, device)
    values, states, means = unbounded(batch.values, support), None, []
    for time, step in enumerate(steps_of(batch).split()):
        states = sample_particles(state_distribution(model, states, step), shape, device)
        states = states.movedim(0, -1).nan_to_num(0.0)
        seen, free = batch.mask[:, time, None], bijection.inv(states)
        simulated = unbounded(sample_emission(model, states, step).to(free), support)
        free = ensemble_update(free, simulated, values[:, time, None], seen)
        means.append(free.mean(1))
        states = bijection(means[-1][:, None].lerp(free, inflation))
    return torch.stack(means, 1)
