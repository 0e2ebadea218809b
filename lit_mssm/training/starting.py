"""Starting values, from the data and the seed."""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.exact import exact_start, is_exact
from lit_mssm.inference.grouping import rough_groups
from lit_mssm.models.mixture import Mixture, per_cluster
from lit_mssm.settings import TrainingSettings

ANCHOR_STRENGTH = 5.0  # log odds of a series' rough group against each other one
RANDOM_SPREAD = 0.1  # in unconstrained units
MOST_GUESSED_FROM = 2000


def start_mixture(mixture: Mixture, data: Batch, settings: TrainingSettings) -> Tensor:
    """Set the parameters, and return the log q(z) that annealing leans towards."""
    log_anchor = torch.zeros(len(data), mixture.n_clusters)
    if settings.start == "data":
        if is_exact(mixture.family):
            clusters = exact_start(mixture, data)
        else:
            family = mixture.family
            groups = rough_groups(
                family.signal(data), data, mixture.n_clusters, family.regressors(data)
            )
            clusters = _adopt_guesses(mixture, data, groups)[groups]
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


@torch.no_grad()
def _adopt_guesses(mixture: Mixture, data: Batch, groups: Tensor) -> Tensor:
    """Start a cluster on each group, and return each group's cluster.

    Where the user has fixed values cluster by cluster, each group goes to the nearest.
    """
    values = []
    for group in range(mixture.n_clusters):
        members = data[(groups == group).nonzero()[:MOST_GUESSED_FROM, 0]].trimmed()
        guess = mixture.family.guess_parameters(members)
        mixture.check_names(guess, f"{type(mixture.family).__name__}.guess_parameters")
        values.append(
            {
                name: torch.as_tensor(guess.get(name, p.default)).double().expand(1, *p.shape)
                for name, p in mixture.declared.items()
            }
        )
    guessed = torch.cat([mixture.flatten(named) for named in values])
    distance = (
        ((guessed[:, None] - mixture.held) / guessed.abs().mean(0)).square().nan_to_num(0.0, 0.0)
    )
    clusters = torch.as_tensor(linear_sum_assignment(distance.sum(2).numpy())[1])
    mixture.set_values(mixture.unflatten(guessed[clusters.argsort()]))
    return clusters
