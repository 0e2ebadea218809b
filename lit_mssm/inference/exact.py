"""Exact inference for linear Gaussian families."""

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.errors import InputError
from lit_mssm.inference.kalman.batches import Bank, pair_log_likelihood
from lit_mssm.inference.kalman.information import known_cluster_information
from lit_mssm.inference.kalman.paths import KalmanFiltered
from lit_mssm.initialize.guesses import adopt_guesses
from lit_mssm.initialize.regression_mixture import regression_groups
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.linear_gaussian import LinearGaussian
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.kalman_ascent import climb, joint_of_all

MOST_PARAMETERS = 6000  # their covariance is a dense matrix
MOST_MEMBERS = 300  # of each cluster, to start from


def is_exact(family: StateSpaceModel) -> bool:
    return isinstance(family, LinearGaussian)


def exact_log_likelihood(mixture: Mixture, batch: Batch) -> Tensor:
    """log p(Y | z) as (series, cluster), differentiable."""
    shape = len(batch), mixture.n_clusters
    series, clusters = batch.lengths.new_ones(shape).nonzero(as_tuple=True)
    bank = Bank.of(mixture.family, mixture.values())
    # DDP wants every parameter in the graph, even if no window holds a first state.
    return (
        pair_log_likelihood(bank, batch, series, clusters).view(shape) + 0 * mixture.vector().sum()
    )


def exact_filter(model: StateSpaceModel, batch: Batch) -> KalmanFiltered:
    """For a model whose parameters are (series, 1, ...)."""
    assert isinstance(model, LinearGaussian)
    values = {name: value[:, 0] for name, value in model.bound_values.items()}
    return KalmanFiltered(Bank.of(model, values), batch)


@torch.no_grad()
def exact_start(mixture: Mixture, data: Batch) -> Tensor:
    """Group the series, fit a cluster to each group, and return each series' cluster."""
    if mixture.n_parameters > MOST_PARAMETERS:
        raise InputError(
            f"the mixture has {mixture.n_parameters:,} free parameters, and the limit is "
            f"{MOST_PARAMETERS:,}; lower model.n_clusters or model.options.state_dim"
        )
    groups = regression_groups(Bank.of(mixture.family, mixture.values()), data, mixture.n_clusters)
    order = torch.randperm(len(data))
    members = [order[groups[order] == group][:MOST_MEMBERS] for group in range(mixture.n_clusters)]
    samples = [data[rows].trimmed() for rows in members]
    clusters = adopt_guesses(mixture, samples, _unlikeliness)[groups]

    rows = torch.cat(members)
    sample = data[rows].trimmed()
    own = torch.nn.functional.one_hot(clusters[rows], mixture.n_clusters)
    mixture.logits.copy_(own.sum(0).log())
    seed = int(torch.randint(2**31, ()))
    information = known_cluster_information(mixture, sample, own.double(), seed)
    climb(mixture, sample, own.bool(), information, effort=0.4)
    return clusters


def _unlikeliness(mixture: Mixture, guess: Tensor, group: Batch) -> Tensor:
    mixture.set_values(mixture.unflatten(guess))
    return -joint_of_all(mixture, group).sum(0)
