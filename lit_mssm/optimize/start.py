"""Starting values: group the series, guess each group's parameters, and search where need be."""

import copy

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.likelihood import IMPOSSIBLE
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.pulls import move_into_priors
from lit_mssm.optimize.grouping import first_groups
from lit_mssm.optimize.search import members_of, searched

MAX_GUESSED_FROM = 2000  # series of each group


@torch.no_grad()
def start_from_groups(mixture: Mixture, data: Batch) -> Tensor:
    """Set the mixture, and return each series' first cluster. Random, through torch's generator."""
    groups = first_groups(mixture.family, data.clipped(), mixture.n_clusters)
    clusters = start_from_guesses(mixture, data, groups)
    mixture.logits.copy_(clusters.bincount(minlength=mixture.n_clusters).clamp(min=1).log())
    if not mixture.family.has_guesses:
        mixture.set_rows(searched(mixture, data, members_of(clusters), mixture.rows()))
        mixture.adapt_units()
        relabel(mixture, data)
    move_into_priors(mixture)
    return clusters


@torch.no_grad()
def start_from_guesses(mixture: Mixture, data: Batch, groups: Tensor) -> Tensor:
    """Start a cluster on each of the series' `groups`, or all on the only one.

    Returns each series' cluster, which is its group unless values are fixed cluster by cluster.
    """
    samples = [
        data[own[:MAX_GUESSED_FROM]].clipped().trimmed() for own in members_of(groups).values()
    ]
    guesses = torch.cat([_guess(mixture, sample) for sample in samples])
    clusters = torch.arange(len(samples))
    if not torch.allclose(mixture.held, mixture.held[:1], rtol=0, atol=0, equal_nan=True):
        fits = torch.stack([_fit(mixture, *pair) for pair in zip(guesses, samples, strict=True)])
        clusters = torch.as_tensor(linear_sum_assignment(fits, maximize=True)[1])
    mixture.set_values(mixture.unflatten(guesses[clusters.argsort()]))
    return clusters[groups]


@torch.no_grad()
def relabel(mixture: Mixture, data: Batch, n_series: int = 8) -> None:
    """Take the family's `relabelled` values, unless fixed or shared ones make them less likely."""
    if values := mixture.family.bind(mixture.values()).relabelled():
        ordered, some = copy.deepcopy(mixture), data[:n_series].trimmed()
        ordered.set_values(values)
        everyone = torch.ones(len(some), mixture.n_clusters, dtype=torch.bool)
        take_if_likelier(mixture, ordered.rows(), some, everyone, seed=0, min_gain=-1e-3)


@torch.no_grad()
def take_if_likelier(
    mixture: Mixture,
    rows: Tensor,
    data: Batch,
    own: Tensor,
    seed: int,
    min_gain: float = 0.0,
    max_gain: float = 1000.0,
    n_particles: int | None = None,
) -> bool:
    """Give each cluster its one of `rows` if its `own` series gain. Returns whether any did.

    No one series counts for more than `max_gain` nats, since a filter may lose it.
    """
    rival = copy.deepcopy(mixture)
    rival.set_rows(rows)
    before, after = (
        choose_backend(mixture.family, n_particles).joint(each, data, own, seed)
        for each in (mixture, rival)
    )
    is_better = (after - before).nan_to_num(0.0).clamp(-max_gain, max_gain).sum(0) > min_gain
    mixture.set_rows(rows.where(is_better.to(rows.device)[:, None], mixture.rows()))
    return bool(is_better.any())


def _guess(mixture: Mixture, group: Batch) -> Tensor:
    """Return one row in natural units, with the defaults of what the family cannot guess."""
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
    """Return the group's log-likelihood under each cluster's fixed values and the `guess`."""
    mixture.set_values(mixture.unflatten(guess))
    sample = group[:n_series]
    everyone = torch.ones(len(sample), mixture.n_clusters, dtype=torch.bool)
    joint = choose_backend(mixture.family).joint(mixture, sample, everyone, seed=0)
    return joint.clamp(min=IMPOSSIBLE).mean(0) * len(group)
