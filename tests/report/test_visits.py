"""The charts of a fit to visits at uneven times."""

from dataclasses import replace

import numpy as np
import pytest

from lit_mssm import plots
from lit_mssm.fitting import fit_mixture
from lit_mssm.io.containers import as_series
from lit_mssm.settings import family_defaults


@pytest.fixture(scope="module")
def fit():
    """Straight lines about 10 + 2 t, with a spread of 2 and a noise of 1."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(20, 30, (150, 4)))
    values = 10 + 2 * times + rng.normal(0, 2, (150, 1)) + rng.normal(size=times.shape)
    settings = {"model.n_clusters": 1, "model.varying": ["intercept"]}
    series = replace(as_series(values), row_times=times.ravel())
    return fit_mixture(family_defaults("trajectory").updated(settings), series)


def test_the_mean_curve_and_its_band_are_the_models(fit):
    (axes,) = plots.plot_curves(fit).axes
    times, mean = axes.lines[0].get_data()
    assert times.min() < 20.5 and times.max() > 29.5
    assert mean == pytest.approx(10 + 2 * times, abs=0.6)
    times, edges = axes.collections[1].get_paths()[0].vertices.T
    assert np.abs(edges - 10 - 2 * times).mean() == pytest.approx(1.645 * 5**0.5, rel=0.15)


def test_series_are_drawn_at_their_own_times(fit):
    times, values = plots.plot_examples(fit).axes[0].collections[-1].get_segments()[0].T
    (row,) = np.flatnonzero(fit.series.values[:, 0, 0] == values[0])
    assert times == pytest.approx(fit.series.times[row])
    assert not plots.plot_spectra(fit).axes


def test_the_right_model_passes_its_checks(fit):
    checks = fit.summary["residuals"]["checks"]
    assert len(checks) == 8 and not any(check["failed"] for check in checks.values())
    assert np.std(fit.residuals.real) == pytest.approx(1, abs=0.08)
