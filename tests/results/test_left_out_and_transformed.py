"""Results speak of the series as they were given: all of them, and in their own units."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import lognorm, norm

from lit_mssm import FitWarning, InputError, StateSpaceMixture
from lit_mssm.cli import main
from lit_mssm.io.options import ReadOptions
from lit_mssm.io.read import read_series
from lit_mssm.results.selection import Candidate, choose

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.FitWarning")

LEVELS = np.random.default_rng(0).normal(np.repeat([[0], [9]], [7, 3], 0), 1, (10, 12))
LEVELS[[0, 4]] = np.nan
LABELS = [-1, 0, 0, 0, -1, 0, 0, 1, 1, 1]
EMPTY = np.array(LABELS) < 0
PRICES = 50 * np.exp(np.random.default_rng(1).normal(0.1, 0.3, (8, 15)).cumsum(1))


def command(line):
    return main(line.split())


def linear(n_clusters=2, **arguments):
    arguments |= {"options": {"state_dim": 1}, "overrides": {"refine.starts": 1}}
    return StateSpaceMixture(n_clusters, "linear", **arguments)


def white_noise(transform):
    """Independent normal values, of which the estimates and forecasts are known."""
    tiny = [[1e-6]]
    fixed = {"dynamics": 0, "state_noise": tiny, "initial_mean": 0, "initial_scale": tiny}
    return linear(1, fixed=fixed, columns={"transform": transform}).fit(PRICES)


@pytest.fixture(scope="module")
def returns():
    return white_noise("log_difference")


def test_the_estimator_keeps_the_rows_of_empty_series():
    with pytest.warns(FitWarning, match="no values: '0', '4'"):
        fitted = linear().fit(LEVELS)
    without = linear().fit(LEVELS[~EMPTY])
    for model in fitted, pickle.loads(pickle.dumps(fitted)):
        assert model.labels_.tolist() == model.assignments().cluster.tolist() == LABELS
        assert model.ids_.tolist() == model.assignments().index.tolist() == list(range(10))
        assert model.predict(LEVELS[::-1]).tolist() == LABELS[::-1]
        assert model.predict(LEVELS[~EMPTY]).tolist() == without.labels_.tolist()
        assert model.bic(LEVELS) == without.bic(LEVELS[~EMPTY])
    for method in "predict_proba", "score_samples", "smooth", "forecast":
        found, expected = getattr(fitted, method)(LEVELS), getattr(without, method)(LEVELS[~EMPTY])
        if isinstance(found, tuple):
            found, expected = found.mean, expected.mean
        assert np.isnan(found[EMPTY]).all()
        assert_array_equal(found[~EMPTY], expected)


def test_future_inputs_have_a_row_for_an_empty_series():
    inputs = np.random.default_rng(2).normal(size=LEVELS.shape)
    model = linear().fit(LEVELS + 5 * inputs, inputs=inputs)
    pushed, calm = (model.forecast(future_inputs=np.eye(10)[:, [5]] * x).mean for x in (10, 0))
    assert_allclose((pushed - calm).ravel()[~EMPTY], 50 * np.eye(10)[5, ~EMPTY], atol=3)


def test_the_command_line_keeps_the_rows_of_empty_series(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = [f"Land {letter}" for letter in "ABCDEFGHIJ"]
    pd.DataFrame(LEVELS, pd.Index(names, name="country"), range(2001, 2013)).to_csv("y.csv")
    family = "--config linear --model.options.state_dim 1"
    assert command(f"fit --data.path y.csv {family} --refine.starts 1 --out run") == 0
    assert "no values: 'Land A', 'Land E'" in capsys.readouterr().out
    assert command("predict --run run --data.path y.csv --out new.csv") == 0
    assert command("predict --run run --out own.csv") == 0
    for path in "run/assignments.csv", "run/scores.csv", "new.csv", "own.csv":
        table = pd.read_csv(path)
        assert (table.series.tolist(), table.cluster.tolist()) == (names, LABELS)
        assert table.iloc[:, 2].isna().tolist() == EMPTY.tolist()
    assert command("forecast --run run --horizon 1 --out ahead.parquet") == 0
    assert command("smooth --run run --data.path y.csv --out states.csv") == 0
    for table, time in (pd.read_parquet("ahead.parquet"), 2013), (pd.read_csv("states.csv"), 2001):
        first = table.drop_duplicates("series")
        assert (first.series.tolist(), first["mean"].isna().tolist()) == (names, EMPTY.tolist())
        assert set(first.time[~EMPTY]) == {time}
    assert StateSpaceMixture.load("run").labels_.tolist() == LABELS


def test_likelihoods_are_in_the_original_units(returns):
    mean, noise = returns.params_["mean"].item(), returns.params_["obs_noise"].item()
    assert (mean, noise) == pytest.approx(norm.fit(np.diff(np.log(PRICES))), abs=0.005)
    exact = lognorm(noise, scale=PRICES[:, :-1] * np.exp(mean)).logpdf(PRICES[:, 1:]).sum(1)
    assert_allclose(returns.score_samples(PRICES), exact)
    assert_allclose(returns.score_samples(2 * PRICES), exact - 14 * np.log(2))
    summary = returns.result_.summary
    assert (summary["log_likelihood"], summary["elbo"]) == pytest.approx([exact.mean()] * 2)
    assert summary["bic"] == pytest.approx(2 * np.log(8) - 2 * exact.sum())


def test_forecasts_and_samples_are_in_the_original_units(returns):
    mean, noise = returns.params_["mean"].item(), returns.params_["obs_noise"].item()
    steps, bands = np.arange(1, 5), returns.forecast(horizon=4)
    growth = lognorm(noise * steps**0.5, scale=np.exp(mean * steps))
    for found, exact in zip(
        bands, [growth.mean(), *map(growth.ppf, (0.05, 0.5, 0.95))], strict=True
    ):
        assert_allclose((found[..., 0] / PRICES[:, -1:]).mean(0), exact, rtol=0.05)
    after_gap = returns.forecast([[1, 2, np.nan, 1000]], as_frame=True)
    assert after_gap.time.item() == 4
    assert after_gap["median"].item() == pytest.approx(1000 * np.exp(mean), rel=0.05)
    drawn = returns.sample(400)[0][..., 0]
    assert_allclose(drawn[:8, 0], PRICES[:, 0])
    assert norm.fit(np.diff(np.log(drawn))) == pytest.approx((mean, noise), abs=0.02)


def test_a_channel_without_its_last_value_has_no_forecast_of_differences():
    values = np.stack([PRICES, PRICES[::-1]], -1)
    values[3, -1, 1] = np.nan
    model = linear(1, columns={"transform": "log_difference"}).fit(values)
    with pytest.warns(FitWarning, match="forecast of series '3' has blanks"):
        assert np.argwhere(np.isnan(model.forecast().mean)).tolist() == [[3, 0, 1]]


def test_the_transform_is_saved(returns, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(action="error", category=FitWarning):  # a chart that fails warns
        returns.save("run")
    assert "after log, difference" in (tmp_path / "run/report.html").read_text()
    loaded = pickle.loads(pickle.dumps(StateSpaceMixture.load("run")))
    assert loaded.score(2 * PRICES) == returns.score(2 * PRICES)
    assert loaded.get_params()["columns"] == {"transform": ["log_difference"]}
    np.save("y.npy", PRICES)
    for data in "", "--data.path y.npy":
        assert command(f"forecast --run run --horizon 1 --out ahead.csv {data}") == 0
        assert_allclose(pd.read_csv("ahead.csv")["mean"], returns.forecast().mean.ravel())
    assert command("predict --run run --data.transform log --out new.csv") != 0
    assert "applies its own transform (log, difference)" in capsys.readouterr().err


def test_only_likelihoods_of_the_same_thing_are_compared(returns):
    def candidate(name, model):
        return Candidate(name, model.result_.summary, model.labels_)

    fits = {
        name: candidate(name, white_noise(name)) for name in ("log", "difference", "standardize")
    }
    fits["none"], fits["returns"] = (
        candidate("none", white_noise([])),
        candidate("returns", returns),
    )
    assert choose([fits["none"], fits["log"]])["best"] == "log"
    assert choose([fits["difference"], fits["returns"]])["best"] == "returns"
    for other in "difference", "standardize":
        with pytest.raises(InputError, match="BICs do not compare"):
            choose([fits["none"], fits[other]])


def test_the_command_line_fits_and_sweeps_with_a_transform(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", PRICES)
    flags = "--data.path y.npy --config linear --model.options.state_dim 1 --data.transform"
    assert command(f"fit {flags} log,difference --model.n_clusters 1 --out run") == 0
    expected = linear(1, columns={"transform": "log_difference"}).fit(PRICES)
    assert StateSpaceMixture.load("run").result_.summary == expected.result_.summary
    sweep = "sweep --clusters 1 --restarts 1 --cell 0 --out grid"
    assert command(f"{sweep} {flags} log_difference") == command("select grid") == 0
    assert StateSpaceMixture.load("grid").score(PRICES) == pytest.approx(
        expected.score(PRICES), abs=0.1
    )
    assert command(f"{sweep} {flags} standardize") != 0
    assert "data.transform was" in capsys.readouterr().err


def test_sub_folders_stay_labels_beside_an_empty_file(tmp_path):
    for name, values in {"ill/a": LEVELS[0], "ill/b": LEVELS[1], "well/c": LEVELS[9]}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        np.save(tmp_path / name, values)
    assert read_series(ReadOptions(str(tmp_path))).labels == ["ill", "well"]
