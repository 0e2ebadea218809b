"""Starting values, from the data and the seed."""

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.exact import exact_start, is_exact
from lit_mssm.initialize.grouping import rough_groups
from lit_mssm.initialize.guesses import adopt_guesses
from lit_mssm.models.mixture import Mixture, per_cluster
from lit_mssm.settings import TrainingSettings

ANCHOR_STRENGTH = 5.0  # log odds of a series' rough group against each other one
RANDOM_SPREAD = 0.1  # in unconstrained units
MOST_GUESSED_FROM = 2000


def start_mixture(mixture: Mixture, data: Batch, settings: TrainingSettings) -> Tensor:
    """Set the parameters, and return the log q(z) that annealing leans towards."""
    log_anchor = torch.zeros(len(data), mixture.n_clusters)
    if settings.start == "data":
        clusters = (exact_start if is_exact(mixture.family) else _rough_start)(mixture, data)
        log_anchor.scatter_(1, clusters[:, None], ANCHOR_STRENGTH)
        mixture.logits.data.copy_(
            clusters.bincount(minlength=mixture.n_clusters).clamp(min=1).log()
        )
    mixture.check_names(settings.initial_values, "training.initial_values")
    for name, given in settings.initial_values.items():
        where = f"training.initial_values.{name}"
        mixture.set_values(
            {name: per_cluster(mixture.declared[name], given, mixture.n_clusters, where)}
        )
    if settings.start == "random":
        mixture.set_rows(mixture.rows() + RANDOM_SPREAD * torch.randn_like(mixture.rows()))
    return log_anchor.log_softmax(1)


def _rough_start(mixture: Mixture, data: Batch) -> Tensor:
    """Group the series, guess a cluster for each group, and return each series' cluster."""
    family = mixture.family
    groups = rough_groups(family.signal(data), data, mixture.n_clusters, family.regressors(data))
    members = ((groups == group).nonzero()[:, 0] for group in range(mixture.n_clusters))
    samples = [data[rows[:MOST_GUESSED_FROM]].trimmed() for rows in members]
    return adopt_guesses(mixture, samples)[groups]
