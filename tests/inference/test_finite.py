"""Finite states, against sums over all paths and against statsmodels."""

from itertools import product

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import special, stats
from torch.distributions import Bernoulli, Binomial, Poisson, constraints

from lit_mssm import InputError, StateSpaceMixture
from lit_mssm.data.batch import Batch
from lit_mssm.inference.backends import choose_backend
from lit_mssm.io.containers import as_series
from lit_mssm.models import DataProfile, StateSpaceModel, parameter
from lit_mssm.models.mixture import Mixture

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.FitWarning")


class Switches(StateSpaceModel):
    """Two of them, which an input turns on. With both off, the count is surely zero."""

    state_names = ("a", "b")
    state_support = constraints.integer_interval(0, 1)
    observation_support = constraints.nonnegative_integer
    pull = parameter(1.5)
    rate = parameter(2.0, constraints.positive)

    def initial(self, step):
        return Bernoulli(torch.full((2,), 0.3).double())

    def transition(self, state, step):
        return Bernoulli(logits=self.pull[..., None] * (2 * state - 1) + step.inputs)

    def emission(self, state, step):
        return Poisson(self.rate * (state[..., 0] + 2 * state[..., 1]))


def over_all_paths(values, inputs, pull=1.5, rate=2.0):
    paths = np.array(list(product((0, 1), repeat=2 * len(values)))).reshape(-1, len(values), 2)
    chances = special.expit(pull * (2 * paths[:, :-1] - 1) + inputs[1:, None])
    chances = np.concatenate([np.full_like(chances[:, :1], 0.3), chances], 1)
    seen = np.nan_to_num(stats.poisson.pmf(values, rate * paths @ [1, 2]), nan=1.0)
    return paths, stats.bernoulli.pmf(paths, chances).prod((1, 2)) * seen.prod(1)


@pytest.mark.parametrize("copies", [1, 500], ids=["torch", "compiled"])
def test_the_recursions_equal_a_sum_over_all_paths(copies):
    values = [np.array([0, 5, np.nan, 0, 2]), np.array([3.0, 0, 1])]
    inputs = [np.array([0, 1.0, -1, 0.5, 2]), np.array([1.0, -2, 0])]
    series = as_series(values * copies, inputs * copies)
    mixture = Mixture(Switches(DataProfile.of(series)), 1)
    model = mixture.models(torch.zeros(len(series), 1).long())
    run = choose_backend(mixture.family).run(model, Batch.from_series(series, torch.float64))
    (slope,) = torch.autograd.grad(run.log_likelihood[0], mixture.dynamics)
    torch.manual_seed(0)
    draws, means = run.paths(4000 if copies == 1 else 1), run.smoothed() @ run.states
    for row, given in enumerate(zip(values, inputs, strict=True)):
        paths, weights = over_all_paths(*given)
        assert run.log_likelihood[row].item() == pytest.approx(np.log(weights.sum()))
        weights, length = weights / weights.sum(), len(given[0])
        assert means[row, :length].numpy() == pytest.approx(np.tensordot(weights, paths, 1))
        both = (draws[:, row, 1, 0] * draws[:, row, 2, 0]).mean().item()
        assert copies > 1 or both == pytest.approx(weights @ paths[:, 1:3, 0].prod(1), abs=0.03)

    def exact(nudge):
        return np.log(over_all_paths(values[0], inputs[0], 1.5 + nudge, 2 * np.exp(nudge))[1].sum())

    assert slope.sum().item() == pytest.approx((exact(1e-5) - exact(-1e-5)) / 2e-5, rel=1e-6)


def test_regimes_of_gdp_are_those_of_statsmodels(tmp_path):
    growth = 100 * np.diff(np.log(sm.datasets.macrodata.load_pandas().data.realgdp))
    ours = StateSpaceMixture(1, "regimes", options={"common_noise": True}).fit(growth[None])
    theirs = sm.tsa.MarkovRegression(growth, 2).fit(start_params=[0.7, 0.1, -0.3, 1, 0.5])
    assert ours.converged_ and ours.score(growth[None]) == pytest.approx(theirs.llf, abs=0.01)
    means = ours.summary().set_index("parameter").loc[["mean[0,0]", "mean[1,0]"]]
    assert means.estimate.to_numpy() == pytest.approx(theirs.params[2:4], abs=0.02)
    assert means.std_error.to_numpy() == pytest.approx(theirs.bse[2:4], rel=0.15)
    ours.save(tmp_path)
    ours = StateSpaceMixture.load(tmp_path)
    chances = ours.smooth().mean[0]
    assert chances == pytest.approx(theirs.smoothed_marginal_probabilities, abs=0.02)
    assert ours.draw_states(n_draws=2000).mean(0)[0] == pytest.approx(chances, abs=0.05)
    rows = ours.monitor()
    assert rows.log_density.sum() == pytest.approx(theirs.llf, abs=0.01)
    below = stats.norm.cdf(growth[:, None], theirs.params[2:4], theirs.params[4] ** 0.5)
    scores = stats.norm.ppf((theirs.predicted_marginal_probabilities * below).sum(1))
    assert rows.residual_y.to_numpy() == pytest.approx(scores, abs=0.03)
    assert ours.result_.residuals.real[0, :, 0] == pytest.approx(scores, abs=0.03)


def test_regimes_vary_between_series_and_are_numbered_by_their_means():
    rng = np.random.default_rng(0)
    is_high, levels = (rng.random((40, 50)) < 0.1).cumsum(1) % 2, rng.normal(0, 0.6, (40, 1))
    X = np.where(is_high, 5 + levels, 0) + rng.normal(size=(40, 50))
    model = StateSpaceMixture(1, "regimes", varying=["mean[1,0]"]).fit(X)
    table = model.summary().set_index("parameter").estimate
    assert table["mean[1,0]"] == pytest.approx(5 + levels.mean(), abs=0.15)
    assert table["spread(mean[1,0])"] == pytest.approx(levels.std(), abs=0.12)
    assert (model.smooth(X[:3]).mean[..., 1].round() == is_high[:3]).mean() > 0.97


def test_a_transition_that_leaves_the_support_is_named():
    class Leaky(Switches):
        def transition(self, state, step):
            return Binomial(state + (step.time[..., None] == 4), self.pull.sigmoid()[..., None])

    with pytest.raises(InputError, match=r"Leaky.transition gives .*= 2.* at step 4 .*0 and 1"):
        StateSpaceMixture(1, Leaky).fit(np.arange(20.0).reshape(2, 10) % 3)
