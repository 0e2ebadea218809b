"""One-step residuals against independent filters, and the warning that they raise."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

from lit_mssm.data.batch import Batch
from lit_mssm.diagnostics.misfit import check_residuals
from lit_mssm.families.counts import Counts
from lit_mssm.families.linear import Linear
from lit_mssm.families.synthetic import draw_series
from lit_mssm.fitting import fit_mixture
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.smc.backend import ParticleBackend
from lit_mssm.io.containers import as_series
from lit_mssm.models import DataProfile
from lit_mssm.models.mixture import Mixture
from lit_mssm.results import fit as fit_module
from lit_mssm.results.innovations import innovations
from lit_mssm.results.residuals import Residuals
from lit_mssm.runtime.randomness import seeded
from lit_mssm.settings import family_defaults


def autoregressions(lags, shape=(30, 60), seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    return lfilter([1], [1, *np.negative(lags)], noise)


def residuals_under(mixture, series, backend=None):
    batch = Batch.from_series(series, torch.float64)
    model = mixture.models(torch.zeros(len(batch), 1).long())
    with seeded(0):
        return innovations(backend or choose_backend(mixture.family), model, batch)[..., 0].numpy()


def test_exact_and_ranked_residuals_are_those_of_statsmodels():
    values = autoregressions([0.8], (1, 80))
    values[0, 5:9] = np.nan
    reference = SARIMAX(values[0], order=(1, 0, 0), measurement_error=True).filter([0.8, 0.25, 1])
    expected = reference.standardized_forecasts_error[0] + 0 * values[0]
    given = {"dynamics": 0.8, "state_noise": 1, "obs_noise": 0.5, "initial_scale": 1 / 0.6}
    mixture = Mixture(Linear(DataProfile.standard(), 1), 1, given)
    found = residuals_under(mixture, as_series(values))[0]
    assert found == pytest.approx(expected, nan_ok=True, abs=1e-6)
    mixture.family.closed_form = True  # for the ensemble filter
    ranked = residuals_under(mixture, as_series(values), ParticleBackend(1, "bootstrap"))[0]
    assert np.nanstd(ranked - expected) < 0.2


def test_small_counts_give_normal_residuals():
    given = {"level": -0.5, "persistence": 0.9, "state_noise": 0.4}
    mixture = Mixture(Counts(DataProfile.standard()), 1, given).requires_grad_(False)
    with seeded(1):
        shape = torch.zeros(40).long(), torch.full((40,), 30), torch.zeros(40, 30, 0)
        series = draw_series(mixture, *shape)[0]
    found = residuals_under(mixture, series)
    assert (series.values == 0).mean() > 0.4
    assert stats.kstest(found.ravel(), "norm").pvalue > 0.01
    assert abs((found[:, 1:] * found[:, :-1]).mean()) < 0.08


@pytest.mark.parametrize(
    ("spoil", "kind"),
    [
        (lambda z, rng: z, None),
        (lambda z, rng: z + 0.5 * rng.normal(size=(len(z), 1, 1)), "own_level"),
        (lambda z, rng: z * rng.lognormal(0, 0.4, (len(z), 1, 1)), "own_scale"),
        (lambda z, rng: z + 0.5 * np.sin(np.arange(100) / 5)[:, None], "shape"),
        (lambda z, rng: (z + 0.3 * np.roll(z, 7, 1)) / 1.04, "autocorrelation"),
        (lambda z, rng: rng.exponential(size=z.shape) - 1, "skewness"),
        (lambda z, rng: rng.standard_t(3, z.shape) / 3**0.5, "within_50"),
    ],
)
def test_each_check_finds_its_fault(spoil, kind):
    rng = np.random.default_rng(0)
    real, simulated = rng.normal(size=(2, 60, 100, 1))
    rows, times = np.arange(60), np.tile(np.arange(100.0), (60, 1))
    found = check_residuals(Residuals(rows, rows % 2, times, spoil(real, rng), simulated))
    failed = [name for name, check in found["checks"].items() if check["failed"]]
    assert kind in failed if kind else not failed


def fitted(values, **changes):
    settings = {"model.n_clusters": 1, "model.options.state_dim": 1} | changes
    return fit_mixture(family_defaults("linear").updated(settings), as_series(values))


def test_the_advice_of_a_misfit_mends_it():
    values = autoregressions([1.2, -0.7])
    warning, *others = fitted(values).summary["warnings"]
    assert all("can also cause this" in text for text in others if "--model.varying" in text)
    assert "--model.options.state_dim 3" in warning
    mended = fitted(values, **{"model.options.state_dim": 3})
    assert not any("misses" in text for text in mended.summary["warnings"])
    assert replace(mended).residuals.real == pytest.approx(mended.residuals.real)


def test_a_check_that_fails_to_run_keeps_the_fit(monkeypatch):
    monkeypatch.setattr(fit_module, "residuals_of", lambda *_: 1 / 0)
    summary = fitted(autoregressions([0.5], (10, 20))).summary
    assert summary["residuals"] is None
    assert any("could not be checked: ZeroDivisionError" in text for text in summary["warnings"])


def test_one_wild_series_neither_raises_an_alarm_nor_hides_one():
    real, simulated = np.random.default_rng(0).normal(size=(2, 24, 250, 1))
    rows, times = np.arange(24), np.tile(np.arange(250.0), (24, 1))
    for memory, is_wrong in (0.0, False), (0.15, True):
        spoilt = real + memory * np.roll(real, 1, 1)
        spoilt[0] = 3
        checks = check_residuals(Residuals(rows, 0 * rows, times, spoilt, simulated))["checks"]
        assert checks["autocorrelation"]["failed"] == is_wrong


def test_outliers_are_not_taken_for_missing_states():
    noise = np.random.default_rng(1).standard_t(2, (30, 60))
    assert "heavy tails" in " ".join(fitted(autoregressions([0.9]) + noise).summary["warnings"])
