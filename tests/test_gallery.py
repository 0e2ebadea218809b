"""Small versions of the hard models, without guesses, judged by independent filters."""

from pathlib import Path

import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.structural import UnobservedComponents

from benchmarks.harness import against_truth
from benchmarks.zoo.__main__ import joint_of
from benchmarks.zoo.models import LocalLevel
from lit_mssm import StateSpaceMixture
from lit_mssm.families.synthetic import true_mixture
from lit_mssm.fitting import fit_mixture
from lit_mssm.settings import Settings

ROOT = Path(__file__).parents[1]
BRIEF = {"training.steps_per_epoch": 3, "training.max_reseeds": 0}


@pytest.mark.parametrize("name", ["Growth", "Lorenz", "Jumps", "Outliers"])
def test_an_example_is_fitted_rightly(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    small = {"data.simulation": {"sizes": [12, 12], "length": 80}}
    settings = Settings.from_file(Path(f"docs/examples/{name.lower()}.yaml")).updated(BRIEF | small)
    fit = fit_mixture(settings)
    torch.manual_seed(0)
    true, fitted = (
        float(joint_of(name, mixture, torch.tensor(fit.series.values)).logsumexp(1).mean())
        for mixture in (true_mixture(settings), fit.model.mixture)
    )
    assert fitted > true - 0.1
    assert fit.summary["log_likelihood"] == pytest.approx(fitted, abs=0.4)
    assert not any(abs(c.estimate - c.truth) > 4 * c.std_error for c in against_truth(fit))


@pytest.mark.filterwarnings("error::lit_mssm.errors.FitWarning")
def test_one_series_in_its_own_units_gets_the_kalman_filters_maximum():
    rng = np.random.default_rng(0)
    values = 1000 + 40 * rng.normal(size=100).cumsum() + 120 * rng.normal(size=100)
    exact = UnobservedComponents(values, "llevel").fit(disp=False)
    fitted = StateSpaceMixture(1, LocalLevel, overrides=BRIEF).fit(values[None])
    table, summary = fitted.summary().set_index("parameter"), fitted.result_.summary
    found = table.loc[["obs_noise", "noise"]]
    assert (abs(found.estimate - exact.params**0.5) < found.std_error / 4).all()
    assert fitted.converged_ and summary["elbo"] < summary["log_likelihood"]
    penalised = 2 * np.log(100) - 2 * summary["log_likelihood"]
    assert summary["bic"] == pytest.approx(penalised) == fitted.bic(values[None])
