"""Simulators and whole-number states, against exact recursions."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Binomial, Gamma, Normal, constraints

from benchmarks.zoo.populations import BirthDeath, Branching, counts_likelihood, population_chain
from lit_mssm import InputError, StateSpaceMixture
from lit_mssm.data.batch import Batch
from lit_mssm.families.synthetic import simulate
from lit_mssm.inference.backends import choose_backend
from lit_mssm.io.containers import as_series
from lit_mssm.kernels.scans import stepwise
from lit_mssm.models import DataProfile, Simulator, parameter, vector
from lit_mssm.models.densities import at_defaults, steps_of
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.simulation import draw_paths
from lit_mssm.settings import Settings
from lit_mssm.settings.reading import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.FitWarning")


@stepwise()
def drawn(count, chance):
    return torch.binomial(count, chance), torch.poisson(count * chance)


@pytest.mark.parametrize(
    ("count", "chance"),
    [(0, 0.3), (3, 0.9), (47, 0.5), (50, 0.5), (1e7, 2e-6), (3e6, 0.01), (9, 1)],
)
def test_compiled_counts_have_their_distributions(count, chance):
    torch.manual_seed(0)
    found = drawn.compiled(*(torch.full((400, 500), x).double() for x in (count, chance)))
    exact = stats.binom(int(count), chance), stats.poisson(count * chance)
    for draws, dist in zip(found, exact, strict=True):
        values, counts = np.unique(draws, return_counts=True)
        assert np.abs(counts.cumsum() / draws.numel() - dist.cdf(values)).max() < 0.004
        assert dist.pmf(values).min() > 1e-10


def simulated(kind, truth, n_series, length):
    simulation = {"sizes": [n_series], "length": length, "params": truth}
    return simulate(Settings().updated({"data.simulation": simulation}), kind)[0].values[..., 0]


@pytest.mark.parametrize(
    ("kind", "truth"),
    [
        (BirthDeath, {"birth": 0.3, "death": 0.7, "immigration": 4.0}),
        (Branching, {"offspring": 0.8, "immigration": 1.5}),
    ],
)
def test_a_population_is_fitted_as_an_exact_recursion_would_have_it(kind, truth):
    X = simulated(kind, truth, 40, 20)
    fixed = {"birth": 0.3} if kind is BirthDeath else None
    model = StateSpaceMixture(1, kind, fixed=fixed).fit(X)
    found = {name: float(model.params_[name][0]) for name in truth}

    def exact(values):
        return counts_likelihood(X, *population_chain(values, 60)).sum()

    assert model.converged_ and model.result_.summary["filter"]["compiled"]
    assert 40 * model.result_.summary["log_likelihood"] == pytest.approx(exact(found), abs=3)
    table = model.summary().set_index("parameter").query("status == 'estimated'")
    steps = np.diag(table.std_error / 20)

    def at(move):
        return exact(found | (table.estimate + move).to_dict())

    slope = np.array([at(a) - at(-a) for a in steps]) * 10
    bend = 100 * np.array(
        [[at(a - b) + at(b - a) - at(a + b) - at(-a - b) for a in steps] for b in steps]
    )
    assert len(table) == 2 and slope @ np.linalg.solve(bend, slope) < 1  # in squared errors
    assert np.diag(np.linalg.inv(bend)) ** 0.5 == pytest.approx(1, abs=0.35)

    # The first state is where paths that share ancestors would have no spread left.
    first, moves, means = population_chain(found, 60)
    later = np.ones(60)
    for count in X[0, :0:-1]:
        later = moves @ (later * stats.poisson.pmf(count, means))
    chances = first * stats.poisson.pmf(X[0, 0], means) * later
    posterior = stats.rv_discrete(values=(range(60), chances / chances.sum()))
    draws = model.draw_states(X[:1], 500)[:, 0, 0, 0]
    assert (draws.mean(), draws.std()) == pytest.approx(
        (posterior.mean(), posterior.std()), abs=0.4
    )
    assert model.forecast(X[:1], 40).mean[0, -1, 0] == pytest.approx(
        np.linalg.matrix_power(moves, 200)[5] @ means, rel=0.15
    )


class Meter(Simulator):
    """Nothing is random: it adds up `rate` times the time since the row before, and the events."""

    state_names = ("calls", "used")
    accumulators, start_time, substeps = ("used",), -1.0, 4
    rate = parameter(2.0)

    def start(self, step):
        return torch.zeros(2)

    def advance(self, state, step):
        state[..., 0] += 1
        return state + vector(0 * step.dt, self.rate * step.time * step.dt)

    def jump(self, state, step):
        return state + vector(0 * step.time, step.inputs[..., 0])

    def emission(self, state, step):
        return Normal(state[..., 1] / (step.dt + 1), 1.0)


@pytest.mark.parametrize("n_particles", [2, 4096], ids=["torch", "compiled"])
def test_sub_steps_accumulators_and_events_follow_the_rows(n_particles):
    frame = pd.DataFrame(
        {"id": 1, "t": [0, 0.5, 0.5, 4], "y": [1, 0, 2, 3], "tip": [0, 7, np.nan, 1]}
    )
    options = ReadOptions(time=["t"], values=["y"], events=["tip"], step="recorded")
    series = as_series(frame, options=options)
    batch, mixture = (
        Batch.from_series(series, torch.float64),
        Mixture(Meter(DataProfile.of(series)), 1),
    )
    model = mixture.models(torch.zeros(1, 1).long())
    run = choose_backend(mixture.family, n_particles).run(model, batch)
    used = np.array([-0.75, 0.375, 7, np.arange(0.75, 4.1, 0.25).sum() / 2])
    assert run.paths(1)[0, 0].numpy() == pytest.approx(np.c_[[4, 6, 6, 20], used])
    exact = stats.norm.logpdf(frame.y, used / (batch.dt[0].numpy() + 1)).sum()
    assert run.log_likelihood.item() == pytest.approx(exact)
    assert draw_paths(model, steps_of(batch))[0][0, 0, :, 1].numpy() == pytest.approx(used)


class Deaths(Simulator):
    state_names = ("alive",)
    state_support = constraints.nonnegative_integer
    chance = parameter(0.9, constraints.unit_interval)

    def start(self, step):
        return torch.tensor([5.0])

    def advance(self, state, step):
        return Binomial(state, self.chance[..., None]).sample()

    def emission(self, state, step):
        return Normal(state, 1.0)


def test_a_draw_from_parameters_alone_is_each_particles_own():
    class Gusts(Deaths):
        def advance(self, state, step):
            return Gamma(self.chance, 1.0).sample()[..., None]

    model, state, step = at_defaults(Gusts(DataProfile.standard()))
    assert len(model.transition(state.expand(1, 50, 1), step).sample().unique()) == 50


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"advance": lambda _, x, step: x - 1}, "advance gives alive = -1 at step 6 .*from 0 up"),
        ({"advance": lambda _, x, step: x + 0 * (3 - step.time[..., None]).sqrt()}, "NaN.*step 4"),
        (
            {
                "state_support": constraints.real,
                "advance": lambda _, x, step: torch.binomial(x, 1 + 0 * x) - 2,
            },
            "advance gives NaN.* at step 4 .*negative count",
        ),
        ({"start": lambda _, step: torch.tensor([0.5])}, "start gives alive = 0.5 at step 0"),
        ({"advance": lambda _, x, step: x + torch.rand(())}, "same for many particles"),
        ({"advance": lambda _, x, step: Binomial(x, 0.5)}, r"add \.sample"),
        ({"advance": lambda _, x, step: x[..., 0]}, "advance: it has shape"),
        ({"emission": lambda _, x, step: Normal(x, x)}, "emission has a density of NaN"),
        ({"accumulators": ("dead",)}, "accumulators: it must be"),
        ({"substeps": 1e6}, "9,000,000 steps"),
    ],
)
def test_a_mistake_is_named_with_its_method_and_step(changes, message):
    with pytest.raises(InputError, match=message):
        StateSpaceMixture(1, type("Wrong", (Deaths,), changes)).fit(np.arange(20.0).reshape(2, 10))
