"""Whole fits of short panels."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.metrics import adjusted_rand_score

from lit_mssm import StateSpaceMixture

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.FitWarning")


def panel(slopes=(1.0,), n_series=60, visits=(1, 7), seed=0):
    """Some have one visit, and some two rows at one time."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n_series), rng.integers(*visits, n_series))
    own = rng.multivariate_normal([0, 0], [[4, 0.5], [0.5, 0.25]], n_series)[ids]
    time, dose = rng.uniform(0, 8, len(ids)).round(1), rng.normal(3, 1, len(ids))
    slope = np.array(slopes)[ids % len(slopes)] + own[:, 1]
    y = 10 + own[:, 0] + slope * time + 0.7 * dose + rng.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "time": time, "dose": dose, "y": y})


def fitted(table, n_clusters=1, starts=1, columns=None, **arguments):
    columns = {"id": "id", "time": "time", "values": "y", "inputs": "dose"} | (columns or {})
    arguments |= {"columns": columns, "overrides": {"refine.starts": starts}}
    return StateSpaceMixture(n_clusters, "trajectory", **arguments).fit(table)


def total(model):
    return model.result_.summary["log_likelihood"] * len(model.labels_)


def test_one_cluster_is_statsmodels_mixed_model():
    table = panel()
    assert table.duplicated(["id", "time"]).any() and (table.id.value_counts() == 1).any()
    theirs = smf.mixedlm("y ~ time + dose", table, groups="id", re_formula="~time").fit(reml=False)
    model = fitted(table)
    assert model.converged_ and total(model) == pytest.approx(theirs.llf, abs=1e-3)
    ours = model.summary().set_index("parameter")
    line = ours.loc[["intercept[0]", "slope[0]", "input_effect[0,0]"]]
    assert np.allclose(line.estimate, theirs.fe_params, atol=0.05 * theirs.bse_fe)
    assert np.allclose(line.std_error, theirs.bse_fe, rtol=0.02)
    spreads = ours.estimate[["spread(intercept[0])", "spread(slope[0])", "obs_noise[0]"]]
    assert np.allclose(spreads**2, [*np.diag(theirs.cov_re), theirs.scale], rtol=0.02)
    slopes = pd.DataFrame(theirs.random_effects).loc["time"] + theirs.fe_params["time"]
    assert np.allclose(model.series_params_["slope[0]"], slopes, atol=0.01)


@pytest.mark.parametrize(("shift", "factor"), [(1e9, 1), (8, 1), (0, 1e8)])
def test_the_clock_changes_the_units_and_nothing_else(shift, factor):
    table, options = panel(visits=(4, 8)), {"degree": 2}
    plain = fitted(table, options=options)
    table["time"] = shift + factor * table.time
    moved = fitted(table, options=options, columns={"time_origin": 0})
    assert moved.converged_ and total(moved) == pytest.approx(total(plain), abs=0.01)
    ours, theirs = (m.summary().set_index("parameter").loc["quadratic[0]"] for m in (moved, plain))
    assert ours.estimate * factor**2 == pytest.approx(theirs.estimate, abs=0.1 * theirs.std_error)
    assert ours.std_error * factor**2 == pytest.approx(theirs.std_error, rel=0.05)
    assert ("time_origin" in moved.params_) == (shift == 1e9)


def test_the_search_leaves_a_poor_start_and_counts_its_starts():
    table = panel((-3, 0, 3), visits=(5, 7))
    poor = {"training.initial_values": {"slope": [-3, 1.5, 300]}, "refine.starts": 3}
    columns = {"id": "id", "time": "time", "values": "y", "inputs": "dose"}
    model = StateSpaceMixture(3, "trajectory", columns=columns, overrides=poor).fit(table)
    assert adjusted_rand_score(np.arange(60) % 3, model.labels_) > 0.9
    starts = model.result_.summary["starts"]
    assert starts["tried"] == 3 and 1 <= starts["reached_best"] < 3


def test_one_more_cluster_is_not_less_likely_where_there_is_only_one():
    table = panel(n_series=25, seed=1)
    totals = [total(fitted(table, count, starts=2)) for count in (1, 2, 3)]
    assert np.diff(totals).min() > -0.01


def test_more_random_effects_than_visits_are_named():
    table = panel(visits=(2, 3))
    (warning,) = [w for w in fitted(table).result_.summary["warnings"] if "random effects" in w]
    assert "slope[0]" in warning and "--model.varying" in warning
    fewer = fitted(table, varying=["intercept"]).result_.summary["warnings"]
    assert "random effects" not in " ".join(fewer)


def test_ratings_are_clustered_and_forecast_on_their_scale(tmp_path):
    table = panel((-1.5, 1.5), visits=(5, 7))
    table["y"] = (table.y / 5).round().clip(0, 4)
    fitted(table, 2, options={"outcome": "ordinal"}, varying=["intercept"]).save(
        tmp_path, report=False
    )
    model = StateSpaceMixture.load(tmp_path)
    assert model.converged_ and adjusted_rand_score(np.arange(60) % 2, model.labels_) > 0.8
    ahead = model.forecast(future_inputs=np.full((60, 1, 1), 3.0))
    assert set(np.unique([ahead.lower, ahead.upper])) <= set(range(5))
    assert ahead.mean[1::2].mean() > 3 and ahead.mean[::2].mean() < 1


def test_the_worked_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (Path(__file__).parents[1] / "docs" / "visits.md").read_text(), {}
    for example in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(example, names)
    model = names["model"]
    assert model.converged_ and adjusted_rand_score(names["declines"], model.labels_) > 0.7
    assert names["odds"]["lower"] > 1 and model.params_["slope"][1] < -2 < model.params_["slope"][0]
    assert (abs(names["later"].estimate - [0.1, 0.5]) < 2 * names["later"].std_error).all()
