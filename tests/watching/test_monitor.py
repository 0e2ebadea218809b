"""One-step predictions against exact answers, and the alarms and changes that follow from them."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.signal import lfilter
from torch import distributions as D

from lit_mssm import InputError, StateSpaceMixture
from lit_mssm.distributions.cumulative import chance_below
from lit_mssm.distributions.negative_binomial import NegativeBinomial
from lit_mssm.inference.online import switching
from lit_mssm.inference.online.following import blank_belief, follow, tracker_for
from lit_mssm.inference.online.tracker import Predictions
from lit_mssm.watching import alarms
from tests.toy import TRUTH, exact_joint, toy_problem, toy_series

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")
QUICK = {"overrides": {"refine.starts": 1}}


def autoregressions(factor, n_series, length, seed):
    noise = np.random.default_rng(seed).normal(size=(n_series, length + 20))
    return 20 + lfilter([1], [1, -factor], noise)[:, 20:]


def two_kinds(n_series, length, seed):
    return np.r_[tuple(autoregressions(f, n_series, length, seed + (f > 0)) for f in (0.8, -0.6))]


@pytest.fixture(scope="module", params=["linear", "varying", "auto"])
def model(request):
    options = {} if request.param == "auto" else {"family": "linear", "options": {"state_dim": 1}}
    varying = {"varying": ["mean"]} if request.param == "varying" else {}
    return StateSpaceMixture(2, **options, **varying, **QUICK).fit(two_kinds(40, 80, 0))


def by_series(table, column):
    return table[column].to_numpy().reshape(table.series.nunique(), -1)


def innovations(covariance, errors):
    root = np.linalg.cholesky(covariance)
    return np.linalg.solve(root, errors), np.diag(root)


def test_particles_give_the_innovations_of_dense_algebra():
    series = toy_series([6], 25)
    mixture, batch = toy_problem(series)
    tracker = type(tracker_for(mixture))(mixture, n_particles=20_000)
    torch.manual_seed(0)
    belief, levels = blank_belief(mixture, tracker, 6), torch.rand_like(batch.values)
    found = follow(mixture, tracker, belief, batch, levels).predictions
    for row in range(6):
        mean, _, seen, covariance, y = exact_joint(TRUTH, series.values[row], series.inputs[row])
        scores, spreads = innovations(covariance, y - mean[seen])
        np.testing.assert_allclose(found.score[row, :, 0], scores, atol=0.08)
        np.testing.assert_allclose(found.mean[row, :, 0], y - scores * spreads, atol=0.06)
        exact = stats.norm.logpdf(scores) - np.log(spreads)
        np.testing.assert_allclose(found.log_density[row], exact, atol=0.12)


def test_a_growth_curve_with_random_effects_has_the_exact_residuals():
    times, rng = np.array([0, 1, 2.5, 3, 5, 6.5]), np.random.default_rng(0)
    values = autoregressions(0.8, 30, 6, 0) + rng.normal(0, 2, (30, 1)) + rng.normal(0, 1, (30, 6))
    table = pd.DataFrame(
        {"id": np.arange(30).repeat(6), "time": np.tile(times, 30), "y": values.ravel()}
    )
    model = StateSpaceMixture(1, "trajectory", varying=["intercept"], options={"serial": True})
    found = model.fit(table).summary().set_index("parameter").estimate
    decay = np.exp(-abs(times - times[:, None]) / found["serial_time[0]"])
    covariance = found["serial_scale[0]"] ** 2 * decay + found["spread(intercept[0])"] ** 2
    covariance += found["obs_noise[0]"] ** 2 * np.eye(6)
    errors = values - found["intercept[0]"] - found["slope[0]"] * times
    exact = innovations(covariance, errors.T)[0].T
    np.testing.assert_allclose(by_series(model.monitor(), "residual_y"), exact, atol=1e-4)


def test_the_rows_densities_add_up_to_the_likelihood_in_the_datas_units():
    X = np.exp(autoregressions(0.7, 12, 30, 0) / 5)
    X[2, 7:11] = np.nan
    given = {"options": {"state_dim": 2}, "columns": {"transform": ["log"]}}
    model = StateSpaceMixture(1, "linear", **given, **QUICK).fit(X)
    table = model.monitor()
    sums = table.groupby("series").log_density.sum()
    np.testing.assert_allclose(sums, model.assignments().log_likelihood, rtol=1e-8)
    assert table.prediction_y.median() == pytest.approx(np.nanmedian(X), rel=0.1)
    assert table.residual_y.isna().sum() == 4 and table.prediction_y.notna().all()


def test_healthy_series_raise_alarms_at_the_stated_rate(model):
    table = model.monitor(two_kinds(100, 200, 10), false_alarms=0.01)
    assert 0.01 / 1.5 < table.alarm.mean() < 0.015
    assert table.residual_y.std() == pytest.approx(1, abs=0.04)


def test_each_fault_raises_its_own_alarm(model):
    X = np.stack([autoregressions(0.8, 20, 120, 20)] * 4)
    X[0, :, 80] += 6 * X.std()
    X[1, :, 80:] = X[1, :, 79:80]
    X[2, :, 80:] += np.random.default_rng(0).normal(0, 2, (20, 40))
    X[3, :, 80:] += np.arange(40) / 2
    reasons = by_series(model.monitor(np.concatenate(X)), "reason").reshape(X.shape)
    assert (reasons[0, :, 80] == "spike").all()
    assert (reasons[1, :, 80:95] == "too little noise").any(1).all()
    assert (reasons[2, :, 80:] == "too much noise").any(1).mean() > 0.8
    assert (reasons[3, :, 80:] == "shift").any(1).mean() > 0.8


def test_changes_are_found_and_a_spike_or_a_frozen_stretch_is_none(model):
    healthy = two_kinds(30, 160, 30)
    found = model.changes(np.c_[healthy[:, :80], healthy[::-1, 80:]])
    assert found.series.nunique() >= 57 and (found.time - 80).abs().median() <= 5
    first = model.predict(healthy)
    assert (found.before == first[found.series]).mean() > 0.95 and found.probability.min() >= 0.5
    healthy[:, 40], healthy[:, 90:120] = healthy[:, 40] + 12, healthy[:, 89:90]
    assert model.changes(healthy).series.nunique() <= 3


def test_the_fit_score_flags_frozen_series_and_not_long_ones(model):
    assert abs(model.assignments(two_kinds(15, 1000, 40)).fit_score.median()) < 1
    frozen = two_kinds(10, 80, 50)
    frozen[:, 40:] = frozen[:, 39:40]
    assert (model.assignments(frozen).fit_score < -5).all()


def test_memberships_are_those_of_the_switching_chain_by_enumeration():
    logs, weights = torch.arange(12.0).double().sin().view(1, 6, 2), torch.tensor([[0.3, 0.7]])
    paths = np.indices([2] * 7).reshape(7, -1).T
    chances = np.where(paths[:, 1:] == paths[:, :-1], 1 - switching.RATE / 2, switching.RATE / 2)
    chances = weights[0].numpy()[paths[:, 0]] * chances.prod(1)
    chances = chances * np.exp(logs[0].numpy()[np.arange(6), paths[:, 1:]].sum(1))
    valid = torch.ones(1, 6, dtype=torch.bool)
    found = switching.smoothed(switching.filtered(weights.double(), logs, valid), valid)
    np.testing.assert_allclose(found[0, :, 1], chances @ paths[:, 1:] / chances.sum(), rtol=1e-6)


@pytest.mark.parametrize("rate", [0.001, 0.05])
@pytest.mark.parametrize("n_channels", [1, 3])
def test_the_tests_together_keep_the_rate_on_white_noise(rate, n_channels):
    scores = torch.from_numpy(np.random.default_rng(0).normal(size=(400, 1000, n_channels)))
    predictions = Predictions(0 * scores, scores, 0 * scores - 1, 0 * scores, scores[..., 0])
    memory, lengths = alarms.blank_memory(400, n_channels), torch.full((400,), 1000)
    reasons = alarms.alarms(memory, scores, predictions, lengths, rate)[1]
    assert (reasons > 0).any(-1).double().mean() == pytest.approx(rate, rel=0.3)


@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (D.Poisson(torch.tensor(2.5)), stats.poisson(2.5)),
        (D.Binomial(4, torch.tensor(0.3)), stats.binom(4, 0.3)),
        (D.NegativeBinomial(3.0, torch.tensor(0.4)), stats.nbinom(3, 0.6)),
        (NegativeBinomial(torch.tensor(2.0).log(), torch.tensor(1 / 3)), stats.nbinom(3, 0.6)),
        (
            D.Categorical(torch.tensor([0.1, 0.2, 0.3, 0.4])),
            stats.rv_discrete(values=(range(4), [0.1, 0.2, 0.3, 0.4])),
        ),
        (D.StudentT(4.0, 1.0, 2.0), stats.t(4, 1, 2)),
        (D.Gamma(2.0, 1.0), stats.gamma(2)),
    ],
)
def test_distribution_functions_are_scipys(ours, exact):
    values = torch.arange(4.0)
    np.testing.assert_allclose(
        chance_below(ours, values), exact.cdf(values.double() - 1e-9), atol=1e-6
    )


def test_an_impossible_count_is_an_alarm_and_a_bad_rate_an_error():
    counts = np.random.default_rng(0).poisson(5, (12, 6)).astype(float)
    model = StateSpaceMixture(1, "trajectory", varying=[], options={"outcome": "count"}).fit(counts)
    counts[3, 4] = -1
    table = model.monitor(counts)
    assert table.reason[3 * 6 + 4] == "no cluster fits" and table.alarm.sum() == 1
    with pytest.raises(InputError, match="false_alarms is the share"):
        model.monitor(counts, false_alarms=5)
