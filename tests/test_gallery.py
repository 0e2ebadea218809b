"""Small versions of the examples, without guesses, judged by independent likelihoods."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from scipy.stats import multivariate_normal, norm
from statsmodels.tsa.statespace.structural import UnobservedComponents

from benchmarks.continuous_time import birds_on_a_grid
from benchmarks.harness import against_truth
from benchmarks.zoo.__main__ import joint_of
from benchmarks.zoo.models import LocalLevel
from lit_mssm import StateSpaceMixture
from lit_mssm.cli import main
from lit_mssm.families.synthetic import true_mixture
from lit_mssm.fitting import fit_mixture
from lit_mssm.results.storage import load_fit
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
    assert fit.summary["converged"]
    entries = against_truth(fit)
    determined = [c for c in entries if np.isfinite(c.std_error)]
    assert len(determined) >= 0.75 * len(entries)
    assert all(abs(c.estimate - c.truth) < 4 * c.std_error for c in determined)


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


def fit_example(name, changes):
    settings = Settings.from_file(Path(f"docs/examples/{name}.yaml"))
    return fit_mixture(settings.updated({"model.n_clusters": 1} | changes))


def test_trees_of_their_own_size_have_the_likelihood_of_a_dense_gaussian(monkeypatch):
    monkeypatch.chdir(ROOT)
    fit = fit_example("trees", {"data.simulation": {"sizes": [12], "params.midpoint": 700.0}})
    (found,), total = fit.summary["clusters"], 0.0
    size, midpoint, width, noise = found["params"].values()
    for times, values in zip(fit.series.times, fit.series.values[..., 0], strict=True):
        share = expit((times - midpoint) / width)
        between = found["spreads"]["final_size"] ** 2 * np.outer(share, share)
        total += multivariate_normal(size * share, between + noise**2 * np.eye(8)).logpdf(values)
    assert fit.summary["converged"] and 12 * fit.summary["log_likelihood"] == pytest.approx(total)
    assert all(abs(c.estimate - c.truth) < 4 * c.std_error for c in against_truth(fit))


def test_a_differential_equation_is_fitted_like_its_solution(monkeypatch):
    monkeypatch.chdir(ROOT)
    small = {"sizes": [6], "times": [0.5, 1.5, 3], "params.clearance": 6.0}
    fit = fit_example("compartments", {"data.simulation": small})
    _, into, volume, clearance, noise = fit.summary["clusters"][0]["params"].values()
    times, out = fit.series.times, clearance / volume
    curve = 300 / volume * into / (into - out) * (np.exp(-out * times) - np.exp(-into * times))
    exact = norm.logpdf(fit.series.values[..., 0], curve, noise).sum(1).mean()
    assert fit.summary["converged"]
    assert fit.summary["log_likelihood"] == pytest.approx(exact, abs=1e-3)
    assert all(abs(c.estimate - c.truth) < 4 * c.std_error for c in against_truth(fit))


def test_birds_have_the_likelihood_of_a_chain_on_a_grid(monkeypatch):
    monkeypatch.chdir(ROOT)
    truth = {"growth": 0.5, "capacity": 200.0, "noise": 0.25, "first_size": 100.0}
    small = {"sizes": [36], "length": 3, "gap_spread": 0.0, "params": truth}
    fit = fit_example("birds", BRIEF | {"data.simulation": small, "model.fixed.capacity": 200.0})
    true, fitted = (
        birds_on_a_grid(fit.series.times[0], fit.series.values[..., 0], values).mean()
        for values in (truth, fit.summary["clusters"][0]["params"])
    )
    assert fit.summary["converged"] and fitted > true - 0.02
    assert fit.summary["log_likelihood"] == pytest.approx(fitted, abs=0.05)


def test_the_worked_example_of_the_manual_reaches_its_conclusion(tmp_path, monkeypatch):
    page = (ROOT / "docs/your-model.md").read_text().split("\n## ")[1]
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    monkeypatch.chdir(tmp_path)
    for command in re.findall(r"^lit-mssm (.*)", page.replace("\\\n", ""), re.MULTILINE):
        assert main(shlex.split(command)) == 0
    one, two = (
        load_fit(f"runs/{n}", "docs/examples/oral_dose.py:OralDose") for n in ("one", "two")
    )
    assert two.summary["converged"] and two.summary["bic"] < one.summary["bic"]
    assert two.summary["ari"] > 0.85
    for cluster, clearance in zip(two.summary["clusters"], (3.5, 1.2), strict=True):
        error = cluster["std_errors"]["clearance"]
        assert cluster["params"]["clearance"] == pytest.approx(clearance, abs=3 * error)
    later, slow = pd.read_csv("later.csv"), two.assignment.clusters == 1
    assert later["mean"][slow].median() > 4 * later["mean"][~slow].median()
