from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats
from toy import (
    TRUTH,
    NoisyAutoregression,
    exact_log_likelihood,
    exact_states,
    toy_problem,
    toy_series,
)

from lit_mssm.families.synthetic import simulate, true_mixture
from lit_mssm.inference.chunks import chunks_to_filter
from lit_mssm.inference.likelihood import Likelihood
from lit_mssm.inference.prediction import Prediction
from lit_mssm.inference.smc import backend
from lit_mssm.inference.smc.backend import PROPOSALS, ParticleBackend
from lit_mssm.inference.smc.metropolis import moved_locally
from lit_mssm.inference.smc.pair_models import PairModels
from lit_mssm.inference.smc.particle_filter import run_particles
from lit_mssm.inference.smc.path_gradients import path_gradients
from lit_mssm.models import Step
from lit_mssm.models.densities import steps_of
from lit_mssm.models.simulation import draw_paths
from lit_mssm.models.validation import checked_batch
from lit_mssm.settings import family_defaults


def ahead(n_particles):
    return ParticleBackend(n_particles, "look_ahead")


def bootstrap(n_particles):
    return ParticleBackend(n_particles, "bootstrap")


@pytest.fixture(autouse=True)
def seed(either_loop):
    torch.manual_seed(0)


@pytest.fixture(scope="module")
def series():
    """With gaps, two channels, an input and unequal lengths."""
    return toy_series([8], 20, n_channels=2, n_inputs=1, missing=0.3, min_length=1)


def bound(mixture, batch):
    return mixture.requires_grad_(False).models(torch.zeros(len(batch), 1, dtype=torch.long))


def test_bootstrap_likelihood_is_unbiased(series):
    mixture, batch = toy_problem(series)
    copies = batch[torch.arange(8).repeat(400)]
    estimates = bootstrap(64).run(bound(mixture, copies), copies).log_likelihood.view(400, 8)
    ratios = (estimates - exact_log_likelihood(TRUTH, series)).exp()
    assert ((ratios.mean(0) - 1).abs() < 4 * ratios.std(0) / 20).all()


def test_twisted_filter_is_nearly_exact_with_few_particles(series):
    mixture, batch = toy_problem(series)
    copies = batch[torch.arange(8).repeat(100)]
    estimates = ahead(32).run(bound(mixture, copies), copies).log_likelihood.view(100, 8)
    errors = estimates - exact_log_likelihood(TRUTH, series)
    assert errors.square().mean(0).sqrt().max() < 0.075


@pytest.mark.parametrize("name", PROPOSALS)
def test_particle_gibbs_is_exact_with_four_particles(series, name):
    mixture, batch = toy_problem(series)
    row = int(series.lengths.argmax())
    copies = batch[torch.full((2000,), row)].trimmed()
    model = bound(mixture, copies)
    proposal = PROPOSALS[name].prepare(model, copies, 4)
    path = run_particles(model, copies, 4, proposal).paths(1)[0]
    for _ in range(20):
        path = run_particles(model, copies, 4, proposal, retained=path).paths(3, n_candidates=2)[0]
    length = series.lengths[row]
    mean, spread = exact_states(TRUTH, series.values[row, :length], series.inputs[row, :length])
    np.testing.assert_allclose((path[..., 0].mean(0).numpy() - mean) / spread, 0, atol=0.08)
    np.testing.assert_allclose(path[..., 0].std(0), spread, rtol=0.06)


def test_local_moves_alone_reach_the_smoothing_law(series):
    mixture, batch = toy_problem(series)
    rows = [int(series.lengths.argmax()), int(series.lengths.argmin())]
    copies = batch[torch.tensor(rows).repeat(1000)]
    start = torch.randn(2000, copies.n_steps, 1).double()
    paths = moved_locally(bound(mixture, copies), copies, start, n_sweeps=150)[..., 0]
    for first, row in enumerate(rows):
        n = series.lengths[row]
        mean, spread = exact_states(TRUTH, series.values[row, :n], series.inputs[row, :n])
        found = paths[first::2, :n].numpy()
        np.testing.assert_allclose((found.mean(0) - mean) / spread, 0, atol=0.12)
        np.testing.assert_allclose(found.std(0), spread, rtol=0.08)


def test_local_moves_keep_to_a_constrained_law():
    """Without data, the first state keeps its Dirichlet."""
    settings = family_defaults("sir").updated({"data.simulation": {"sizes": [2000], "length": 2}})
    truth = true_mixture(settings)
    batch = checked_batch(truth.family, simulate(settings)[0])
    model, batch = bound(truth, batch), replace(batch, mask=batch.mask & False)
    start = draw_paths(model, steps_of(batch))[0][:, 0]
    moved = moved_locally(model, batch, start, n_sweeps=60)
    assert (moved != start).any(2).double().mean() > 0.95
    assert stats.kstest(moved[:, 0, 1].exp(), stats.beta(4, 96).cdf).pvalue > 1e-3
    assert stats.kstest(moved[:, 0, 2].exp(), stats.beta(1, 99).cdf).pvalue > 1e-3


def test_smoothed_bands_match_the_exact_ones(series):
    mixture, batch = toy_problem(series)
    shares = torch.ones(8, 1).double()
    runs = [Prediction(mixture, None, ahead(32), batch, shares, 0.9, n).states() for n in range(30)]
    for row, length in enumerate(series.lengths):
        mean, spread = exact_states(TRUTH, series.values[row, :length], series.inputs[row, :length])
        for name, quantile in (("lower", -1.645), ("mean", 0), ("upper", 1.645)):
            found = np.array([getattr(bands, name)[row, :length, 0].numpy() for bands in runs])
            errors = (found - mean) / spread - quantile
            assert np.abs(errors).mean() < 0.25 and np.abs(errors.mean(0)).mean() < 0.15
        assert runs[0].mean[row, length:].isnan().all()


def test_forecast_is_the_exact_mixture_over_memberships(series):
    mixture, batch = toy_problem(series, n_clusters=2)
    mixture.set_values({"decay": [0.6, -0.8]})
    future, memberships = torch.randn(8, 3, 1).double(), torch.tensor([[0.7, 0.3]] * 8).double()
    steps = Step(future, batch.lengths[:, None] + torch.arange(3.0))
    bands = Prediction(mixture, None, ahead(128), batch, memberships, 0.8, 0).values(steps)
    for row, length in enumerate(series.lengths):
        values = np.r_[series.values[row, :length], np.full((3, 2), np.nan)]
        inputs, below = np.r_[series.inputs[row, :length], future[row]], 0
        for share, decay in ((0.7, 0.6), (0.3, -0.8)):
            mean, spread = exact_states(TRUTH | {"decay": decay}, values, inputs)
            dist = stats.norm(mean[-3:], np.hypot(spread[-3:], 0.5))
            below += share * dist.cdf(bands.upper[row, :, 0])
        np.testing.assert_allclose(below, 0.9, atol=0.04)


def test_likelihood_in_many_chunks_has_an_honest_error(monkeypatch):
    small = partial(chunks_to_filter, max_bytes=1e6)
    monkeypatch.setattr(backend, "chunks_to_filter", small)
    series = toy_series([150], 20, min_length=5)
    mixture, batch = toy_problem(series, n_clusters=2)
    mixture.set_values({"decay": [0.6, 0.1]})
    assert (
        len(
            small(
                mixture.family, batch.lengths.device, batch.lengths, torch.full((150,), 4), 64, 64
            )
        )
        > 5
    )
    likelihood = ahead(32).likelihood(mixture, batch, torch.zeros(150, 2).double(), seed=0)
    parts = [exact_log_likelihood(TRUTH | {"decay": decay}, series) for decay in (0.6, 0.1)]
    exact = torch.stack(parts).logsumexp(0) - np.log(2)
    errors = likelihood.per_series - exact
    assert abs(errors.mean()) < 4 * likelihood.error
    assert float(errors.std()) / 150**0.5 == pytest.approx(likelihood.error, rel=0.3)
    assert not likelihood.degenerate.any()


def test_degenerate_filter_is_noticed():
    class HeavyTailed(NoisyAutoregression):
        def transition(self, state, step):
            return torch.distributions.Laplace(state, 0.1)

    values = np.zeros((2, 30))
    values[1, 10::2] = 25.0
    mixture, batch = toy_problem(values, family=HeavyTailed)
    likelihood = bootstrap(32).likelihood(mixture, batch, torch.zeros(2, 1).double(), seed=0)
    assert likelihood.degenerate.tolist() == [False, True]


def test_long_series_may_have_a_noisier_likelihood_without_a_warning():
    runs = torch.tensor([[[0.0], [0.0]], [[8.0], [8.0]]])
    assert Likelihood(runs, noise_factor=torch.tensor([1.0, 2.0])).degenerate.tolist() == [
        True,
        False,
    ]
    mixture, batch = toy_problem([np.zeros(100), np.zeros(1024)])
    found = ahead(4).likelihood(mixture, batch, torch.zeros(2, 1).double(), 0, precise=False)
    assert found.noise_factor.tolist() == [1, 2]


def test_error_of_a_comparison_does_not_vanish_with_more_series():
    few, many = (Likelihood(0.5 * torch.randn(2, n, 1)) for n in (100, 1_000_000))
    assert few.comparison_error == pytest.approx(few.error, rel=0.2)
    # For small Gaussian errors the jackknife's correction is a quarter of their variance.
    assert many.comparison_error == pytest.approx(0.25 * 0.5**2 / 4, rel=0.1)


def test_scores_are_the_gradient_of_the_exact_mixture_likelihood(series):
    mixture, batch = toy_problem(series, n_clusters=2)
    mixture.set_values({"decay": [0.6, 0.1], "obs_noise": [0.4, 0.7]})
    point = mixture.vector().detach()

    def exact(vector):
        mixture.set_vector(vector)
        values = {name: value.tolist() for name, value in mixture.values().items()}
        parts = [exact_log_likelihood({n: v[k] for n, v in values.items()}, series) for k in (0, 1)]
        return (torch.stack(parts, 1) + mixture.log_weights.detach()).logsumexp(1)

    nudges = 1e-5 * torch.eye(len(point))
    expected = torch.stack([(exact(point + h) - exact(point - h)) / 2e-5 for h in nudges], 1)
    mixture.set_vector(point)
    everyone = torch.ones(8, 2, dtype=torch.bool)
    scores = ahead(2048).scores(mixture, batch, everyone, torch.ones(8).double(), True, seed=0)
    torch.testing.assert_close(scores.halves.mean(0), expected, atol=0.15, rtol=0)
    assert (scores.halves.mean(0) - expected).norm() < 0.03 * expected.norm()


def test_control_variate_has_mean_zero_where_the_twist_is_not_exact(series):
    class Bent(NoisyAutoregression):
        def transition(self, state, step):
            mean, spread = 2 * self.decay[..., None] * state.sin(), 1 + 0.3 * state.tanh()
            return torch.distributions.Normal(mean, self.state_noise[..., None] * spread)

    mixture, batch = toy_problem(series, family=Bent)
    copies = batch[series.lengths.argmax().repeat(2000)].first_steps(6)
    model, clusters = bound(mixture, copies), torch.zeros(2000, dtype=torch.long)
    paths = bootstrap(500).run(model, copies).paths(1)
    plain, control = path_gradients(
        PairModels.of(mixture, clusters), copies, paths, paths[0].roll(1, 0)
    )
    assert (control.mean(0).abs() <= 4 * control.std(0) / 2000**0.5).all()
    assert control[:, :3].std(0).min() > 0.3 * plain[:, :3].std(0).min()
