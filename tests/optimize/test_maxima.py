"""Likelihoods with plateaus and many peaks, fitted from round defaults."""

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit

from benchmarks.zoo import peaks
from lit_mssm import StateSpaceMixture
from lit_mssm.families.synthetic import simulate
from lit_mssm.io.containers import as_series
from lit_mssm.models import DataProfile
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.validation import checked_batch
from lit_mssm.optimize.search import many_peaked, scanned
from lit_mssm.runtime.randomness import seeded
from lit_mssm.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")


def degree_days(degrees, base, balance, heat, cool):
    return base + np.maximum(heat * (balance - degrees), cool * (degrees - balance))


@pytest.mark.parametrize("seed", range(2))
def test_a_year_that_begins_in_summer_reaches_scipys_maximum(seed):
    rng = np.random.default_rng(seed)
    degrees = 21 + 9 * np.cos((np.arange(365) - 35) / 58) + rng.normal(0, 3, 365)
    use = rng.normal(degree_days(degrees, 200, 23, 4, 5), 12)
    model = StateSpaceMixture(1, peaks.DegreeDays, seed).fit(
        use[None], inputs=degrees[None, :, None]
    )
    found = [model.params_[name].item() for name in ("base", "balance", "heat", "cool")]
    assert found == pytest.approx(curve_fit(degree_days, degrees, use, [200, 18, 2, 2])[0], 0.01)


def test_each_cluster_finds_its_frequency_though_one_is_rare():
    frequencies, phases = np.repeat([[0.15, 0.7, 1.8], [0, 2, -1]], [20, 12, 3], 1)[..., None]
    values = np.random.default_rng(0).normal(np.cos(frequencies * np.arange(80) + phases))
    model = StateSpaceMixture(3, peaks.Cycle, overrides={"refine.starts": 3}).fit(values)
    assert model.params_["frequency"] == pytest.approx([0.15, 0.7, 1.8], abs=0.02)


def problem(family, series):
    model = family(DataProfile.of(series))
    return Mixture(model, 1).requires_grad_(False), checked_batch(model, series)


@pytest.mark.parametrize("family", [peaks.Forced, peaks.Tide])
def test_a_frequency_behind_a_hidden_state_is_scanned(family):
    simulation = {"sizes": [8], "length": 100, "params": {"frequency": 0.37, "obs_noise": 0.5}}
    mixture, data = problem(
        family, simulate(Settings().updated({"data.simulation": simulation}), family)[0]
    )
    mixture.set_values({"amplitude": 1e-9})
    members = {0: torch.arange(8)}
    with seeded(0):
        peaked = many_peaked(mixture, data, members, mixture.rows())
        mixture.set_rows(scanned(mixture, data, members, mixture.rows(), peaked))
    assert peaked.tolist() == [True, False, False, False, False]
    assert mixture.values()["frequency"].item() == pytest.approx(0.37, abs=0.01)


def test_the_narrow_peak_of_a_long_series_is_not_missed():
    values = np.random.default_rng(0).normal(np.cos(1.2345 * np.arange(4000)))
    mixture, data = problem(peaks.Cycle, as_series(values[None]))
    with seeded(0):
        rows = scanned(mixture, data, {0: torch.arange(1)}, mixture.rows(), torch.arange(4) == 0)
    assert rows[0, 0].exp().item() == pytest.approx(1.2345, abs=1 / 4000)
