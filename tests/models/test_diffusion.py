"""Differential equations, against SciPy's solver and distributions that are known exactly."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.stats import norm
from torch.distributions import Beta, LogNormal, Normal, constraints

from lit_mssm.data.batch import Batch
from lit_mssm.data.series import unpadded
from lit_mssm.families.registry import build_family
from lit_mssm.inference.backends import choose_backend
from lit_mssm.io.containers import as_series
from lit_mssm.models import DataProfile, Diffusion, Step, parameter, vector
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize import sub_steps
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.state import Fidelity, Memory, State
from lit_mssm.settings import RefineSettings

TIMES = np.array([[0.5, 1.0, 1.0, 2.5, 6.0, 7.0], [1.0, 2.0, 2.2, 3.2, np.nan, np.nan]])
VALUES = [[1.0, 0.4, 0.6, np.nan, -0.5, 0.3], [-1.0, 0.2, 0.5, 0.9]]


class Predators(Diffusion):
    state_names, start_time = ("prey", "predator"), 0.0
    growth = parameter(1.5, constraints.positive)

    def start(self, step):
        return torch.tensor([2.0, 0.5])

    def drift(self, state, step):
        prey, predator = state.unbind(-1)
        return vector(prey * (self.growth - predator) + step.time / 10, predator * (prey - 1))

    def diffusion(self, state, step):
        return 0 * state

    def emission(self, state, step):
        return Normal(state[..., 0], 1.0)


class Spring(Diffusion):
    """Noise reaches its position only through its velocity."""

    state_names = ("position", "velocity")
    stiffness = parameter(1.0, constraints.positive)

    def start(self, step):
        return Normal(step.time.new_zeros(2), 1.0)

    def drift(self, state, step):
        x, v = state.unbind(-1)
        return vector(v, -self.stiffness * x - 0.4 * v)

    def diffusion(self, state, step):
        return state.new_tensor([[0.0], [0.7]])

    def emission(self, state, step):
        return Normal(state[..., 0], 0.3)


def bound(family, fixed=None, options=None, **values):
    series = as_series(VALUES)
    series = replace(series, row_times=unpadded(TIMES, series.lengths))
    mixture = Mixture(build_family(family, options or {}, DataProfile.of(series)), 1, fixed)
    mixture.set_values(values)
    return mixture, Batch.from_series(series, torch.float64)


def by_scipy(growth, row):
    def rate(time, state):
        return [state[0] * (growth - state[1]) + time / 10, state[1] * (state[0] - 1)]

    solved = solve_ivp(rate, (0, 7), [2, 0.5], rtol=1e-11, atol=1e-12, dense_output=True)
    return np.nansum(norm.logpdf(VALUES[row], solved.sol(TIMES[row, : len(VALUES[row])])[0]))


def test_without_noise_the_likelihood_and_its_gradient_are_those_of_the_solution():
    mixture, batch = bound(Predators, {"substeps": 4})
    growth = torch.tensor([[1.5], [0.7]], dtype=torch.float64, requires_grad=True)
    model = mixture.family.bind({"growth": growth, "substeps": 0 * growth.detach() + 4})
    found = choose_backend(mixture.family).run(model, batch).log_likelihood
    (slopes,) = torch.autograd.grad(found.sum(), growth)
    for row, value in enumerate((1.5, 0.7)):
        assert found[row].item() == pytest.approx(by_scipy(value, row), abs=1e-4)
        slope = (by_scipy(value + 1e-5, row) - by_scipy(value - 1e-5, row)) / 2e-5
        assert slopes[row].item() == pytest.approx(slope, rel=1e-3)


def test_a_solution_that_is_lost_leaves_the_gradient_of_the_others():
    mixture, batch = bound(Predators)
    shared = torch.ones((), dtype=torch.float64, requires_grad=True)
    growth = shared * shared.new_tensor([[1.5], [1e200]])
    model = mixture.family.bind({"growth": growth, "substeps": torch.full((2, 1), 2.0).double()})
    found = model.exact_log_likelihood(batch)
    slope = (by_scipy(1.5 + 1e-5, 0) - by_scipy(1.5 - 1e-5, 0)) / 2e-5
    assert found[1] == -torch.inf
    assert torch.autograd.grad(found[0], shared)[0].item() == pytest.approx(1.5 * slope, rel=0.01)


def test_with_linear_drift_the_filter_agrees_with_the_exact_one():
    mixture, batch = bound(Spring)
    exact = bound(
        "continuous",
        {"mean": 0.0},
        dynamics=[[-0.4, 1], [-1, 0]],
        state_noise=[[1e-9]],
        hidden_noise=[0.7],
        obs_noise=[0.3],
        initial_scale=[[1, 0], [0.4, 1]],  # its second state is velocity + 0.4 position
    )[0]
    torch.manual_seed(0)
    ours, theirs = (
        choose_backend(m.family, 2000).run(m.models(torch.zeros(2, 1).long()), batch)
        for m in (mixture, exact)
    )
    torch.testing.assert_close(ours.log_likelihood, theirs.log_likelihood, atol=0.06, rtol=0)
    positions = (run.paths(2000)[..., 0].mean(0)[batch.valid] for run in (ours, theirs))
    torch.testing.assert_close(*positions, atol=0.08, rtol=0)


def test_draws_in_an_interval_follow_the_wright_fisher_law():
    class Share(Diffusion):
        state_names, state_support = ("share",), constraints.unit_interval
        pull = parameter(5.0)

        def start(self, step):
            return Beta(step.time.new_ones(1), 1.0)

        def drift(self, state, step):
            return self.pull[..., None] * (0.3 - state)

        def diffusion(self, state, step):
            return (0.5 * state * (1 - state)).sqrt()

        def emission(self, state, step):
            return Normal(state, 0.1)

    model, ones = bound(Share)[0].models(torch.zeros(1, 1).long()), torch.ones(1, 1).double()
    torch.manual_seed(0)
    dist = model.transition(0.5 * ones.expand(1, 4000, 1), Step(ones[..., None], ones, 2 * ones))
    draws, stationary = dist.sample(), Beta(6.0, 14.0)
    assert draws.mean().item() == pytest.approx(stationary.mean.item(), abs=0.006)
    assert draws.std().item() == pytest.approx(stationary.stddev.item(), rel=0.05)


def finished(mixture, batch, max_effort=16):
    one, zeros = torch.eye(len(mixture.vector())).double(), torch.zeros(len(batch), 1)
    fidelity = Fidelity(48, None, mixture.values()["substeps"].item())
    state = State(mixture.vector().detach(), fidelity, Memory(one), zeros, zeros[:, 0], 24, {})
    objective = Objective(mixture, batch, RefineSettings(max_effort=max_effort), 0)
    return objective, state.but(status="converged", covariance=one / 100)


@pytest.mark.parametrize(
    ("family", "values", "max_effort", "phase"),
    [
        (Spring, {"stiffness": 30.0}, 1, "failed"),
        (Predators, {}, 16, "converged"),
        (Predators, {"growth": 300.0}, 16, "climbing"),
    ],
)
def test_sub_steps_that_matter_are_halved_or_fail_the_fit(family, values, max_effort, phase):
    mixture, batch = bound(family, **values)
    state = sub_steps.certified(*finished(mixture, batch.first_steps(3), max_effort))
    assert state.status == phase and ("sub-steps" in str(state.failure)) == (phase == "failed")
    assert state.fidelity.substeps == (4 if phase == "climbing" else 2)


def test_fast_dynamics_get_short_sub_steps_before_they_are_fitted():
    mixture, batch = bound(Spring, stiffness=100.0)
    assert 8 <= sub_steps.resolved(*finished(mixture, batch)).fidelity.substeps <= 32


class Dying(Diffusion):
    """Its noise takes it to zero, where the logarithm's sub-steps blow up."""

    state_names, state_support = ("size",), constraints.positive
    noise = parameter(1.0, constraints.positive)

    def start(self, step):
        return LogNormal(step.time.new_ones(1), 0.3)

    def drift(self, state, step):
        return 0.2 * state

    def diffusion(self, state, step):
        return self.noise[..., None] * state.sqrt()

    def emission(self, state, step):
        return Normal(state[..., 0], 1.0)


def dying(n_copies):
    series = as_series([[3.0, 2, 1, 2, 1, 1, 0, 1, 0, 0]] * n_copies)
    series = replace(series, row_times=np.tile(np.arange(10.0), n_copies))
    mixture = Mixture(build_family(Dying, {}, DataProfile.of(series)), 1, {"substeps": 4})
    return mixture, Batch.from_series(series, torch.float64)


def test_particles_that_blow_up_do_not_raise_the_likelihood():
    (mixture, batch), everyone = dying(32), torch.ones(32, 1, dtype=torch.bool)
    plain, steered = (
        choose_backend(mixture.family, 500, name).joint(mixture, batch, everyone, 0).numpy()
        for name in ("bootstrap", "defensive")
    )
    assert steered.mean() == pytest.approx(plain.mean(), abs=0.15)


def test_paths_that_touch_their_bound_do_not_double_the_sub_steps_for_ever():
    mixture, batch = dying(100)
    assert sub_steps.resolved(*finished(mixture, batch)).fidelity.substeps <= 8
