"""Censored values, against direct calculations."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import distributions as D

from benchmarks.reviewers import tobit_likelihood
from lit_mssm import InputError, StateSpaceMixture
from lit_mssm.distributions.censoring import censored_log_density
from lit_mssm.distributions.proportions import CensoredBeta
from lit_mssm.io.containers import as_series
from lit_mssm.models import Stateless, parameter
from lit_mssm.settings.reading import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.FitWarning")


def double(number):
    return torch.tensor(number, dtype=torch.float64)


@pytest.mark.parametrize(
    ("ours", "theirs", "limit"),
    [
        (D.Normal(double(1.0), 0.5), stats.norm(1, 0.5), 0.3),
        (D.Normal(double(1.0), 0.1), stats.norm(1, 0.1), -3.0),
        (D.LogNormal(double(0.0), 0.5), stats.lognorm(0.5), 2.0),
        (D.Weibull(double(2.0), 1.5), stats.weibull_min(1.5, scale=2), 0.7),
        (D.Poisson(double(4.0)), stats.poisson(4), 5.0),
        (CensoredBeta(double(0.01).log(), double(1e3), 1e-5), stats.beta(10, 990), 0.008),
    ],
)
def test_each_side_has_its_probability(ours, theirs, limit):
    found = censored_log_density(ours, double([limit] * 4), double([1, 2, -1, -2]))
    before = limit - 1e-9
    exact = theirs.logcdf(limit), theirs.logcdf(before), theirs.logsf(before), theirs.logsf(limit)
    assert found.numpy() == pytest.approx(exact, abs=3e-3 if limit == 0.008 else 1e-5)


def read(text, **options):
    return as_series(pd.read_csv(io.StringIO(text)), options=ReadOptions(**options))


def test_every_layout_gives_the_same_limits():
    rows = "a,2,3.5", "a,0,<1.0", "a,1,≥ 9", "b,0,2", "b,2,<=0.5"
    marked = "a,2,3.5,", "a,0,1,1", "a,1,9,-1", "b,0,2,0", "b,2,0.5,1"
    for found in (
        read("\n".join(["id,time,y", *rows])),
        read("id,y_0,y_1,y_2\na,<1.0,>=9,3.5\nb,2,,≤0.5"),
        read("\n".join(["id,time,y,blq", *marked]), censored="blq"),
        read("\n".join(["ID,TIME,DV,CENS", *marked])),
    ):
        assert np.nan_to_num(found.row_values[:, 0]).tolist() == [1, 9, 3.5, 2, 0, 0.5]
        assert np.sign(found.row_sides[:, 0]).tolist() == [1, -1, 0, 0, 0, 1]
    for text, options, message in (
        ("id,time,y\na,0,2\na,1,BLQ", {}, "needs its limit"),
        ("id,time,y,c\na,0,2,0\na,1,,1", {"censored": "c"}, "has no limit"),
        ("id,time,y,c\na,0,2,0\na,1,3,2", {"censored": "c"}, "a mark is 1, 0 or -1"),
        ("id,time,y\na,0,2\na,0.1,<1\na,1,3", {"step": 1}, "would average"),
    ):
        with pytest.raises(InputError, match=message):
            read(text, **options)


def table_of(Y, limit):
    cells = np.where(limit > Y, f"<{limit}", Y.astype(str)).ravel()
    series, times = np.indices(Y.shape).reshape(2, -1)
    return pd.DataFrame({"id": series, "t": times, "y": cells})


def test_a_growth_curve_has_the_tobit_likelihood(tmp_path):
    rng = np.random.default_rng(0)
    Y = 2 - 0.5 * np.arange(6) + 0.8 * rng.normal(size=(80, 1)) + 0.6 * rng.normal(size=(80, 6))
    StateSpaceMixture(1, "trajectory", varying=["intercept"]).fit(table_of(Y, -0.01)).save(tmp_path)
    model = StateSpaceMixture.load(tmp_path)
    found, summary = model.summary().query("status == 'estimated'").iloc[:4], model.result_.summary
    assert (abs(found.estimate - [2, -0.5, 0.6, 0.8]) < 2.5 * found.std_error).all()
    assert summary["total_log_likelihood"] == pytest.approx(
        tobit_likelihood(Y, -0.01, *found.estimate)
    )
    assert not summary["warnings"] and model.monitor(table_of(Y, 0.0)).alarm.mean() < 0.01
    other = tobit_likelihood(Y[:5], 1.0, *found.estimate)
    assert model.score_samples(table_of(Y[:5], 1.0)).sum() == pytest.approx(other, abs=1e-3)


def test_a_linear_model_takes_limits_by_a_particle_filter():
    rng, states = np.random.default_rng(0), np.zeros((30, 21))
    for time in range(20):
        states[:, time + 1] = 0.7 * states[:, time] + rng.normal(size=30)
    Y = states[:, 1:] + 0.7 * rng.normal(size=(30, 20))
    given = {"options": {"state_dim": 1}, "fixed": {"obs_noise": 0.7}}
    whole, cut = (StateSpaceMixture(1, "linear", **given).fit(X) for X in (Y, table_of(Y, -0.7)))
    first, second = (
        m.summary().set_index("parameter").loc[["dynamics[0,0]", "state_noise[0,0]"]]
        for m in (whole, cut)
    )
    assert (abs(first.estimate - second.estimate) < 1.5 * second.std_error).all()
    assert (
        np.isfinite(cut.forecast(horizon=2).mean).all()
        and np.isfinite(cut.smooth(table_of(Y[:2], -0.7)).mean).all()
    )
    with pytest.raises(InputError, match="takes none"):
        whole.predict(table_of(Y, -0.7))


def test_what_cannot_be_censored_says_so():
    class Heavy(Stateless):
        center = parameter(0.0)

        def response(self, step):
            return D.StudentT(3.0, self.center + 0 * step.time, 1.0)

    table = table_of(np.random.default_rng(0).normal(size=(9, 30)), -1.0)
    for model, message in (
        (StateSpaceMixture(1, Heavy), "Heavy's StudentT has none"),
        (StateSpaceMixture(1), "auto family has no model of censored"),
        (StateSpaceMixture(1, "linear", columns={"transform": "difference"}), "no difference"),
    ):
        with pytest.raises(InputError, match=message):
            model.fit(table)
