"""Random effects integrated out, against dense Gaussian algebra on a fine grid over their prior."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal
from toy import NoisyAutoregression, toy_problem, toy_series

from lit_mssm.data.batch import Batch
from lit_mssm.diagnostics.dispersion import Dispersion
from lit_mssm.diagnostics.heterogeneity import overdispersed
from lit_mssm.families.freedoms import family_for
from lit_mssm.inference.backends import choose_backend, plain_backend
from lit_mssm.inference.kalman.batches import MIN_LONE
from lit_mssm.inference.random_effects.memory import SiteMemory, content_keys
from lit_mssm.inference.variational.random_effects import marginal_log_joint
from lit_mssm.io.containers import as_series
from lit_mssm.models import DataProfile
from lit_mssm.models.densities import log_joint
from lit_mssm.models.mixture import Mixture
from lit_mssm.settings import ModelSettings

SPREADS = {"decay": 0.4, "state_noise": 0.3}


def prior_grid(order=21):
    line, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(order))
    log_weights = weights.log().log_softmax(0)
    return torch.cartesian_prod(line, line), (log_weights[:, None] + log_weights).flatten()


def on_grid(mixture):
    """The toy's parameters at every node: its decay is a logit on (-1, 1)."""
    values, (nodes, log_weights) = {n: v[0] for n, v in mixture.values().items()}, prior_grid()
    decay = (values["decay"].atanh() + values["spread(decay)"] * nodes[:, 0] / 2).tanh()
    noise = values["state_noise"] * (values["spread(state_noise)"] * nodes[:, 1]).exp()
    return values | {"decay": decay, "state_noise": noise}, log_weights


def dense_likelihood(mixture, y):
    return dense_joint(mixture, y).logsumexp(1)


def dense_joint(mixture, y):
    (values, log_weights), steps = on_grid(mixture), torch.arange(y.shape[1])
    carry = (values["decay"][:, None, None] ** (steps[:, None] - steps).abs()).tril()
    root = carry * values["state_noise"][:, None, None].where(steps > 0, 1.0)
    covariance = root @ root.mT + values["obs_noise"] ** 2 * torch.eye(len(steps))
    dist = MultivariateNormal(carry[..., 0] * values["start"], covariance)
    return dist.log_prob(y[:, None]) + log_weights


def toy_mixture(series, spreads):
    settings = ModelSettings(n_clusters=1, varying=list(spreads))
    mixture = Mixture(family_for(settings, DataProfile.of(series), NoisyAutoregression), 1)
    mixture.set_values({f"spread({name})": value for name, value in spreads.items()})
    return mixture, Batch.from_series(series, torch.float64)


def scores_of(backend, mixture, data):
    everyone = torch.ones(len(data), 1, dtype=torch.bool)
    return backend.scores(mixture, data, everyone, torch.ones(len(data)).double(), True, 0)


@pytest.fixture(scope="module")
def varied():
    return toy_series([40], 25, spreads=SPREADS)


def test_particles_give_the_marginal_likelihood_and_its_scores(varied):
    mixture, data = toy_mixture(varied, SPREADS)
    exact = dense_likelihood(mixture, data.values[..., 0])
    backend = choose_backend(mixture.family, proposal="defensive")
    scores = scores_of(backend, mixture, data)
    everyone = torch.ones(len(data), 1, dtype=torch.bool)
    errors = backend.joint(mixture, data, everyone, 0)[:, 0] - exact
    assert errors.mean().abs() < 0.1 and errors.std() < 0.4
    assert (scores.joint[:, 0] - exact).mean().abs() < 0.2

    gradient = torch.cat(torch.autograd.grad(exact.sum(), [mixture.dynamics]))
    found = scores.halves.mean(0)[:, : len(gradient)]
    assert ((found.sum(0) - gradient).abs() < 0.7 * found.norm(dim=0)).all()


def test_particles_give_the_posterior_and_then_remember_it(varied):
    mixture, data = toy_mixture(varied, SPREADS)
    backend, clusters = choose_backend(mixture.family, proposal="defensive"), torch.zeros(40).long()
    torch.manual_seed(0)
    found = backend.posterior(mixture, data, clusters)
    exact = dense_joint(mixture, data.values[..., 0]).softmax(1) @ prior_grid()[0]
    assert (found.mean - exact).std() < 0.3 * exact.std()
    assert torch.equal(backend.posterior(mixture, data, clusters).mean, found.mean)


def test_a_spread_at_zero_leaps_only_if_the_series_differ(varied):
    def saddle_step(series):
        mixture, data = toy_mixture(series, {"state_noise": 1e-4})
        scores = scores_of(choose_backend(mixture.family, proposal="defensive"), mixture, data)
        assert scores.floor.max() > 10  # though every score is nearly zero
        return float(scores.saddle_step.abs().max())

    assert 0.15 < saddle_step(varied) <= 0.7
    assert saddle_step(toy_series([40], 25)) == 0


def test_the_elbo_bounds_the_density_of_a_path_closely(varied):
    mixture, data = toy_mixture(varied, SPREADS)
    values, log_weights = on_grid(mixture)
    model = mixture.family.bind(
        {n: v.expand(len(log_weights))[:, None, None] for n, v in values.items()}
    )
    exact = (log_joint(model, data.values[None], data).sum(2).T + log_weights).logsumexp(1)
    gaps = exact - marginal_log_joint(mixture, data.values[None, None], data)[0, 0]
    assert -0.05 < gaps.mean() < 0.1


def test_the_warm_up_scores_a_path_at_the_typical_values(varied):
    mixture, data = toy_mixture(varied, SPREADS)
    plain = toy_problem(varied)[0].models(torch.zeros(1, 1, dtype=torch.long))
    found = marginal_log_joint(mixture, data.values[None, None], data, typical=True)[0, 0]
    torch.testing.assert_close(found, log_joint(plain, data.values, data).sum(1))


def linear_problem(varying, n_series, missing=0.0):
    random = np.random.default_rng(0)
    values = random.normal(size=(n_series, 40, 2)) * random.lognormal(0, 0.5, (n_series, 1, 1))
    values[:, 1:][random.random(values[:, 1:].shape) < missing] = np.nan
    series = as_series([v[: 30 + row % 11] for row, v in enumerate(values)])
    settings = ModelSettings("linear", 1, {"state_dim": 2}, varying=varying)
    mixture = Mixture(family_for(settings, DataProfile.of(series)), 1)
    return mixture, Batch.from_series(series, torch.float64)


@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_series_with_a_model_each_are_filtered_like_those_that_share_one(missing):
    mixture, data = linear_problem([], MIN_LONE, missing)
    backend, everyone = plain_backend(mixture.family), torch.ones(len(data), 1, dtype=torch.bool)
    shared = backend.differentiable_joint(mixture, data, everyone)[:, 0]
    lone = backend.run(mixture.models(0 * everyone.long()), data).log_likelihood
    torch.testing.assert_close(lone, shared)
    parameters = [mixture.dynamics, mixture.initial_state]
    torch.testing.assert_close(*(torch.autograd.grad(v.sum(), parameters) for v in (lone, shared)))


def test_the_fewest_nodes_have_nearly_the_gradient_of_a_fine_grid():
    mixture, data = linear_problem(["mean[0]", "scale"], 20)
    mixture.set_values({"spread(scale)": [0.5, 0.5], "spread(mean)": [1.0, 0.0]})

    def scores(n_nodes):
        return scores_of(choose_backend(mixture.family, n_nodes), mixture, data).halves[0][:, :-1]

    coarse, fine = scores(None), scores(125)
    assert ((coarse - fine).sum(0).abs() <= 0.3 * fine.norm(dim=0) + 1e-9).all()


def test_memory_knows_a_series_by_its_content(varied):
    data, memory = Batch.from_series(varied), SiteMemory()
    short = replace(data, lengths=data.lengths - 5)
    assert torch.equal(content_keys(short), content_keys(short.trimmed()))
    memory.keep(content_keys(data), torch.arange(len(data)).double()[:, None])
    assert memory.recall(content_keys(data[[7, 3, 7]]), 1)[:, 0].tolist() == [7, 3, 7]
    assert memory.recall(content_keys(short), 1).isnan().all()
    swapped = memory.reordered(data, torch.tensor([1, 0]))
    assert swapped.recall(content_keys(data[[7]]) + 1, 1).item() == 7
    assert swapped.recall(content_keys(data), 1).isnan().all()


@pytest.mark.parametrize("spreads", [{}, {"decay": 1.0}, {"obs_noise": 0.6}])
def test_overdispersed_scores_name_what_varies(spreads):
    mixture, data = toy_mixture(toy_series([80], 40, spreads=spreads), {})
    backend, joint = choose_backend(mixture.family, 24, "defensive"), torch.zeros(80, 1).double()
    dispersion = Dispersion.simulated(mixture, backend, data, joint, 80, 0)
    assert overdispersed(mixture, dispersion)[:1] == list(spreads)
