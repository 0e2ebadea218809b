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
from lit_mssm.inference.likelihood import filter_pairs
from lit_mssm.inference.smc.filtering import pilot_filter
from lit_mssm.models.densities import state_law, steps_of
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.survey import draw_survey
from lit_mssm.runtime.randomness import seeded

OPENING_STEPS = 5
OPENING_SERIES = 300  # of each cluster
N_PARTICLES, N_DRAWS = 256, 64
N_ROUNDS = 4  # of drawing and maximising; a narrow optimum needs draws from near it
CLEAR_GAIN = 5.0  # nats over a cluster's series


def try_fresh_initial_state(mixture: Mixture, data: Batch, clusters: Tensor, seed: int) -> bool:
    """Fit it afresh from the family's guess. Returns whether any cluster took the new values."""
    survey = draw_survey(mixture, data, clusters, OPENING_SERIES, 0, seed)
    members = torch.nn.functional.one_hot(survey.strata, mixture.n_clusters).bool()
    rival = copy.deepcopy(mixture).requires_grad_(False)
    for cluster in survey.strata.unique().tolist():
        rival.set_values(
            mixture.family.guess_parameters(data[survey.rows[members[:, cluster]]].trimmed()),
            [cluster],
        )
    rival.dynamics.copy_(mixture.dynamics)
    openings, device = data.first_steps(OPENING_STEPS)[survey.rows], mixture.logits.device
    with seeded(seed, device=device):
        for _ in range(N_ROUNDS):
            objective = _reweighted_likelihood(rival, openings.to(device), survey.strata.to(device))
            _maximise(rival.initial_state, objective)

    before, after = (filter_pairs(m, openings, members, 128, seed) for m in (mixture, rival))
    gains = (after - before).nan_to_num(0.0).clamp(-20, 20) @ members.double()
    better = gains > CLEAR_GAIN
    mixture.set_rows(torch.where(better.to(device)[:, None], rival.rows(), mixture.rows()))
    return bool(better.any())


def _reweighted_likelihood(
    mixture: Mixture, batch: Batch, clusters: Tensor
) -> Callable[[], Tensor]:
    """A smooth function of the initial state's parameters, by reweighting one set of draws."""
    model, step = mixture.models(clusters[:, None]), steps_of(batch, slice(1))
    firsts = pilot_filter(model, batch, N_PARTICLES).paths(N_DRAWS, 3)[:, :, 0].transpose(0, 1)
    with unvalidated():
        drawn_from = state_law(model, None, step).log_prob(firsts)

    @unvalidated()
    def value() -> Tensor:
        law = state_law(mixture.models(clusters[:, None]), None, step)
        return (law.log_prob(firsts) - drawn_from).logsumexp(1).sum()

    return value


@torch.enable_grad()
def _maximise(parameter: Tensor, objective: Callable[[], Tensor]) -> None:
    """By Rprop, whose steps grow along a flat valley and never leap."""
    optimizer = torch.optim.Rprop(
        [parameter.requires_grad_()], 0.02, step_sizes=(1e-4, 0.15), maximize=True
    )
    for _ in range(30):
        parameter.grad = torch.autograd.grad(objective(), parameter)[0].nan_to_num(0.0)
        optimizer.step()
    parameter.requires_grad_(False)
