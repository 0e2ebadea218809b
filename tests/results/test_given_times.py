"""Forecasts, states and samples at recorded and asked times, against dense Gaussian algebra."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from torch.distributions import Normal

from lit_mssm import StateSpaceMixture
from lit_mssm.cli import main
from lit_mssm.data.conforming import layout_of
from lit_mssm.errors import InputError
from lit_mssm.families.freedoms import family_for
from lit_mssm.families.synthetic import simulate
from lit_mssm.io.containers import as_series
from lit_mssm.io.options import ReadOptions
from lit_mssm.io.read import read_series
from lit_mssm.io.write import write_series
from lit_mssm.models import DataProfile, StateSpaceModel, parameter
from lit_mssm.models.mixture import Mixture
from lit_mssm.results.ahead import steps_ahead
from lit_mssm.results.asked import asked_times, with_steps_at
from lit_mssm.results.fingerprints import fingerprint
from lit_mssm.results.fitted import FittedMixture
from lit_mssm.results.manifest import Manifest
from lit_mssm.results.storage import load_fit
from lit_mssm.settings import Settings

START = pd.Timestamp("2024-01-01")
SIMULATION = {
    "sizes": [50, 30],
    "length": 6,
    "min_length": 1,
    "gap": 10,
    "gap_spread": 0.6,
    "params": {"intercept": [0, 40], "slope": [0.1, -0.2], "obs_noise": 1},
    "spreads": {"intercept": 2, "slope": 0.05},
    "covariates": {"age": [60, 10], "arm": ["placebo", "drug"]},
    "membership": {"age": [0, 0.15]},
}


def simulated(**changes):
    given = {"model.family": "trajectory", "data.simulation": SIMULATION | changes}
    return simulate(Settings().updated(given))[0]


def run(*words):
    assert main([str(word) for word in words]) == 0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A run on visits with dates, some of them on one day."""
    place = tmp_path_factory.mktemp("visits")
    write_series(place / "raw.csv", simulated())
    frame = pd.read_csv(place / "raw.csv").rename(columns=lambda n: n.removeprefix("covariate_"))
    frame["time"] = START + pd.to_timedelta(frame["time"].round(), "D")
    frame.to_csv(place / "visits.csv", index=False)
    data = "--data.path", place / "visits.csv", "--data.covariates", "age,arm"
    run("fit", "--config", "trajectory", *data, "--out", place / "run")
    return place


def exact_curve(fit, row, times):
    """The mean and variance of a series' own line at `times`, and the noise's variance."""
    cluster = fit.summary["clusters"][fit.assignment.clusters[row]]
    mixture, length = fit.model.mixture, fit.series.lengths[row]
    root = mixture.family.variation.root(mixture.values())[0].numpy()
    line = np.ravel([cluster["params"][name] for name in ("intercept", "slope")])
    noise = cluster["params"]["obs_noise"][0] ** 2
    seen, asked = (np.vander(t, 2, True) for t in (fit.series.times[row, :length], times))
    prior = root @ root.T
    gain = prior @ seen.T @ np.linalg.inv(seen @ prior @ seen.T + noise * np.eye(length))
    own = line + gain @ (fit.series.values[row, :length, 0] - seen @ line)
    return asked @ own, np.diag(asked @ (prior - gain @ seen @ prior) @ asked.T), noise


@pytest.mark.filterwarnings("ignore:This fit has no covariance")
def test_forecasts_and_states_carry_the_uncertainty_of_own_values(folder):
    fit = load_fit(folder / "run")
    known = replace(fit.model, parameter_errors=None)  # as in `exact_curve`
    for times, method in ([200.0, 150], known.forecast), ([4.5, 0, 90], known.smooth):
        bands, misses, ratios = method(fit.series, times=times), [], []
        for row in range(len(fit.series)):
            mean, variance, noise = exact_curve(fit, row, np.array(times))
            spread = np.sqrt(variance + noise * (method == known.forecast))
            misses.append((bands.mean[row, :, 0].numpy() - mean) / spread)
            ratios.append((bands.upper - bands.lower)[row, :, 0].numpy() / spread)
        assert np.abs(misses).max() < 0.2
        assert np.mean(ratios, 0) == pytest.approx(2 * norm.ppf(0.95), rel=0.04)


class Drifting(StateSpaceModel):
    """Brownian motion with a drift, written as any user's family: particles filter it."""

    state_names = ("x",)
    drift = parameter(0.3)

    def initial(self, step):
        return Normal(0 * self.drift[..., None], 1.0)

    def transition(self, state, step):
        return Normal(state + (self.drift * step.dt)[..., None], 0.4 * step.dt[..., None].sqrt())

    def emission(self, state, step):
        return Normal(state, 0.5)


@pytest.mark.parametrize("spread", [0.0, 0.5])
def test_particles_give_the_dense_answer_at_asked_times(spread):
    seen, values, asked = np.array([0, 0.4, 3, 3.5]), np.array([0.2, 1.0, 3.1, 3.0]), [1.7, 9.0]
    frame = pd.DataFrame({"id": np.repeat(range(64), 4), "time": [*seen] * 64, "y": [*values] * 64})
    series = as_series(frame, options=ReadOptions(step="recorded"))
    settings = Settings().updated({"model.varying": ["drift"] if spread else []})
    family = family_for(settings.model, DataProfile.of(series), Drifting)
    mixture = Mixture(family, 1, {"spread(drift)": spread} if spread else {}).requires_grad_(False)
    model = FittedMixture(settings, mixture, mixture, None, None, None, 64, layout_of(series))
    alone = np.ones((64, 1))
    states = model.smooth(series, 0.9, alone, times=asked)
    ahead = model.forecast(series, memberships=alone, times=asked[1:])

    times = np.r_[seen, asked]
    prior = 1 + 0.16 * np.minimum.outer(times, times) + spread**2 * np.outer(times, times)
    gain = prior[4:, :4] @ np.linalg.inv(prior[:4, :4] + 0.25 * np.eye(4))
    mean = 0.3 * times[4:] + gain @ (values - 0.3 * seen)
    variance = np.diag(prior[4:, 4:] - gain @ prior[:4, 4:])
    for bands, center, square in (states, mean, variance), (ahead, mean[1:], variance[1:] + 0.25):
        assert (np.abs(bands.mean.mean(0)[:, 0].numpy() - center) < 0.12 * square**0.5).all()
        widths = (bands.upper - bands.lower).mean(0)[:, 0].numpy()
        assert widths == pytest.approx(2 * norm.ppf(0.95) * square**0.5, rel=0.08)


def test_tables_give_true_dates(folder):
    visits, out = pd.read_csv(folder / "visits.csv"), folder / "out.csv"
    job = "--run", folder / "run", "--out", out
    run("smooth", *job)
    assert pd.read_csv(out)["time"].tolist() == visits["time"].tolist()
    run("forecast", *job, "--times", "2024-01-01", "2025-03-01")
    table = pd.read_csv(out)
    assert table["time"].tolist() == ["2024-01-01", "2025-03-01"] * 80
    assert table["mean"].isna().tolist() == [True, False] * 80

    visits[visits["series"] == 3][:1].to_csv(folder / "one.csv", index=False)
    run("forecast", *job, "--horizon", 2, "--data.path", folder / "one.csv")
    days = (pd.to_datetime(pd.read_csv(out)["time"]) - START).dt.days.tolist()
    gaps = pd.to_datetime(visits["time"]).groupby(visits["series"]).diff().dt.days
    usual = gaps[gaps > 0].quantile(0.5, "lower")
    assert days == [usual, 2 * usual]


def test_the_run_and_its_pickle_keep_times_and_covariates(folder):
    options = ReadOptions(str(folder / "visits.csv"), step="recorded", covariates=["age", "arm"])
    read, model = read_series(options), StateSpaceMixture.load(folder / "run")
    copy = pickle.loads(pickle.dumps(model))
    assert fingerprint(Settings(), copy.result_.series) == Manifest.read(folder / "run").data
    assert copy.result_.series.covariate_levels == {"arm": ["drug", "placebo"]}
    assert json.loads((folder / "run/summary.json").read_text())["format_version"] == 3
    again = copy.result_.model.assign(read).log_likelihood
    np.testing.assert_allclose(again, model.result_.assignment.log_likelihood)
    for change in {"row_times": read.row_times * 2}, {"covariates": read.covariates + 1}:
        assert fingerprint(Settings(), replace(read, **change)) != fingerprint(Settings(), read)


@pytest.mark.parametrize("name", ["sample.csv", "sample.npz"])
def test_a_run_simulates_a_file_that_it_reads_back(folder, name):
    own = load_fit(folder / "run").series
    run("simulate", "--run", folder / "run", "--out", folder / name)
    back = read_series(ReadOptions(str(folder / name), step="recorded"))
    assert back.covariates is None and back.channels == own.channels
    assert "To use covariates, add --data.covariates age,arm." in back.notes
    back = read_series(ReadOptions(str(folder / name), step="recorded", covariates=["age", "arm"]))
    np.testing.assert_equal(back.times, own.times)
    np.testing.assert_equal(back.covariates, own.covariates)
    assert back.covariate_names == own.covariate_names and back.clock == own.clock
    run("predict", "--run", folder / "run", "--data.path", folder / name, "--out", folder / "p.csv")
    assert pd.read_csv(folder / "p.csv")["cluster"].astype(str).tolist() == back.labels


def test_samples_choose_their_cluster_by_their_covariates(folder):
    fit = load_fit(folder / "run")
    drawn, _ = fit.model.sample(8000, 1, like=fit.series)
    shares = (np.array(drawn.labels) == "1").reshape(100, 80).mean(0)
    logits = [row["logit"] for row in fit.summary["membership"]["effects"]]
    expected = 1 / (1 + np.exp(-logits[0] - fit.series.covariates @ logits[1:]))
    assert np.ptp(expected) > 0.5 and np.abs(shares - expected).max() < 0.17


def test_a_config_draws_gaps_own_values_effects_and_memberships():
    effects = {"intercept": {"arm=placebo": 3}}
    series = simulated(sizes=[3000, 3000], min_length=None, effects=effects)
    gaps, second = np.diff(series.times), np.array(series.labels) == "1"
    assert (gaps.mean(), gaps.std()) == pytest.approx((10, 6), rel=0.03)
    age, placebo = series.covariates.T
    assert second[np.abs(age - 70) < 2].mean() == pytest.approx(1 / (1 + np.exp(-1.5)), abs=0.05)
    first = [series.values[~second & (placebo == arm), 0, 0] for arm in (0, 1)]
    assert [arm.mean() for arm in first] == pytest.approx([-1.5, 1.5], abs=0.2)
    assert first[0].std() == pytest.approx(5**0.5, rel=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [0, 2, 1]}, "times must be rising"),
        ({"covariates": {"age": 60}}, r"covariates.age must be \[mean"),
        ({"membership": {"arm": [0, 1]}}, "'arm' is not a covariate.*'arm=placebo'"),
        ({"effects": {"slope": 1}}, "an effect by covariate"),
    ],
)
def test_a_wrong_simulation_is_named(change, message):
    with pytest.raises(InputError, match=message):
        simulated(**change)


def test_new_steps_keep_the_inputs_of_their_gap():
    frame = pd.DataFrame({"time": [1, 3, 3, 8], "y": [1.0, 2, 3, np.nan], "u": [5, 6, 7, 9]})
    options = ReadOptions(values=["y"], time=["time"], inputs=["u"], step="recorded")
    series = as_series(frame.assign(id="a"), options=options)
    asked = asked_times(series, [9, 2, 3, 2])
    longer, steps = with_steps_at(series, asked, np.ones((1, 4), bool))
    assert longer.times.tolist() == [[1, 2, 3, 3, 8, 9]] and steps.tolist() == [[5, 1, 3, 1]]
    assert longer.inputs.ravel().tolist() == [5, 6, 6, 7, 9, 9]
    np.testing.assert_equal(longer.values.ravel(), [1, np.nan, 2, 3, np.nan, np.nan])
    with pytest.raises(InputError, match="the inputs 'u' vary"):
        steps_ahead(series, 2, None, None)
    ahead = steps_ahead(series, 2, None, np.full((1, 2, 1), 9.0)).steps
    assert (ahead.time.tolist(), ahead.dt.tolist()) == ([[8, 10]], [[5, 2]])


def test_even_series_are_asked_about_their_own_steps():
    months = pd.date_range("2023-10-31", periods=4, freq="ME")
    series = as_series(
        {"a": pd.Series([1.0, 2, 3, 4], months), "b": pd.Series([1.0, 2], months[1:3])}
    )
    assert steps_ahead(series, None, ["2024-02-29"], None).asked.tolist() == [[0], [1]]
    with pytest.raises(InputError, match="2024-02-10 is not on a step of series 'a'"):
        steps_ahead(series, None, ["2024-02-10"], None)
    with pytest.raises(InputError, match="at or before the last observation of every series"):
        steps_ahead(series, None, months[:2], None)
