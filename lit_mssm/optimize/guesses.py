"""Start a cluster on each group of series, from the family's guess of its parameters."""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.likelihood import IMPOSSIBLE
from lit_mssm.models.mixture import Mixture


@torch.no_grad()
def start_from_guesses(mixture: Mixture, groups: list[Batch]) -> Tensor:
    """Return each group's cluster. That matters where values are fixed cluster by cluster."""
    guesses = torch.cat([_guess(mixture, group) for group in groups])
    clusters = torch.arange(len(groups))
    if not torch.allclose(mixture.held, mixture.held[:1], rtol=0, atol=0, equal_nan=True):
        fits = torch.stack([_fit(mixture, *pair) for pair in zip(guesses, groups, strict=True)])
        clusters = torch.as_tensor(linear_sum_assignment(fits, maximize=True)[1])
    mixture.set_values(mixture.unflatten(guesses[clusters.argsort()]))
    return clusters


def _guess(mixture: Mixture, group: Batch) -> Tensor:
    """As one row in natural units, with the defaults of what the family cannot guess."""
    try:
        guess = mixture.family.guess_parameters(group)
    except torch.linalg.LinAlgError:  # as the moments of very short series can give
        guess = {}
    mixture.check_names(guess, f"{type(mixture.family).__name__}.guess_parameters")
    values = {}
    for name, declared in mixture.declared.items():
        value = torch.as_tensor(guess.get(name, declared.start)).double().expand(declared.shape)
        values[name] = (value if value.isfinite().all() else declared.start)[None]
    return mixture.flatten(values)


def _fit(mixture: Mixture, guess: Tensor, group: Batch, n_series: int = 100) -> Tensor:
    """The group's log-likelihood under each cluster's fixed values, with `guess` for the others."""
    mixture.set_values(mixture.unflatten(guess))
    sample = group[:n_series]
    everyone = torch.ones(len(sample), mixture.n_clusters, dtype=torch.bool)
    joint = choose_backend(mixture.family).joint(mixture, sample, everyone, seed=0)
    return joint.clamp(min=IMPOSSIBLE).mean(0) * len(group)
