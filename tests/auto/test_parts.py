"""`auto` finds trends, seasons, inputs, zeros and shifts, and forecasts with them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score

from lit_mssm import StateSpaceMixture
from lit_mssm.auto.periods import repeating_periods

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")
pytestmark = [pytestmark, pytest.mark.filterwarnings("ignore::lit_mssm.errors.ReadingWarning")]


def noise(count, length, memory=0.0, seed=0):
    shocks = np.random.default_rng(seed).normal(size=(count, length + 30))
    return lfilter([1], [1, -memory], shocks)[:, 30:]


def bump(time, center, width):
    return np.exp(-(((time - center) / width) ** 2))


def table(values, times, **columns):
    count, length = values.shape
    known = {"id": np.repeat(range(count), length), "time": np.tile(times, count)}
    return pd.DataFrame(known | {"y": values.ravel()} | columns)


def coverage(bands, future):
    return ((bands.lower[..., 0] <= future) & (future <= bands.upper[..., 0])).mean(0)


STEPS = np.arange(72)
PANELS = {  # and the mean absolute error of the true model's forecasts
    "walks": (noise(150, 72, 1.0), 0.8 * np.sqrt(np.arange(1, 13)).mean()),
    "lines": (noise(150, 72) + noise(150, 1, seed=1) * STEPS / 3, 0.8),
    "waves": (noise(150, 72) + 3 * np.sin(STEPS * np.pi / 6 + 9 * noise(150, 1, seed=1)), 0.8),
}


@pytest.mark.parametrize("name", PANELS)
def test_forecasts_are_near_the_best_and_their_bands_hold(name):
    values, best = PANELS[name]
    bands = StateSpaceMixture().fit(values[:, :60]).forecast(horizon=12)
    assert np.abs(bands.mean[..., 0] - values[:, 60:]).mean() < 1.15 * best
    assert 0.86 < coverage(bands, values[:, 60:]).mean() < 0.94


def test_growth_in_proportion_goes_on_and_a_fall_stays_positive():
    rates = np.where(np.arange(30) % 2, 0.05, -0.08)[:, None]
    values = 50 * np.exp(rates * STEPS + 0.03 * noise(30, 72))
    model = StateSpaceMixture().fit(values[:, :48])
    bands = model.forecast(horizon=24)
    assert np.allclose(bands.median[:, -1, 0] / values[:, -1], 1, atol=0.15)
    assert (bands.lower > 0).all()
    assert np.array_equal(pickle.loads(pickle.dumps(model)).forecast(horizon=24).upper, bands.upper)


def test_a_short_series_takes_the_season_of_its_cluster():
    kinds, months = np.arange(60) % 2, pd.date_range("2020-01-01", periods=36, freq="MS")
    values = 3 * noise(2, 12, seed=1)[kinds][:, np.arange(36) % 12] + noise(60, 36) / 2
    frame = table(values, months)
    model = StateSpaceMixture().fit(frame[frame.time < months[30]])
    assert adjusted_rand_score(kinds, model.labels_) == 1
    # Eight months, and four years later: the other four have never been seen in these series.
    later = table(values[:10, :8], months[:8] + pd.DateOffset(years=4))
    assert np.abs(model.forecast(later, 4).mean[..., 0] - values[:10, 8:12]).mean() < 0.7


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (noise(30, 120, 0.9), ()),
        (noise(30, 120, 1.0), ()),
        (noise(30, 120) + noise(30, 7, seed=1)[:, np.arange(120) % 7], (7,)),
        (noise(30, 120) + 9 * np.sin(np.arange(120) * 2 * np.pi / 7.5), (7.5,)),
    ],
)
def test_periods_are_found_in_the_data(values, expected):
    seen = torch.ones(values.shape, dtype=torch.bool)
    assert repeating_periods(torch.tensor(values), seen, 60) == pytest.approx(expected)


def test_a_day_that_starts_late_keeps_its_hours():
    late, hours = np.arange(40) >= 20, pd.date_range("2024-01-01", periods=24, freq="h")
    frame = table(
        3 * bump(np.arange(24), np.where(late, 14, 8)[:, None], 2.5) + noise(40, 24) / 3, hours
    )
    model = StateSpaceMixture(2).fit(frame)
    cut = frame[frame.time.dt.hour >= 6].assign(time=lambda rows: rows.time + pd.Timedelta(days=9))
    assert adjusted_rand_score(late, model.labels_) == 1
    assert (model.predict(cut) == model.labels_).all()


def test_an_input_has_its_total_effect_in_the_units_of_the_data():
    heat, gains = 15 + 5 * noise(40, 110, 0.3, seed=1), np.where(np.arange(40) % 2, 2.0, -1.0)
    values = lfilter([0.4], [1, -0.6], gains[:, None] * (heat - 15)) + noise(40, 110)
    model = StateSpaceMixture(2).fit(values[:, :100], inputs=heat[:, :100])
    assert model.result_.summary["family"] == "auto"
    found = model.summary().query("parameter.str.startswith('input_effect')").set_index("cluster")
    assert np.allclose(found.estimate[model.labels_[:2]], gains[:2], atol=0.1)
    assert found.std_error.between(0.002, 0.05).all()
    bands = model.forecast(horizon=10, future_inputs=heat[:, 100:])
    assert np.abs(bands.mean[..., 0] - values[:, 100:]).mean() < 1.0
    drawn, clusters = model.sample(30)
    assert (model.predict(drawn, inputs=heat[:30, :100]) == clusters).all()


def test_intermittent_demand_has_zeros_and_one_mean():
    random = np.random.default_rng(0)
    values = random.gamma(3, 40, (30, 90)) * (random.random((30, 90)) < 0.1)
    model = StateSpaceMixture().fit(values)
    bands = model.forecast(horizon=3)
    assert model.n_clusters_ == 1 and not bands.lower.any() and not bands.median.any()
    assert np.square(bands.mean.mean(1) - 12).mean() < np.square(values.mean(1) - 12).mean() / 3
    assert (model.sample(50)[0] == 0).mean() == pytest.approx(0.9, abs=0.03)


def test_shifted_shapes_are_lined_up():
    kinds, time = np.arange(60) % 2, np.linspace(0, 1, 100) + 0.08 * noise(60, 1, seed=1)
    dips = np.where(kinds, 0.62, 0.38)[:, None]
    values = bump(time, 0.5, 0.05) - 0.6 * bump(time, dips, 0.05) + 0.1 * noise(60, 100)
    model = StateSpaceMixture(2).fit(values)
    assert "shift" in model.result_.summary["model_choice"]
    assert adjusted_rand_score(kinds, model.labels_) == 1
    assert np.abs(model.smooth(values[:5]).mean[..., 0] - values[:5]).mean() < 0.1


def test_a_cloud_of_sizes_is_one_cluster_and_white_noise_has_no_curve():
    sizes = np.exp(noise(200, 1, seed=1))
    assert StateSpaceMixture().fit(sizes * (5 + noise(200, 50))).n_clusters_ == 1
    model = StateSpaceMixture().fit(noise(200, 30))
    assert model.n_clusters_ == 1 and "curve" not in model.result_.summary["model_choice"]
    found = model.summary().set_index("parameter").estimate
    assert found["noise"] == pytest.approx(1, abs=0.1)


def test_the_order_of_the_rows_changes_nothing():
    values, order = noise(24, 40, 0.5), np.random.default_rng(0).permutation(24)
    first, second = (StateSpaceMixture(3).fit(rows) for rows in (values, values[order]))
    assert adjusted_rand_score(first.labels_[order], second.labels_) == 1
    assert np.allclose(first.forecast(horizon=2).upper[order], second.forecast(horizon=2).upper)


def test_whole_numbers_with_dynamics_stay():
    values = np.vstack([noise(20, 30, 0.7), noise(20, 30, -0.5, seed=1)]).clip(-4, 4).round()
    model = StateSpaceMixture(2).fit(values)
    assert model.result_.summary["family"] == "auto"
    assert adjusted_rand_score(np.arange(40) < 20, model.labels_) > 0.85


@pytest.mark.parametrize("family", ["auto", "trajectory"])
def test_a_series_without_values_goes_by_its_covariates(family):
    is_large = np.arange(60) % 2
    shop = np.where(is_large ^ (np.arange(60) % 20 < 2), "mall", "kiosk")
    frame = table(10 + 20 * is_large[:, None] + noise(60, 12), range(12), shop=shop.repeat(12))
    model = StateSpaceMixture(2, family, columns={"covariates": ["shop"]}).fit(frame)
    new = pd.DataFrame({"id": ["a", "b"], "time": 0, "y": np.nan, "shop": ["mall", "kiosk"]})
    assert np.allclose(model.predict_proba(new)[:, model.labels_[1]], [0.9, 0.1], atol=0.03)
    ahead = model.forecast(new, 2, as_frame=True)
    assert ahead.time.tolist() == [0, 1, 0, 1]
    assert np.allclose(ahead["mean"], [28, 28, 12, 12], atol=1)
