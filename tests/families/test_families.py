"""Every family simulates, fits, recovers its parameters, saves and reloads; and hard input."""

from dataclasses import replace

import numpy as np
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX

from lit_mssm.agreement import adjusted_rand_index, contingency, matched_columns
from lit_mssm.errors import InputError
from lit_mssm.families.synthetic import simulate, true_mixture
from lit_mssm.fitting import fit_mixture
from lit_mssm.io.containers import as_series
from lit_mssm.report.page import save_fit
from lit_mssm.results.storage import load_fit
from lit_mssm.settings import Settings, find_config

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")

SHORT = {"training.steps_per_epoch": 10, "refine.max_epochs": 5}
SIZES, LENGTH = "data.simulation.sizes", "data.simulation.length"

# A config, changes to it, and the largest error allowed in each parameter.
CONTRACTS = {
    "stuart_landau": (
        "sl",
        {SIZES: [24] * 3, LENGTH: 64},
        {"a2": 0.15, "b1": 0.15, "obs_noise": 0.02},
    ),
    "sir": ("sir", {SIZES: [24] * 2, LENGTH: 40}, {"beta": 0.05, "gamma": 0.01}),
    "linear": (
        "linear",
        {
            "model.options.state_dim": 2,
            "data.simulation": {"n_inputs": 1, "missing": 0.1, "min_length": 60, "sizes": [30, 20]},
            "data.simulation.params": {
                "dynamics": [[[1.6, 1], [-0.8, 0]], [[0.6, 1], [-0.8, 0]]],
                "obs_input": [[1.0]],
            },
        },
        {"dynamics": 0.06, "obs_input": 0.1, "mean": 0.2},
    ),
    "counts": (
        "counts",
        {
            SIZES: [24] * 2,
            LENGTH: 56,
            "model.options": {"period": 7, "harmonics": 1},
            "data.simulation.n_inputs": 1,
            "data.simulation.params": {"season": [[0.5, -0.3]], "input_effect": [0.3]},
        },
        {"level": 0.35, "persistence": 0.2, "season": 0.1, "input_effect": 0.05},
    ),
    "volatility": (
        "volatility",
        {SIZES: [20] * 2, LENGTH: 100, "data.simulation.params.level": [0.0, 4.0]},
        {"level": 0.4, "persistence": 0.25, "state_noise": 0.2},
    ),
    "own": (
        "docs/examples/ricker.yaml",
        {SIZES: [20] * 2, LENGTH: 40},
        {"growth": 0.15, "capacity": 6.0, "noise": 0.03},
    ),
    "own linear": (
        "linear",
        {"model.family": "docs/examples/local_trend.py:LocalTrend", SIZES: [20] * 2},
        {"noise": 0.1, "obs_noise": 0.1},
    ),
}


def settings_of(config, changes=()):
    return Settings.from_file(find_config(config)).updated(dict(changes))


@pytest.mark.parametrize("name", CONTRACTS)
def test_family_contract(name, tmp_path):
    config, changes, allowed = CONTRACTS[name]
    settings = settings_of(config, SHORT | changes)
    if name == "own linear":
        settings.data.simulation.params = {"noise": [[0.5, 0.02], [0.3, 0.3]], "obs_noise": [0.4]}
    series, _ = simulate(settings)
    fit = fit_mixture(settings, replace(series, labels=None))

    table = contingency(series.labels, fit.assignment.clusters)
    assert adjusted_rand_index(table) > 0.85
    truth, estimates = true_mixture(settings).values(), fit.model.mixture.values()
    for parameter, error in allowed.items():
        estimate = estimates[parameter][matched_columns(table)]
        np.testing.assert_allclose(estimate, truth[parameter], atol=error, err_msg=parameter)

    save_fit(fit, tmp_path, report=False)
    loaded, few = load_fit(tmp_path, settings.model.family), series.take([0, -1])
    assert loaded.summary == fit.summary
    inputs = few.inputs[:, :3] if few.input_names else None
    before, after = (
        model.forecast(few, 3, 0.9, inputs).mean for model in (fit.model, loaded.model)
    )
    assert before.isfinite().all() and (before == after).all()


def test_a_simulation_has_the_gaps_and_lengths_asked_for():
    changes = {"data.simulation": {"missing": 0.2, "min_length": 60}}
    series, _ = simulate(settings_of("linear", changes))
    inside = np.arange(100) < series.lengths[:, None]
    assert np.isnan(series.values[inside]).mean() == pytest.approx(0.2, abs=0.015)
    assert 60 <= series.lengths.min() < 65 and np.isnan(series.values[~inside]).all()


def autoregressions(n_series, length, coefficient, n_channels=1):
    values = np.random.default_rng(length).normal(size=(n_series, length, n_channels))
    for time in range(1, length):
        values[:, time] += coefficient * values[:, time - 1]
    return values


def pair(n_channels=1):
    return np.concatenate(
        [autoregressions(8, n, c, n_channels) for n, c in ((60, 0.9), (60, -0.4))]
    )


def test_estimates_and_errors_match_statsmodels():
    y = autoregressions(1, 1500, 0.8)[0, :, 0] + np.random.default_rng(0).normal(size=1500)
    other = SARIMAX(y, order=(1, 0, 0), measurement_error=True).fit(disp=False, cov_type="oim")
    fixed = {"mean": [0.0], "initial_mean": [0.0], "initial_scale": [[1.67]]}
    model = {"n_clusters": 1, "options": {"state_dim": 1}, "fixed": fixed}
    found = fit_mixture(settings_of("linear", {"model": model}), as_series(y[None]))
    cluster = found.summary["clusters"][0]
    assert found.summary["log_likelihood"] == pytest.approx(other.llf, abs=0.1)
    assert cluster["params"]["dynamics"][0][0] == pytest.approx(other.params[0], abs=0.005)
    assert cluster["std_errors"]["dynamics"][0][0] == pytest.approx(other.bse[0], rel=0.12)


HARD = {
    "huge": lambda: pair() * 1e9,
    "tiny": lambda: pair() * 1e-9,
    "far from zero": lambda: pair() + 1e9,
    "constant series": lambda: pair() * (np.arange(16) < 8)[:, None, None],
    "constant channel": lambda: pair(2) * [0, 1],
}


@pytest.mark.parametrize("name", HARD)
def test_linear_separates_hard_input(name):
    settings = settings_of("linear", {"model.options.state_dim": 2, "refine.max_epochs": 2})
    fit = fit_mixture(settings, as_series(HARD[name]()))
    assert adjusted_rand_index(contingency(np.arange(16) < 8, fit.assignment.clusters)) == 1


def test_entries_fixed_by_cluster_find_their_series():
    fixed = {"dynamics": [[[-0.4, 1], [None, 0]], [[0.9, 1], [None, 0]]]}
    model = {"options": {"state_dim": 2, "moving_average": False}, "fixed": fixed}
    fit = fit_mixture(settings_of("linear", {"model": model}), as_series(pair()))
    dynamics = fit.model.mixture.values()["dynamics"][fit.assignment.clusters]
    assert dynamics[:, 0, 0].tolist() == [0.9] * 8 + [-0.4] * 8
    free = dynamics[:, 1, 0].abs()  # the truth is 0, which an estimate never is
    assert 0 < free.min() <= free.max() < 0.15


@pytest.mark.parametrize("size", [0, -1])
def test_a_count_without_exposure_is_refused(size):
    exposure = np.ones((3, 5))
    exposure[2, 4] = size
    with pytest.raises(InputError, match=rf"series number 2 .* exposure of {size} at step 4"):
        settings = settings_of("counts", {"model.options.exposure": 0})
        fit_mixture(settings, as_series(np.ones((3, 5)), exposure))
