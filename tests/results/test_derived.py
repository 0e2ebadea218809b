"""Derived quantities against formulas and simulations, and the sentences made of them."""

import math

import numpy as np
import pytest
import torch
from statsmodels.tsa.arima_process import arma_acovf

from lit_mssm.families.counts import Counts
from lit_mssm.families.linear import Linear
from lit_mssm.families.sir import SIR
from lit_mssm.families.stuart_landau import StuartLandau
from lit_mssm.families.volatility import Volatility
from lit_mssm.models import DataProfile, Step
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.simulation import draw_paths
from lit_mssm.results.contrasts import describe_clusters
from lit_mssm.results.derived import derived_estimates, derived_summaries
from lit_mssm.results.estimates import Estimate, format_estimate
from lit_mssm.runtime.randomness import seeded

PROFILE = DataProfile.standard()


def mixture_of(family, n_clusters=1, **values):
    mixture = Mixture(family, n_clusters).requires_grad_(False)
    mixture.set_values(values)
    return mixture


def derived(mixture):
    return [cluster["derived"] for cluster in derived_summaries(mixture, None)]


def simulated(mixture, n_series, length):
    time = torch.arange(length).to(mixture.logits).expand(n_series, -1)
    with seeded(0):
        model = mixture.models(torch.zeros(n_series, 1).long())
        return draw_paths(model, Step(time[..., None][..., :0], time))[1][:, 0, :, 0].numpy()


def test_linear_dynamics_ignore_spare_states():
    lags = [1.6, -0.8, 0, 0], [0.8, 0, 0.02, -0.02], [1.02, 0, 0, 0]
    dynamics = np.array([np.c_[own, np.eye(4, 3)] for own in lags])
    values = {"dynamics": dynamics, "state_noise": [[0.5]], "obs_noise": [0.3]}
    cycle, decay, growth = derived(mixture_of(Linear(PROFILE), 3, **values))
    signal = arma_acovf([1, -1.6, 0.8], [1], 1, 0.25)[0]
    assert cycle == pytest.approx(
        {
            "period": 2 * math.pi / math.acos(0.8**0.5),
            "half_life": math.log(0.5) / math.log(0.8**0.5),
            "signal_share": signal / (signal + 0.09),
            "standard_deviation": (signal + 0.09) ** 0.5,
        }
    )
    assert decay["period"] is None and decay["half_life"] == pytest.approx(3, abs=0.1)
    assert set(growth.values()) == {None}


def test_the_error_of_r0_is_that_of_a_ratio():
    mixture = mixture_of(SIR(PROFILE), 2, beta=[0.6, 0.3], gamma=[0.2, 0.1])
    covariance = 1e-4 * torch.eye(len(mixture.vector())).double()
    beta, gamma = mixture.slots[:, :2].T
    covariance[beta[0], gamma[0]] = covariance[gamma[0], beta[0]] = 0.5e-4
    covariance[gamma[1], gamma[1]] = 4.0
    rows = derived_estimates(derived_summaries(mixture, covariance), refined=True)
    assert [format_estimate(row) for row in rows][:2] == ["3.000 ± 0.030", "3 ± ?"]


def test_the_oscillators_cycle():
    quiet = {"state_noise": 1e-6 * np.eye(2), "obs_noise": 1e-6}
    mixture = Mixture(
        StuartLandau(PROFILE), 1, {"a1": 0.3, "a2": 0.5, "b1": 0.6, "b2": 0.2} | quiet
    )
    values, (found,) = simulated(mixture, 1, 600)[0, 100:], derived(mixture)
    assert found["amplitude"] == pytest.approx(values.max(), rel=0.01)
    assert found["period"] == pytest.approx(1000 / np.diff(values > 0).sum(), rel=0.02)


def test_volatility_and_counts():
    mixture = mixture_of(Volatility(PROFILE), level=1.0, persistence=0.5, state_noise=0.5)
    values, (found,) = simulated(mixture, 20_000, 10), derived(mixture)
    expected = [values.std(), (values**4).mean() / values.var() ** 2, 1.0]
    assert list(found.values()) == pytest.approx(expected, rel=0.03)
    given = {"level": 5.0, "drift": 0.2, "dispersion": 1e-3, "season": [[0.5, 0.0]]}
    mixture = mixture_of(Counts(PROFILE, period=4, harmonics=1), **given)
    medians, (found,) = np.median(simulated(mixture, 2000, 40), 0), derived(mixture)
    assert found["long_run_rate"] == pytest.approx(medians[39], rel=0.03)
    assert found["peak_to_trough"] == pytest.approx(medians[36] / medians[38], rel=0.03)


def test_sentences_tell_each_cluster_from_all_others():
    table = {
        "dynamics[0,0]": [0.1, 5.0, 9.0, 0.0],
        "level": [1000.0, 1000.0, 1002.0, 0.0],
        "period": [np.nan, 12.0, np.nan, 3.0],
        "same": [1.0, 1.1, 0.9, 50.0],
    }
    rows = {n: [Estimate.of(k, n, v, 0.1) for k, v in enumerate(own)] for n, own in table.items()}
    sentences = describe_clusters(rows, ["period"], [5, 5, 5, 0])
    assert sentences[1].startswith("Cluster 1 has the only period (12) and a lower level than clu")
    assert sentences[2].startswith("Cluster 2 has the highest level (1002 against 1000) and")
    assert sentences[3] == ""
    assert "No single" in describe_clusters({"same": rows["same"][:2]}, [], [5, 5])[0]
