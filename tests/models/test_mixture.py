import pickle

import numpy as np
import pytest
import torch
from scipy import stats

from lit_mssm.errors import InputError
from lit_mssm.families.registry import build_family
from lit_mssm.families.synthetic import simulate
from lit_mssm.inference.backends import choose_backend
from lit_mssm.io.containers import as_series
from lit_mssm.models import DataProfile, Step
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.validation import checked_batch
from lit_mssm.settings import Settings, find_config

NO_STEP = Step(torch.zeros(1, 0), torch.zeros(1))


def mixture(family, n_clusters, **options):
    return Mixture(build_family(family, {}, DataProfile.standard()), n_clusters, **options)


def shipped(name, **simulation):
    return Settings.from_file(find_config(name)).updated({"data.simulation": simulation})


def test_parameter_counts_are_the_papers():
    assert mixture("stuart_landau", 3).n_parameters == 3 * 12 + 2
    assert mixture("sir", 2).n_parameters == 2 * 7 + 1
    assert len(mixture("stuart_landau", 3).initial_state) == 3 * 5
    assert mixture("stuart_landau", 3, fixed={"a1": None}).n_parameters == 3 * 13 + 2


def test_fixed_and_shared_entries_hold_whatever_the_free_numbers_are():
    fixed = {"b1": [0.3, None], "state_noise": [[None, 0], [0, 0.07]]}
    model = mixture("stuart_landau", 2, fixed=fixed, shared=["obs_noise"])
    assert model.n_parameters == 25 - 1 - 4 - 1
    model.set_vector(torch.linspace(-1, 1, len(model.vector())))
    values = model.values()
    assert values["b1"][0].item() == pytest.approx(0.3) != values["b1"][1].item()
    assert values["state_noise"][:, 1].tolist() == [[0, pytest.approx(0.07)]] * 2
    assert values["obs_noise"][0] == values["obs_noise"][1]


@pytest.mark.parametrize("family", ["stuart_landau", "sir"])
def test_a_pickled_mixture_has_the_same_parameters(family):
    model = mixture(family, 2)
    model.set_vector(torch.linspace(-1, 1, len(model.vector())))
    torch.testing.assert_close(pickle.loads(pickle.dumps(model)).values(), model.values())


def test_part_of_a_simplex_can_be_fixed():
    model = mixture("sir", 1, fixed={"initial_mean": [None, None, 0.2]})
    model.set_values({"initial_mean": [0.7, 0.1, 0.2]})
    assert model.n_parameters == 6
    assert model.values()["initial_mean"][0].tolist() == pytest.approx([0.7, 0.1, 0.2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"b3": 1}}, "no parameter 'b3'"),
        ({"shared": ["noise"]}, "model.shared"),
        ({"fixed": {"a2": -1}}, "model.fixed.a2.*outside its range"),
        ({"fixed": {"a2": [1, 2, 3]}}, "each of the 2 clusters"),
        ({"fixed": {"a2": "big"}}, "expected numbers"),
        ({"fixed": {"state_noise": [[1, 1], [0, 1]]}}, "outside its range"),
        ({"fixed": {"a2": [1, None]}, "shared": ["a2"]}, "is shared"),
    ],
)
def test_bad_parameter_settings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        mixture("stuart_landau", 2, **options)


def test_oscillator_simulates_the_printed_equations():
    series, states = simulate(shipped("sl", sizes=[40, 40, 40]))
    a2, b1, b2 = np.repeat([[0.5, 1.5, 1.0], [0.5, 0.8, 0.2], [0.1, 0.2, 0.0]], 40, 1)[..., None]
    x, y = states[:, :-1, 0], states[:, :-1, 1]
    next_x = x + x - b1 * y - (x**2 + y**2) * (a2 * x - b2 * y)
    next_y = y + y + b1 * x - (x**2 + y**2) * (a2 * y + b2 * x)
    noises = (
        states[:, 1:, 0] - next_x,
        states[:, 1:, 1] - next_y,
        series.values[..., 0] - states[..., 1],
    )
    for noise in noises:
        assert stats.kstest(noise.ravel() / 0.05, "norm").pvalue > 0.001


def test_epidemic_has_the_papers_densities():
    model = mixture("sir", 1).models(torch.tensor([0]))
    before, after = torch.tensor([[[0.7, 0.2, 0.1]], [[0.62, 0.26, 0.12]]], dtype=torch.float64)
    mean = np.array([0.7 - 0.5 * 0.7 * 0.2, 0.2 + 0.5 * 0.7 * 0.2 - 0.1 * 0.2, 0.1 + 0.1 * 0.2])
    moved = model.transition(before.log(), NO_STEP).log_prob(after.log())
    assert moved.item() == pytest.approx(stats.dirichlet.logpdf(after[0].numpy(), 1000 * mean))
    seen = model.emission(after.log(), NO_STEP).log_prob(torch.tensor(0.25, dtype=torch.float64))
    assert seen.item() == pytest.approx(stats.beta.logpdf(0.25, 260, 740))


@torch.no_grad()
def test_gamma_form_has_the_same_likelihood():
    series = simulate(shipped("sir", sizes=[6], length=12, params={"beta": 0.5, "gamma": 0.1}))[0]
    torch.manual_seed(0)
    totals = []
    for name in ("sir", "sir_gamma"):
        model = mixture(name, 1).models(torch.zeros(6, 1, dtype=torch.long))
        totals.append(
            choose_backend(model, 4000).run(model, checked_batch(model, series)).log_likelihood
        )
    torch.testing.assert_close(*totals, atol=0.35, rtol=0)


def test_diverging_simulation_is_an_error():
    with pytest.raises(InputError, match="cluster 1 diverges"):
        simulate(shipped("sl", sizes=[2, 2, 2], length=30, params={"a1": [1, 6, 1]}))


def test_percentages_are_refused_with_the_series_named():
    with pytest.raises(InputError, match="series '1' has y = 35 at step 2.*divide percentages"):
        checked_batch(mixture("sir", 1).family, as_series([[0, 0.1, 0.2], [0, 0.5, 35]]))
