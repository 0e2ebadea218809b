"""Results have the user's own ids and times, and describe clusters in the user's own terms."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from lit_mssm import InputError, StateSpaceMixture
from lit_mssm.results.portraits import portraits

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")
DAYS = pd.date_range("2024-03-27", periods=8)


def table_of(ids, times):
    values = np.random.default_rng(0).normal(size=len(ids) * len(times))
    times = times.take(np.tile(range(len(times)), len(ids)))
    return pd.DataFrame(
        {"id": pd.Index(ids).repeat(len(times) // len(ids)), "time": times, "y": values}
    )


@pytest.mark.parametrize(
    ("ids", "times"),
    [
        ([7, 3, 11], DAYS),
        (["007", "3", "11"], DAYS.tz_localize("Europe/Berlin")),
        (["7", "3", "11"], pd.period_range("2024-01", periods=8, freq="M")),
        ([7.0, 3.0, 11.0], pd.Index(DAYS.date)),
        (pd.Categorical(["-A7", "b", "c"]), pd.Index(np.arange(8) / 4)),
        (pd.array([7, 3, 11], "Int64"), pd.Index(range(1990, 1998))),
        ([7, 3, 11], pd.date_range("2024-10-27", periods=8, freq="h", tz="Europe/Berlin")),
    ],
)
def test_results_join_with_the_data(ids, times):
    table = table_of(ids, times)
    model = StateSpaceMixture(1, "trajectory", varying=["intercept"]).fit(table)
    assert pd.DataFrame(index=ids).join(model.assignments()).cluster.notna().all()
    assert list(model.ids_) == list(model.series_params_.series) == list(ids)
    for found in model.smooth(as_frame=True), model.monitor(table):
        assert len(table.merge(found, left_on=["id", "time"], right_on=["series", "time"])) == 24
    ahead = model.forecast(table.groupby("id", observed=True).head(6), 2, as_frame=True)
    assert len(table.merge(ahead, left_on=["id", "time"], right_on=["series", "time"])) == 6


def test_ids_of_two_columns_are_two_levels():
    table = table_of([1, 2, 3, 4], DAYS).assign(site=lambda t: np.where(t.id > 2, "a", "b"))
    table["id"] %= 2
    model = StateSpaceMixture(1, "trajectory", varying=[], columns={"id": ["site", "id"]}).fit(
        table
    )
    assert model.assignments().index.tolist() == [("b", 1), ("b", 0), ("a", 1), ("a", 0)]


def test_several_levels_are_those_of_several_forecasts():
    model = StateSpaceMixture(1, "trajectory", varying=[]).fit(table_of([1, 2], DAYS))
    both, wide = model.forecast(horizon=2, level=[0.8, 0.95]), model.forecast(horizon=2, level=0.95)
    np.testing.assert_array_equal(both.upper[1], wide.upper)
    table = model.forecast(horizon=2, level=[0.8, 0.95], as_frame=True)
    np.testing.assert_array_equal(table.lower_95, wide.lower.ravel())
    assert (table.lower_95 < table.lower_80).all()


@pytest.mark.parametrize("family", ["trajectory", "auto"])
def test_features_serve_a_pipeline(family):
    rng, y = np.random.default_rng(0), np.arange(80) % 2
    X = rng.normal(size=(80, 20)) + (y + rng.normal(0, 0.2, 80))[:, None] * np.arange(20) / 4
    pipeline = make_pipeline(StateSpaceMixture(2, family), LogisticRegression())
    assert pipeline.fit(X[:60], y[:60]).score(X[60:], y[60:]) >= 0.9
    names, features = pipeline[0].get_feature_names_out(), pipeline[0].transform(X[60:])
    assert (
        features.shape == (20, len(names)) and list(names[:2]) == ["p_0", "p_1"] and len(names) > 2
    )


def test_the_report_speaks_on_the_datas_clock_and_in_the_users_names(tmp_path):
    days, rng = pd.date_range("2024-03-04", periods=42), np.random.default_rng(0)
    peaks, hours = np.where(days.day_of_week < 5, 8, 13)[:, None], np.arange(24)
    values = 3 * np.exp(-((hours - peaks) ** 2) / 4) + rng.normal(0, 0.2, (42, 24))
    times = pd.date_range(days[0], periods=values.size, freq="h")
    table = pd.DataFrame({"day": np.arange(42).repeat(24), "time": times, "kWh": values.ravel()})
    model = StateSpaceMixture(2, columns={"id": "day", "time": "time", "values": "kWh"}).fit(table)
    workdays, weekends = portraits(model.result_)
    assert workdays.startswith("kWh peaks at 08:00") and "mostly on workdays (100%)" in workdays
    assert weekends.startswith("kWh peaks at 13:00") and "mostly at weekends" in weekends
    model.report(tmp_path / "page.html", names=["Work <b>", "Rest"])
    page = (tmp_path / "page.html").read_text()
    assert page.index("Work &lt;b&gt;") < page.index("<svg") < page.index("BIC")
    assert "time of day" in page and "Work <b>" not in page and "Cluster 0</" not in page
    with pytest.raises(InputError, match="2 clusters"):
        model.report(tmp_path / "page.html", names=["One"])
