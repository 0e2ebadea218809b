"""Start a cluster on each group of series, from the family's guess of its parameters."""

from collections.abc import Callable

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.models.mixture import Mixture

Mismatch = Callable[[Mixture, Tensor, Batch], Tensor]
"""How badly each cluster would suit a group, given the group's guess as a row and its series."""


def distance_from_fixed(mixture: Mixture, guess: Tensor, group: Batch) -> Tensor:
    unit = mixture.held.abs().nanmean(0)
    return ((guess - mixture.held) / unit).square().nan_to_num(0.0, 0.0).sum(1)


@torch.no_grad()
def adopt_guesses(
    mixture: Mixture, groups: list[Batch], mismatch: Mismatch = distance_from_fixed
) -> Tensor:
    """Return each group's cluster. That matters where values are fixed cluster by cluster."""
    guesses = torch.cat([_guess(mixture, group) for group in groups])
    clusters = torch.arange(len(groups))
    if not torch.allclose(mixture.held, mixture.held[:1], rtol=0, atol=0, equal_nan=True):
        costs = [mismatch(mixture, *pair) for pair in zip(guesses, groups, strict=True)]
        clusters = torch.as_tensor(linear_sum_assignment(torch.stack(costs))[1])
    mixture.set_values(mixture.unflatten(guesses[clusters.argsort()]))
    return clusters


def _guess(mixture: Mixture, group: Batch) -> Tensor:
    """As one row in natural units, with the defaults of what the family does not guess."""
    guess = mixture.family.guess_parameters(group)
    mixture.check_names(guess, f"{type(mixture.family).__name__}.guess_parameters")
    return mixture.flatten(
        {
            name: torch.as_tensor(guess.get(name, p.default)).double().expand(1, *p.shape)
            for name, p in mixture.declared.items()
        }
    )
