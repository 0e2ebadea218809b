"""`sir` takes its floor and its kind of step from the data."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

from lit_mssm import StateSpaceMixture
from lit_mssm.distributions.proportions import CensoredBeta
from lit_mssm.families.sir_choices import gain_of_solving, lowest_resolved
from lit_mssm.families.sir_steps import solved_step
from lit_mssm.families.synthetic import simulate
from lit_mssm.settings import Settings, find_config

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")
BRIEF = {"training.steps_per_epoch": 6, "refine": {"max_effort": 1, "max_epochs": 8}}


def solution(beta, gamma, length, first=0.002):
    def flow(time, x):
        return [-beta * x[0] * x[1], beta * x[0] * x[1] - gamma * x[1]]

    times = range(length)
    return solve_ivp(
        flow, (0, length - 1), [1 - first, first], t_eval=times, rtol=1e-10, atol=1e-14
    ).y


def papers(integrated=False):
    changes = {"data.simulation.sizes": [10, 10], "model.options.integrated": integrated}
    return simulate(Settings.from_file(find_config("sir")).updated(changes))[0].values[..., 0]


@pytest.mark.parametrize(("beta", "gamma", "tolerance"), [(0.9, 0.1, 1e-4), (3.0, 1.4, 2e-3)])
def test_a_solved_step_is_scipys(beta, gamma, tolerance):
    path = torch.tensor(solution(beta, gamma, 20))
    later = torch.stack(solved_step(*path[:, :-1], beta, gamma))
    torch.testing.assert_close(later, path[:, 1:], rtol=tolerance, atol=0)


@pytest.mark.parametrize("integrated", [False, True])
def test_noisy_epidemics_show_their_kind_of_step(integrated):
    assert gain_of_solving(papers(integrated)) * (1 if integrated else -1) > 10


def test_the_floor_follows_the_data():
    assert lowest_resolved(papers()) == lowest_resolved(papers().clip(1e-5).astype("f4")) == 1e-5
    assert lowest_resolved(solution(0.6, 0.2, 70, 1e-7)[1:]) <= 1e-8
    assert lowest_resolved(solution(0.6, 0.2, 70, 1e-4)[1:].round(3)) == 5e-4


@pytest.mark.parametrize("concentration", [1e2, 1e3, 1e4, 1e5])
def test_the_chance_of_a_rounded_zero_is_scipys(concentration):
    means, limit = torch.logspace(-6, -3, 19).double(), 5e-4
    dist = CensoredBeta(means.log(), torch.tensor(concentration).double(), limit, sharp=True)
    exact = stats.beta(concentration * means, concentration * (1 - means)).cdf(limit)
    np.testing.assert_allclose(dist.log_prob(0 * means).exp(), exact, atol=0.01)


def test_the_continuous_equations_give_their_r0():
    share = solution(0.9, 0.1, 30)[1]
    X = np.random.default_rng(0).beta(2e4 * share, 2e4 * (1 - share), (12, 30))
    model = StateSpaceMixture(1, "sir", overrides=BRIEF).fit(X)
    found = model.summary().set_index("parameter").loc["R0"]

    def misfit(point):  # of the equations without noise; a share `immune` takes no part
        beta, gamma, first, immune, log_concentration = point
        mean = (1 - immune) * solution(beta * (1 - immune), gamma, 30, first)[1]
        return -stats.beta(*np.exp(log_concentration) * np.stack([mean, 1 - mean])).logpdf(X).sum()

    start = [0.88, 0.11, 0.002, 0.01, 9.5]
    best = minimize(misfit, start, method="Nelder-Mead", options={"fatol": 0.01, "xatol": 0.01}).x
    assert abs(found.estimate - best[0] / best[1]) < 2 * found.std_error < 1
    assert found.estimate == pytest.approx(9, rel=0.01)
    assert "are solved between rows" in model.result_.summary["model_choice"]


def test_tiny_shares_give_their_growth():
    growth = np.repeat([0.10, 0.25], 8)[:, None]
    X = 2e-8 * np.exp(growth * np.arange(20) + np.random.default_rng(0).normal(0, 0.05, (16, 20)))
    found = StateSpaceMixture(2, "sir", overrides=BRIEF).fit(X).params_
    np.testing.assert_allclose(
        np.sort(np.log1p(found["beta"] - found["gamma"])), [0.1, 0.25], atol=0.01
    )
