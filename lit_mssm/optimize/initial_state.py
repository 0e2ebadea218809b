"""A second opinion on the initial state's parameters.

A transition that folds gives a hidden initial state several modes. The ELBO's bias may choose a
wrong one, and Newton steps crawl on the flat saddle between them. Once the dynamics are nearly
right, the series' first few steps tell the modes apart.
"""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.inference.smc.proposals.look_ahead import pilot_filter
from lit_mssm.inference.smc.proposals.twisting import has_gaussian_states
from lit_mssm.inference.subsample import draw_subsample
from lit_mssm.models.densities import state_distribution, steps_of
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.start import take_if_likelier
from lit_mssm.runtime.randomness import seeded


def try_fresh_initial_state(
    mixture: Mixture,
    data: Batch,
    clusters: Tensor,
    seed: int,
    n_steps: int = 5,
    n_series: int = 300,
    n_rounds: int = 4,
    min_gain: float = 5.0,
) -> bool:
    """Fit it afresh from the family's guess. Returns whether any cluster took the new values.

    It looks at the first `n_steps` of `n_series` per cluster, and draws and maximises `n_rounds`
    times, since a narrow optimum needs draws from near it. `min_gain` is in nats per cluster.
    """
    if not (len(mixture.initial_state) and has_gaussian_states(mixture.family)):
        return False
    sample = draw_subsample(mixture, data, clusters, n_series, 0, seed)
    members = torch.nn.functional.one_hot(sample.strata, mixture.n_clusters).bool()
    fresh = copy.deepcopy(mixture).requires_grad_(False)
    for cluster in sample.strata.unique().tolist():
        fresh.set_values(
            mixture.family.guess_parameters(
                data[sample.rows[members[:, cluster]]].clipped().trimmed()
            ),
            [cluster],
        )
    fresh.dynamics.copy_(mixture.dynamics)
    beginnings, device = data.first_steps(n_steps)[sample.rows], mixture.logits.device
    with seeded(seed, device=device):
        for _ in range(n_rounds):
            objective = _reweighted_likelihood(
                fresh, beginnings.to(device), sample.strata.to(device)
            )
            _maximise(fresh.initial_state, objective)

    return take_if_likelier(mixture, fresh.rows(), beginnings, members, seed, min_gain, 20.0, 128)


def _reweighted_likelihood(
    mixture: Mixture, batch: Batch, clusters: Tensor
) -> Callable[[], Tensor]:
    """Return a smooth function of the initial state's parameters, by reweighting fixed draws."""
    model, step = mixture.models(clusters[:, None]), steps_of(batch, slice(1))
    firsts = pilot_filter(model, batch, 256).paths(64, 3)[:, :, 0].transpose(0, 1)
    with unvalidated():
        drawn_from = state_distribution(model, None, step).log_prob(firsts)

    @unvalidated()
    def value() -> Tensor:
        dist = state_distribution(mixture.models(clusters[:, None]), None, step)
        return (dist.log_prob(firsts) - drawn_from).logsumexp(1).sum()

    return value


@torch.enable_grad()
def _maximise(parameter: Tensor, objective: Callable[[], Tensor]) -> None:
    """Climb by Rprop, whose steps grow along a flat valley and never leap."""
    optimizer = torch.optim.Rprop(
        [parameter.requires_grad_()], 0.02, step_sizes=(1e-4, 0.15), maximize=True
    )
    for _ in range(30):
        parameter.grad = torch.autograd.grad(objective(), parameter)[0].nan_to_num(0.0)
        optimizer.step()
    parameter.requires_grad_(False)
