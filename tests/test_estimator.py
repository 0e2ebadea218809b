"""The scikit-learn estimator, on fits small enough to take a second or two."""

import json
import logging
import os
import pickle
import random
import re
import signal
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold
from torch.distributions import Normal, constraints

from lit_mssm import FitError, FitWarning, InputError, StateSpaceMixture, fitting
from lit_mssm.cli import main
from lit_mssm.estimator_settings import seed_of, settings_of
from lit_mssm.models import Gaussian, StateSpaceModel, parameter
from lit_mssm.settings import Settings, SimulationSettings, find_config

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.FitWarning")

ROOT = Path(__file__).parent.parent
SHORT = {
    "training.cyclical_epochs": 1,
    "training.decay_epochs": 1,
    "training.fine_tune_epochs": 0,
    "training.steps_per_epoch": 10,
    "training.annealing.alpha": 0,
    "training.max_reseeds": 0,
    "refine.max_epochs": 4,
}
TINY = SHORT | {"training.steps_per_epoch": 2, "refine.max_epochs": 0}
TRUTH = np.repeat([0, 1], [18, 12])


class Level(StateSpaceModel):
    """A level plus noise, whose likelihood is known; each input adds twice its value."""

    state_names = ("x",)
    n_channels = 1
    level = parameter(0.0)
    noise = parameter(0.5, constraints.positive)

    def initial(self, step):
        zero = torch.zeros_like(self.level)[..., None]
        return Gaussian(zero, zero[..., None] + 0.3)

    def transition(self, state, step):
        return Gaussian(0 * state, 0.3 * torch.ones_like(self.level)[..., None, None])

    def emission(self, state, step):
        return Normal(self.level + state[..., 0] + 2 * step.inputs.sum(-1), self.noise)

    def guess_parameters(self, batch):
        values = batch.values[..., 0] - 2 * batch.inputs.sum(-1)
        return {"level": values[batch.mask[..., 0]].mean()}


def levels(seed):
    noise = np.random.default_rng(seed).normal(0, 0.5, (30, 10))
    return np.array([-2.0, 3.0])[TRUTH, None] + noise


def small(n_clusters=2, overrides=TINY, **others):
    return StateSpaceMixture(n_clusters, Level, overrides=overrides, **others)


@pytest.fixture(scope="module")
def model():
    return small(overrides=SHORT).fit(levels(0))


@pytest.fixture(scope="module")
def frame():
    dose = np.random.default_rng(1).normal(0, 0.2, (30, 10))
    columns = {
        "who": np.repeat([f"<p{29 - row}>" for row in range(30)], 10),
        "day": np.tile(pd.date_range("2024-01-01", periods=10), 30),
        "dose": dose.ravel(),
        "pulse": (levels(0) + 2 * dose).ravel(),
        "arm": np.repeat(TRUTH, 10),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def frame_model(frame):
    columns = {"id": "who", "time": "day", "values": "pulse", "inputs": "dose", "label": "arm"}
    return small(columns=columns).fit(frame)


def test_fit_recovers_clusters_and_parameters(model):
    assert model.labels_.tolist() == TRUTH.tolist()
    assert model.weights_ == pytest.approx([0.6, 0.4], abs=0.05)
    assert model.params_["level"] == pytest.approx([-2, 3], abs=0.15)
    table = model.summary().set_index(["cluster", "parameter"])
    assert table.loc[(1, "level"), "estimate"] == model.params_["level"][1]
    assert 0.02 < table.loc[(1, "level"), "std_error"] < 0.1  # 0.5 / sqrt(120)


def test_scores_are_the_mixture_likelihood(model):
    new = levels(1)
    parts = zip(model.weights_, model.params_["level"], model.params_["noise"], strict=True)
    exact = np.logaddexp.reduce(
        [np.log(w) + multivariate_normal([m] * 10, 0.09 + s**2).logpdf(new) for w, m, s in parts]
    )
    assert model.score_samples(new) == pytest.approx(exact, abs=0.3)
    assert model.score(new) == pytest.approx(exact.mean(), abs=0.05)
    assert model.bic(new) == pytest.approx(5 * np.log(30) - 60 * model.score(new))
    assert model.bic(levels(0)) == pytest.approx(model.result_.summary["bic"])


def test_predict_takes_unequal_lists_with_gaps(model):
    new = [np.array([3.1]), np.array([-2, np.nan, -1.8]), [2.9] * 25]
    assert model.predict(new).tolist() == [1, 0, 1]
    assert model.predict_proba(new) == pytest.approx(np.eye(2)[[1, 0, 1]], abs=1e-6)


def test_smooth_forecast_and_sample_give_arrays_with_the_right_values(model):
    level, noise = model.params_["level"][1], model.params_["noise"][1]
    states = model.smooth([[4.0] * 5, [-2.0]])
    shrunk = (4 - level) * 0.09 / (0.09 + noise**2)
    assert states.mean[0].mean() == pytest.approx(shrunk, abs=0.1)
    assert np.isnan(states.mean[1, 1:]).all()
    future = model.forecast([[3.0] * 5], horizon=4, level=0.95)
    assert all(type(part) is np.ndarray and part.shape == (1, 4, 1) for part in future)
    assert future.upper.mean() == pytest.approx(level + 1.96 * np.hypot(0.3, noise), abs=0.1)
    values, clusters, paths = model.sample(200, 7, return_states=True)
    assert values.shape == paths.shape == (200, 7, 1)
    assert values[clusters == 1].mean() == pytest.approx(level, abs=0.1)
    assert model.sample(3, cluster=1)[1].tolist() == [1, 1, 1]
    assert not np.array_equal(model.sample(random_state=1)[0], model.sample(random_state=2)[0])


def test_data_frames_keep_ids_times_and_inputs(frame_model, frame):
    assert frame_model.ids_[:2].tolist() == ["<p29>", "<p28>"]
    assert frame_model.result_.summary["ari"] == 1
    new = frame.drop(columns="arm").iloc[::-1, ::-1].head(150)
    assert frame_model.assignments(new).cluster[["<p0>", "<p14>"]].tolist() == [1, 0]
    future = frame_model.forecast(new.head(10), 2, future_inputs=[[0, 5]], as_frame=True)
    assert future[["series", "time", "channel"]].values.tolist() == [
        ["<p0>", pd.Timestamp("2024-01-11"), "pulse"],
        ["<p0>", pd.Timestamp("2024-01-12"), "pulse"],
    ]
    assert future["mean"].diff()[1] == pytest.approx(10, abs=0.2)
    assert frame_model.smooth(new.head(10), as_frame=True).time.iloc[-1] == pd.Timestamp(
        "2024-01-10"
    )
    pushed, _ = frame_model.sample(2, cluster=1, inputs=np.full((2, 30), 5.0))
    assert pushed.mean() == pytest.approx(13, abs=0.5)


def test_y_and_labels_do_not_change_the_fit(frame_model, frame):
    other = clone(frame_model).fit(frame.assign(arm=0), y=np.arange(300))
    pd.testing.assert_frame_equal(other.summary(), frame_model.summary(), check_exact=True)


def test_a_built_in_fits_as_the_command_line_does(tmp_path):
    values = np.random.default_rng(0).uniform(0.01, 0.05, (6, 5))
    np.save(tmp_path / "y.npy", values)
    flags = [f"--{name}={value}" for name, value in TINY.items()]
    flags += [f"--data.path={tmp_path / 'y.npy'}", "--seed_everything=3", f"--out={tmp_path / 'a'}"]
    assert main(["fit", "--config=sir", *flags]) == 0
    fitted = StateSpaceMixture(2, "sir", 3, overrides=TINY).fit(values)
    assert fitted.result_.summary == json.loads((tmp_path / "a/summary.json").read_text())
    loaded = StateSpaceMixture.load(tmp_path / "a")
    chosen = {"options": {"floor": 1e-5, "integrated": False}}
    assert settings_of(loaded.get_params()) == settings_of(fitted.get_params() | chosen)
    copied = pickle.loads(pickle.dumps(loaded))
    assert copied.score(values[:2]) == loaded.score(values[:2])


def test_settings_come_from_the_config_then_the_arguments():
    shipped = Settings.from_file(find_config("paper/sl"))
    estimator = StateSpaceMixture(
        family="stuart_landau",
        config="paper/sl",
        max_epochs=np.int64(7),
        fixed={"b2": np.zeros(2)},
        shared="obs_noise",
        overrides={"guide.width": 8},
    )
    settings = settings_of(estimator.get_params())
    assert (settings.training, settings.guide) == (
        shipped.training,
        replace(shipped.guide, width=8),
    )
    assert (settings.model.fixed["b2"], settings.model.shared) == ([0, 0], ["obs_noise"])
    assert settings.data.simulation == SimulationSettings()
    assert "max_epochs: 7" in settings.to_yaml()


def test_a_range_with_restarts_is_chosen_from_and_saved(tmp_path):
    with pytest.warns(FitWarning) as caught:
        chosen = small(range(1, 3), n_init=2).fit(levels(0))
    assert chosen.n_clusters_ == 2
    assert [row["n_restarts"] for row in chosen.selection_["rows"]] == [2, 2]
    messages = " ".join(str(warning.message) for warning in caught)
    assert messages.count("Refinement is off") == messages.count("extend the range") == 1
    chosen.save(tmp_path, report=False)
    assert StateSpaceMixture.load(tmp_path, Level).selection_ == chosen.selection_


def test_a_failed_restart_is_left_out(model, monkeypatch):
    def fit_mixture(settings, *_, **__):
        if settings.seed_everything != 1:
            raise FitError("nothing is finite")
        return model.result_

    monkeypatch.setattr(fitting, "fit_mixture", fit_mixture)
    with pytest.warns(FitWarning, match="seed 0 failed and was left out: nothing is finite"):
        assert small(n_init=3).fit(levels(0)).selection_["best"] == "2 clusters, seed 1"
    with pytest.raises(FitError):
        small(n_init=2, random_state=5).fit(levels(0))


def test_grid_search_prefers_the_true_number():
    folds = list(KFold(2, shuffle=True, random_state=0).split(TRUTH))[:1]
    search = GridSearchCV(small(), {"n_clusters": np.array([1, 2])}, cv=folds, error_score="raise")
    assert search.fit(levels(0)).best_params_ == {"n_clusters": 2}
    assert search.predict(levels(1)).tolist() == TRUTH.tolist()


def test_save_and_load(model, tmp_path):
    model.save(tmp_path, report=False)
    with pytest.raises(InputError, match="overwrite=True"):
        model.save(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    model.save(tmp_path, overwrite=True)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert "30 series in 2 clusters" in (tmp_path / "report.html").read_text()
    with pytest.raises(InputError, match="custom family"):
        StateSpaceMixture.load(tmp_path)
    for family in Level, f"{__file__}:Level":
        loaded = pickle.loads(pickle.dumps(StateSpaceMixture.load(tmp_path, family)))
        assert loaded.labels_.tolist() == TRUTH.tolist()
        assert loaded.score(levels(1)[:3]) == model.score(levels(1)[:3])


def test_a_fit_leaves_the_process_as_it_was(tmp_path, monkeypatch, capfd):
    def state():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            np.random.get_state()[2],
            random.getstate(),
            [logging.getLogger(name).level for name in ("", "lightning.pytorch")],
            list(logging.root.handlers),
            list(warnings.filters),
            [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
            dict(os.environ),
            torch.is_grad_enabled(),
        )

    monkeypatch.chdir(tmp_path)
    with torch.no_grad():
        before = state()
        fitted = small(random_state=None).fit(levels(0))
        fitted.sample(), fitted.forecast(levels(1)[:1])
        assert state() == before
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


def test_ctrl_c_interrupts_the_fit_and_not_the_interpreter(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(fitting.MixtureModule, "on_train_start", interrupt)
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    with pytest.raises(KeyboardInterrupt):
        small().fit(levels(0))
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == handlers


def test_random_states():
    generator = np.random.RandomState(0)
    assert seed_of(generator) == seed_of(np.random.RandomState(0)) != seed_of(generator)
    assert len({seed_of(None) for _ in range(3)}) > 1


@pytest.mark.parametrize(
    "method", ["predict", "score", "bic", "smooth", "sample", "save", "report"]
)
def test_unfitted(method):
    with pytest.raises(NotFittedError):
        getattr(pickle.loads(pickle.dumps(StateSpaceMixture())), method)("anything")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_clusters": 2.5}, "n_clusters must be a whole number"),
        ({"n_clusters": []}, "no number to try"),
        ({"n_clusters": [2, 31]}, "31 clusters among 30 series"),
        ({"n_init": 0}, "n_init must be"),
        ({"random_state": -1}, "random_state must be"),
        ({"criterion": "aic"}, "criterion must be"),
        ({"family": "arma"}, "unknown family 'arma'"),
        ({"config": "sir"}, "pass family='sir'"),
        ({"fixed": ["b2"]}, "fixed must be a dict"),
        ({"columns": {"when": "day"}}, "unknown setting data.when"),
        ({"overrides": {"model": {"n_clusters": 3}}}, "it is set by n_clusters"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        StateSpaceMixture(**arguments).fit(levels(0))


def test_bad_data(model):
    with pytest.raises(InputError, match="fitted on 1 channel"):
        model.predict(np.ones((2, 5, 3)))
    with pytest.raises(InputError, match="there is no cluster 2"):
        model.sample(cluster=2)


def test_importing_the_package_loads_no_library():
    code = "import sys, lit_mssm; print({'torch', 'numpy', 'sklearn'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "set()\n"


def test_the_examples_in_the_docs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for page in "python.md", "report.md":
        for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S):
            exec(example, names)
    assert names["labels"].tolist() == [0] * 24 + [1] * 16
    assert names["search"].n_clusters_ == 2
    assert (tmp_path / "states.png").read_bytes().startswith(b"\x89PNG")
