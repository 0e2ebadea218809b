"""A small linear Gaussian family written as any user's, and its exact answers by dense algebra."""

import numpy as np
import torch
from scipy.stats import multivariate_normal
from torch.distributions import Normal, constraints

from lit_mssm.families.synthetic import simulate
from lit_mssm.io.containers import as_series
from lit_mssm.models import DataProfile, StateSpaceModel, parameter
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.validation import checked_batch
from lit_mssm.settings import Settings


class NoisyAutoregression(StateSpaceModel):
    """x' = decay x + gain u + noise; every channel shows x, with noise."""

    state_names = ("x",)
    decay = parameter(0.6, constraints.interval(-1, 1))
    state_noise = parameter(0.7, constraints.positive)
    obs_noise = parameter(0.5, constraints.positive)
    gain = parameter(0.8, fixed=True)
    start = parameter(0.5)

    def initial(self, step):
        return Normal(self.start[..., None], 1.0)

    def transition(self, state, step):
        mean = self.decay * state[..., 0] + self.gain * step.inputs.sum(-1)
        return Normal(mean[..., None], self.state_noise[..., None])

    def emission(self, state, step):
        channels = state.expand(*state.shape[:-1], self.data.n_channels)
        return Normal(channels, self.obs_noise[..., None])


TRUTH = {"decay": 0.6, "state_noise": 0.7, "obs_noise": 0.5, "gain": 0.8, "start": 0.5}


def toy_settings(sizes, length, seed=0, changes=None, **simulation):
    simulation = {"sizes": sizes, "length": length, **simulation}
    base = {"seed_everything": seed, "model.n_clusters": len(sizes), "data.simulation": simulation}
    return Settings().updated(base | (changes or {}))


def toy_series(*arguments, **options):
    return simulate(toy_settings(*arguments, **options), NoisyAutoregression)[0]


def toy_problem(series, n_clusters=1, family=NoisyAutoregression):
    """The mixture at the default parameters, and the batch."""
    model = family(DataProfile.of(series := as_series(series)))
    return Mixture(model, n_clusters), checked_batch(model, series)


def exact_joint(params, values, inputs):
    """Means and covariances of (x, observed y) for one series, and the observed y."""
    steps = np.arange(len(values))
    carry = np.tril(params["decay"] ** np.abs(steps[:, None] - steps))
    mean = carry @ np.r_[params["start"], params["gain"] * inputs[1:].sum(-1)]
    root = carry * np.r_[1.0, np.full(len(steps) - 1, params["state_noise"])]
    seen, channels = np.nonzero(~np.isnan(values))
    covariance = root @ root.T
    observed = covariance[np.ix_(seen, seen)] + params["obs_noise"] ** 2 * np.eye(len(seen))
    return mean, covariance, seen, observed, values[seen, channels]


def exact_log_likelihood(params, series):
    totals = []
    for values, inputs, length in zip(series.values, series.inputs, series.lengths, strict=True):
        mean, _, seen, observed, y = exact_joint(params, values[:length], inputs[:length])
        totals.append(multivariate_normal.logpdf(y, mean[seen], observed))
    return torch.tensor(np.array(totals))


def exact_states(params, values, inputs):
    """The mean and standard deviation of each state, given all the values."""
    mean, covariance, seen, observed, y = exact_joint(params, values, inputs)
    gain = np.linalg.solve(observed, covariance[seen]).T
    return mean + gain @ (y - mean[seen]), np.diag(covariance - gain @ covariance[seen]) ** 0.5
