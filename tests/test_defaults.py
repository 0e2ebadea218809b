"""What default settings do with data that could be taken in more than one way."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import yaml
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score
from torch.distributions import Exponential, constraints

from lit_mssm import InputError, ReadingWarning, StateSpaceMixture, fitting
from lit_mssm.auto import structure
from lit_mssm.cli import main
from lit_mssm.io.containers import as_series
from lit_mssm.io.options import ReadOptions
from lit_mssm.models import Stateless, parameter
from lit_mssm.settings import Settings, family_defaults
from lit_mssm.training.datamodule import SeriesDataModule

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")


@pytest.mark.parametrize("config", [None, {"data": {"path": "mine.csv"}}])
def test_without_a_family_both_front_doors_use_auto(tmp_path, capsys, config):
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(config))
    with pytest.raises(SystemExit):
        main(["fit", "--print_config", *[f"--config={tmp_path}/mine.yaml"] * bool(config)])
    shown = Settings.from_dict(yaml.safe_load(capsys.readouterr().out))
    assert (shown.model, shown.refine) == (
        family_defaults("auto").model,
        family_defaults("auto").refine,
    )
    assert StateSpaceMixture().family == shown.model.family == "auto"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"options": {"state_dim": 2}}, "state_dim is an option of linear, continuous"),
        ({"family": "linear", "options": {"degree": 2}}, "degree is an option of trajectory"),
        ({"fixed": {"b2": 0}}, "b2 is a parameter of stuart_landau"),
    ],
)
def test_what_belongs_to_another_family_names_it(given, message):
    with pytest.raises(InputError, match=message):
        StateSpaceMixture(**given).fit(np.random.default_rng(0).normal(size=(6, 20)))


def test_auto_returns_no_empty_cluster(monkeypatch):
    """The first fit is made to leave its third cluster empty, as happens with many channels."""
    conclude = fitting.to_fit

    def with_an_empty_one(module):
        if module.settings.model.n_clusters == 3:
            module.mixture.logits.data[-1] = -1e4
        return conclude(module)

    monkeypatch.setattr(structure, "count_clusters", lambda views: 3)
    monkeypatch.setattr(fitting, "to_fit", with_an_empty_one)
    noise = np.random.default_rng(0).normal(size=(40, 60))
    X = np.vstack([lfilter([1], [1, -0.9], noise[:20]), lfilter([1], [1, 0.3], noise[20:])])
    model = StateSpaceMixture(options={"structure": "dynamics"}).fit(X)
    assert np.bincount(model.labels_, minlength=model.n_clusters_).tolist() == [20, 20]
    assert "fall into 2 clusters" in model.result_.summary["model_choice"]


class Waiting(Stateless):
    observation_support = constraints.nonnegative
    rate = parameter(1.0, constraints.positive)

    def response(self, step):
        return Exponential(self.rate * (step.time < 9))


def test_a_series_that_no_cluster_can_produce_gets_minus_one():
    X = np.random.default_rng(0).exponential(size=(6, 12))
    model = StateSpaceMixture(1, Waiting).fit(X[:, :8])
    new = [X[0, :8], X[1]]
    assert model.predict(new).tolist() == model.assignments(new).cluster.tolist() == [0, -1]
    np.testing.assert_array_equal(model.predict_proba(new), [[1], [np.nan]])
    assert np.isnan(model.smooth(new).mean[:, 0, 0]).tolist() == [False, True]


def test_a_wrong_family_ends_in_a_result():
    noise = np.random.default_rng(0).normal(size=(24, 30))
    X = np.vstack([lfilter([1], [1, -0.9], noise[:14]), lfilter([1], [1, 0.6], noise[14:])]) / 4
    model = StateSpaceMixture(2, "stuart_landau", max_epochs=10).fit(X)
    assert model.score(X) > -20 and model.result_.summary["warnings"]


def entering(time="date", trend=0.0):
    """Patients who enter over three years and stay four months."""
    rng, low, days = np.random.default_rng(0), np.repeat([0, 1], 30), np.arange(5) * 30
    entry = rng.integers(0, 1095, (60, 1))
    y = (
        rng.normal(60 - 15 * low[:, None], 2)
        - 0.1 * days
        + trend * entry
        + rng.normal(size=(60, 5))
    )
    when = (entry + days).ravel()
    when = pd.Timestamp("2020-01-01") + pd.to_timedelta(when, "D") if time == "date" else when
    return pd.DataFrame({"id": np.arange(60).repeat(5), time: when, "y": y.ravel()}), low


def test_series_that_hardly_overlap_count_from_their_own_starts():
    table, low = entering()
    with pytest.warns(ReadingWarning, match="hardly overlap"):
        model = StateSpaceMixture(2, "trajectory").fit(table)
    assert adjusted_rand_score(low, model.labels_) == 1
    np.testing.assert_allclose(model.params_["slope"], -0.1, atol=0.005)
    later = table.assign(date=table.date + pd.Timedelta(days=2000))
    assert model.predict(later).tolist() == model.labels_.tolist()


@pytest.mark.parametrize(
    ("made", "changes", "is_aligned"),
    [
        ({"time": "day"}, {}, True),
        ({"time": "age_days"}, {}, False),
        ({"time": "day", "trend": -0.1}, {}, False),
        ({"time": "day"}, {"model.options.origin": 500}, False),
        ({"time": "day"}, {"model.family": "docs/examples/trees.py:Trees"}, False),
        ({"time": "date"}, {"data.time_origin": "common"}, False),
    ],
)
def test_a_clock_that_means_something_is_kept(made, changes, is_aligned):
    series = as_series(
        entering(**made)[0], options=ReadOptions(time=[made["time"]], step="recorded")
    )
    settings = Settings().updated({"model.family": "trajectory"} | changes)
    assert (SeriesDataModule(settings, series).series.clock.starts is not None) == is_aligned


@pytest.fixture(scope="module")
def visits():
    rng, who = np.random.default_rng(0), np.arange(30).repeat(5)
    site, x = rng.integers(1, 4, 30)[who], rng.normal(5, 2, 150).round(2)
    y = 50 + 4 * (site == 2) + 1.5 * x + rng.normal(size=150)
    return pd.DataFrame(
        {"id": who, "time": np.tile(np.arange(5.0), 30), "site": site, "x": x, "y": y}
    )


def regression(table, **columns):
    columns = {"id": "id", "time": "time", "values": "y", "inputs": ["site", "x"]} | columns
    return StateSpaceMixture(1, "trajectory", varying=[], columns=columns).fit(table)


def least_squares(table):
    return smf.ols("y ~ time + C(site) + x", table).fit()


@pytest.mark.parametrize(
    ("kind", "columns"), [("category", {}), (str, {}), (int, {"categorical": "site"})]
)
def test_codes_of_groups_become_indicators_in_their_place(visits, kind, columns):
    model = regression(visits.astype({"site": kind}), **columns)
    assert model.result_.summary["inputs"] == ["site=2", "site=3", "x"]
    exact = least_squares(visits).params[["C(site)[T.2]", "C(site)[T.3]", "x"]]
    np.testing.assert_allclose(model.params_["input_effect"].ravel(), exact, atol=0.01)
    third = visits[visits.site == 3]  # as plain numbers, and with one of the levels only
    np.testing.assert_allclose(
        model.score_samples(third), model.score_samples(visits)[third.id.unique()]
    )


def test_numbers_that_were_left_as_text_stay_numbers(visits):
    options = ReadOptions(values=["y"], inputs=["x"], covariates=["site"])
    marked = visits.astype({"x": str, "site": str})
    marked.loc[1, "site"] = "?"
    for table in marked, visits.astype(str):
        series = as_series(table, options=options)
        assert (series.input_names, series.covariate_names) == (["x"], ("site",))
    series = as_series(visits.astype({"site": "category"}), options=options)
    assert series.covariate_names == ("site=2", "site=3")


def test_text_inputs_on_the_command_line(visits, tmp_path, capsys):
    visits.assign(site=visits.site.map("site {}".format)).to_csv(
        tmp_path / "visits.csv", index=False
    )
    words = "fit --config trajectory --model.n_clusters 1 --data.inputs site,x"
    words += f" --data.path {tmp_path}/visits.csv --out {tmp_path}/run"
    assert main(words.split()) == 0
    assert "input_effect of site=site 2" in capsys.readouterr().out


def test_a_missing_input_stops_the_fit_or_its_row_is_dropped(visits):
    gappy = visits.astype({"site": "category"}).assign(x=visits.x.mask(visits.index % 7 == 3))
    with pytest.raises(
        InputError,
        match="series '0' has no value for the input 'x' at time 3.*--data.incomplete drop",
    ):
        regression(gappy)
    with pytest.warns(ReadingWarning, match="Left out 21 rows with a missing input"):
        model = regression(gappy, incomplete="drop")
    assert model.params_["input_effect"][0, 0, -1] == pytest.approx(
        least_squares(gappy).params["x"], abs=1e-3
    )
    assert model.score(gappy) == pytest.approx(model.score(gappy.dropna()))


def test_inputs_across_the_gaps_of_a_grid():
    nan = np.nan
    values, inputs = [[1, nan, 3, 4, 5]], [[0, nan, 2, nan, 8]]
    with pytest.raises(InputError, match="at step 3"):
        as_series(values, inputs)
    dropped, held = (
        as_series(values, inputs, ReadOptions(incomplete=how)) for how in ("drop", "hold")
    )
    np.testing.assert_array_equal(dropped.values.ravel(), [1, nan, 3, nan, 5])
    assert dropped.inputs.ravel().tolist() == [0, 1, 2, 5, 8]
    assert held.inputs.ravel().tolist() == [0, 0, 2, 2, 8]
    assert as_series(values, [[7, nan, nan, nan, nan]]).inputs.ravel().tolist() == [7] * 5


def test_a_series_that_lacks_a_covariate_is_dropped_only_when_asked(visits):
    table = visits.assign(age=(40.0 + visits.id).mask(visits.id.isin([5, 10])))
    with pytest.raises(InputError, match="--data.incomplete drop"):
        as_series(table, options=ReadOptions(values=["y"], covariates=["age"]))
    series = as_series(
        table, options=ReadOptions(values=["y"], covariates=["age"], incomplete="drop")
    )
    assert series.left_out == ((5, "5"), (10, "10")) and np.isfinite(series.covariates).all()


def test_future_inputs_are_asked_for_unless_they_are_constant(visits):
    table = visits.astype({"site": "category"})
    model, first = regression(table), table.head(5)
    for ask in model.forecast, lambda: model.forecast(times=[9]), lambda: model.smooth(times=[9]):
        with pytest.raises(InputError, match="the inputs 'x' vary, and for series '0'"):
            ask()
    future = pd.DataFrame({"id": 0, "time": [9.0, 6.0], "x": [10.0, 0.0], "site": first.site[0]})
    exact = least_squares(visits).predict(future)[::-1]
    np.testing.assert_allclose(
        model.forecast(first, 2, future_inputs=future).mean.ravel(), exact, atol=0.01
    )
    np.testing.assert_allclose(
        model.forecast(pd.concat([first, future]), 2).mean.ravel(), exact, atol=0.01
    )


def test_the_steps_between_the_times_asked_for_need_their_inputs_too():
    inputs = np.random.default_rng(0).normal(size=(2, 4, 12))
    model = StateSpaceMixture(1, "linear", options={"state_dim": 1}).fit(
        inputs.sum(0), inputs=inputs[0]
    )
    assert model.forecast(times=[12], future_inputs=np.ones((4, 1))).mean.shape == (4, 1, 1)
    with pytest.raises(InputError, match="for every step"):
        model.forecast(times=[14], future_inputs=np.ones((4, 1)))


def test_what_the_reader_changed_reaches_python(visits):
    model = StateSpaceMixture(1, "trajectory", varying=[], columns={"values": "y", "step": 2})
    for call in model.fit, model.predict:
        with pytest.warns(ReadingWarning, match="Averaged 150 times"):
            call(visits)
    with warnings.catch_warnings(action="error", category=ReadingWarning):
        StateSpaceMixture(1, "trajectory", varying=[]).fit(np.eye(4))


@pytest.mark.parametrize("origin", [None, "first"])
def test_a_wide_table_counts_from_each_series_first_value(origin, tmp_path):
    table, _ = entering()
    wide = table.pivot(index="id", columns="date", values="y")
    long, padded = (
        StateSpaceMixture(1, "trajectory", columns={"time_origin": origin}).fit(X)
        for X in (table, wide)
    )
    np.testing.assert_allclose(padded.params_["slope"], long.params_["slope"], rtol=1e-4)
    padded.save(tmp_path, report=False)
    loaded = StateSpaceMixture.load(tmp_path)
    np.testing.assert_allclose(loaded.score_samples(wide[:3]), long.score_samples(table)[:3], 1e-4)
    assert loaded.forecast(as_frame=True).time.equals(long.forecast(as_frame=True).time)


def test_a_padded_array_counts_from_each_series_first_value():
    rng, X = np.random.default_rng(0), np.full((30, 100), np.nan)
    for row, entry in enumerate(rng.integers(0, 95, 30)):
        X[row, entry : entry + 5] = 10 - np.arange(5) + rng.normal(0, 0.3, 5)
    model = StateSpaceMixture(1, "trajectory", varying=[]).fit(X)
    assert model.params_["slope"].item() == pytest.approx(-1, abs=0.06)
    np.testing.assert_allclose(model.forecast(X[:2]).mean.ravel(), 5, atol=0.3)


def test_an_input_that_changed_in_the_fit_is_not_held_in_a_new_series():
    time, site = np.tile(np.arange(8.0), 10), np.repeat(list("ab") * 5, 8)
    table = pd.DataFrame({"id": np.arange(10).repeat(8), "time": time, "site": site})
    table["dose"] = (time >= 4) * 1.0
    table["y"] = 5 * table.dose + 2 * (site == "b") + np.random.default_rng(0).normal(0, 0.1, 80)
    columns = {"inputs": ["site", "dose"]}
    model = StateSpaceMixture(1, "trajectory", varying=[], columns=columns).fit(table)
    one = table[table.id == 1]
    with pytest.raises(InputError, match="the inputs 'dose' vary"):
        model.forecast(one[:4], horizon=2)
    with pytest.raises(InputError, match="'dose' varied in the fitted series"):
        model.score(one.assign(dose=one.dose.where(one.time < 4)))
    ahead = model.forecast(one[:4], future_inputs=one[4:6][["id", "time", "dose"]])
    np.testing.assert_allclose(ahead.mean.ravel(), 7, atol=0.1)


def test_covariates_may_shift_a_model_in_which_nothing_varies():
    table, low = entering()
    arguments = {"shifted": {"intercept": ["low"]}, "columns": {"covariates": ["low"]}}
    model = StateSpaceMixture(1, "trajectory", varying=[], **arguments)
    model.fit(table.assign(low=low.repeat(5)))
    assert model.result_.summary["residuals"] is not None
    assert model.sample(60)[0].mean() == pytest.approx(table.y.mean(), abs=1)


@pytest.mark.parametrize(
    "outcome, levels",
    [("ordinal", [0, 10, 20, 30]), ("ordinal", [0, 0.5, 1, 2]), ("binary", [1, 2])],
)
def test_ratings_are_their_order_whatever_their_steps(outcome, levels):
    ranks = np.random.default_rng(0).integers(len(levels), size=(30, 5))
    with warnings.catch_warnings(action="ignore"):
        plain, coded = (
            StateSpaceMixture(1, "trajectory", options={"outcome": outcome}, varying=[]).fit(X)
            for X in (ranks, np.array(levels)[ranks])
        )
    assert coded.result_.summary["n_parameters"] == len(levels)
    assert coded.result_.summary["bic"] == pytest.approx(plain.result_.summary["bic"], abs=0.01)
    assert set(coded.sample(40)[0].ravel()) == set(levels)
