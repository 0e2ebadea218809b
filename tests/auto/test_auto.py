"""`auto` as its users meet it: what it chooses, and that its fit is an ordinary one."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from lit_mssm import StateSpaceMixture
from lit_mssm.auto.routes import route_for
from lit_mssm.errors import AlreadyFinished, InputError
from lit_mssm.families.auto import _period
from lit_mssm.fitting import fit_mixture
from lit_mssm.io.containers import as_series
from lit_mssm.settings import Settings, family_defaults
from lit_mssm.sweep.grid import grid
from lit_mssm.sweep.running import load_job
from lit_mssm.training import datamodule

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")
CLASSES = np.arange(90) % 3
TIME = np.linspace(0, 1, 80)


def series_with(memories=(0.3, 0.3, 0.3), shapes=(0, 0, 0)):
    """Each series has a level and a loudness of its own."""
    random = np.random.default_rng(0)
    noise = [lfilter([1], [1, -memories[k]], random.normal(size=80)) for k in CLASSES]
    levels, log_scales = random.normal(size=(2, 90, 1))
    curves = np.array([shapes[k] + 0 * TIME for k in CLASSES])
    return levels + curves + 0.4 * np.exp(0.4 * log_scales) * np.array(noise)


@pytest.fixture(scope="module")
def by_shape():
    X = series_with(shapes=(2 * TIME - 1, 1 - 2 * TIME, np.sin(7 * TIME)))
    X[np.random.default_rng(1).random(X.shape) < 0.1] = np.nan
    X[::4, 65:] = np.nan
    return X, clone(StateSpaceMixture(family="auto")).fit(X)


def test_a_logarithm_is_advised_only_for_positive_values(by_shape):
    family = copy.copy(by_shape[1].result_.model.mixture.family)
    assert not any("--data.transform" in text for text in family.remedies().values())
    family.data = replace(family.data, lowest=[0.1])
    assert "--data.transform log" in family.remedies()["size_autocorrelation"]


def test_it_finds_shapes_and_their_number_through_gaps(by_shape):
    _, model = by_shape
    assert model.n_clusters_ == 3 and model.converged_
    assert adjusted_rand_score(CLASSES, model.labels_) > 0.95
    assert "curve over time" in model.result_.summary["model_choice"]
    rises = model.summary().query("parameter == 'rise'").set_index("cluster").loc[model.labels_[:2]]
    assert np.allclose(rises.estimate, [2, -2], atol=0.4) and (rises.std_error < 0.3).all()


def test_it_finds_dynamics_whatever_the_level_and_loudness():
    model = StateSpaceMixture(3, "auto").fit(series_with(memories=(0.85, 0.1, -0.7)))
    assert adjusted_rand_score(CLASSES, model.labels_) > 0.9
    found = model.summary().query("parameter == 'autocorrelation'").estimate
    assert np.allclose(sorted(found), [-0.7, 0.1, 0.85], atol=0.12)


def test_only_a_cycle_has_a_period():
    first, second = 2 * 0.98 * np.cos(2 * np.pi / 12), -(0.98**2)
    partial = torch.tensor([[first / (1 - second), second], [0.7, 0.0], [0.7, -0.2]])
    assert np.allclose(_period(partial), [12, np.nan, np.nan], atol=0.05, equal_nan=True)


def test_a_saved_fit_predicts_forecasts_smooths_and_simulates(by_shape, tmp_path):
    X, model = by_shape
    model.save(tmp_path, report=False)
    again = StateSpaceMixture.load(tmp_path)
    assert np.allclose(again.score_samples(X[:9]), model.score_samples(X)[:9], atol=1e-3)
    ahead = again.forecast(X[1:4, :60], 20)
    inside = (ahead.lower[..., 0] < X[1:4, 60:]) & (X[1:4, 60:] < ahead.upper[..., 0])
    assert inside[~np.isnan(X[1:4, 60:])].mean() > 0.7
    signal, seen = again.smooth(X[1:3]).mean[..., 1], ~np.isnan(X[1:3])
    assert np.allclose(signal[seen], X[1:3][seen], atol=1e-3)
    drawn, clusters = again.sample(60)
    assert (again.predict(drawn) == clusters).mean() > 0.9


def test_a_covariate_moves_membership():
    X = series_with(shapes=(2 * TIME, -2 * TIME, -2 * TIME))
    exposed = (CLASSES == 0) ^ (np.arange(90) % 5 == 0)  # an odds ratio of 16
    frame = pd.DataFrame({"id": np.repeat(range(90), 80), "time": np.tile(range(80), 90)})
    frame = frame.assign(y=X.ravel(), exposed=np.repeat(exposed * 1.0, 80))
    arguments = {"options": {"structure": "curve"}, "columns": {"covariates": ["exposed"]}}
    summary = StateSpaceMixture(2, "auto", **arguments).fit(frame).result_.summary
    effect = summary["membership"]["effects"][-1]
    assert effect["odds_ratio"] == pytest.approx(16, rel=0.1)
    assert effect["std_error"] == pytest.approx(np.sqrt(1 / 24 + 1 / 6 + 1 / 48 + 1 / 12), rel=0.1)


def test_constant_short_and_half_empty_series_have_a_likelihood():
    X = np.random.default_rng(0).normal(size=(12, 30, 2))
    X[0], X[1, 1:], X[2, :, 1], X[3, ::2] = 5.0, np.nan, np.nan, np.nan
    assert np.isfinite(StateSpaceMixture(2, "auto").fit(X).score_samples(X)).all()


RANDOM = np.random.default_rng(0)
REAL = as_series(RANDOM.normal(size=(20, 30)))


@pytest.mark.parametrize(
    ("series", "expected"),
    [
        (REAL, None),
        (as_series(RANDOM.poisson(200, (20, 30))), None),
        (as_series(RANDOM.poisson(2, (40, 30))), ("counts", None)),
        (as_series(RANDOM.integers(1, 6, (20, 4))), ("trajectory", "ordinal")),
        (as_series(RANDOM.normal(size=(20, 4))), ("trajectory", None)),
        (replace(REAL, row_times=RANDOM.random((20, 30)).cumsum(1).ravel()), ("continuous", None)),
    ],
)
def test_data_go_to_the_family_that_suits_them(series, expected):
    route = route_for(series)
    assert (route and (route.family, route.options.get("outcome"))) == expected


def test_another_family_gets_its_number_of_clusters_from_whole_fits(tmp_path):
    slopes = np.where(np.arange(60) % 2, 3.0, -3.0)[:, None]
    X = slopes * np.arange(4) + np.random.default_rng(0).normal(size=(60, 4))
    model = StateSpaceMixture(None, "auto", overrides={"refine.starts": 2}).fit(X)
    assert (model.result_.summary["family"], model.n_clusters_) == ("trajectory", 2)
    model.save(tmp_path, report=False)
    assert (StateSpaceMixture.load(tmp_path).predict(X[:6]) == model.labels_[:6]).all()


def test_the_cells_of_a_sweep_share_one_structure():
    simulation = {"sizes": [20, 20], "params": {"position": [[1, 0, 0], [-1, 0, 0]]}}
    settings = family_defaults("auto").updated({"data.simulation": simulation})
    assert load_job(settings, grid([1, 2], 1))[0].model.options["structure"] in ("curve", "both")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"options": {"structure": "shape"}}, "structure must be one of dynamics, memory, season"),
        ({"options": {"lags": 0}}, "lags must be a whole number"),
        ({"varying": "all"}, "model.varying does not apply"),
    ],
)
def test_a_bad_setting_is_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        StateSpaceMixture(2, "auto", **arguments).fit(REAL.values)


def test_auto_says_that_a_run_is_finished_before_it_searches(tmp_path, monkeypatch):
    series = as_series(np.random.default_rng(0).normal(size=(12, 10)))
    given = {"folder": tmp_path, "report": False}
    fit_mixture(Settings(), series, **given)
    with pytest.raises(InputError, match="holds a run"):
        fit_mixture(Settings(), series.take(range(11)), **given)
    monkeypatch.delattr(datamodule, "choose_model")
    with pytest.raises(AlreadyFinished):
        fit_mixture(Settings(), series, **given)
