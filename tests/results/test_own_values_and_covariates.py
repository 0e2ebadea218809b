"""What a fit says of spreads, covariates and random effects, against formulas and statsmodels."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from torch.distributions import Normal, constraints

from lit_mssm import plots
from lit_mssm.cli.display import show_fit
from lit_mssm.fitting import fit_mixture
from lit_mssm.io.containers import as_series
from lit_mssm.models import StateSpaceModel, parameter
from lit_mssm.report.page import save_fit, write_report
from lit_mssm.results.storage import load_fit
from lit_mssm.settings import family_defaults

N_STEPS = 6


class Level(StateSpaceModel):
    """White noise about a level."""

    state_names, closed_form = ("unused",), True
    level = parameter(0.0)
    noise = parameter(1.0, constraints.positive)

    def initial(self, step):
        return Normal(0 * self.level[..., None], 1.0)

    def transition(self, state, step):
        return Normal(0 * state, 1.0)

    def emission(self, state, step):
        return Normal(self.level[..., None] + 0 * state, self.noise[..., None])

    def exact_log_likelihood(self, batch):
        return (Normal(self.level, self.noise).log_prob(batch.values[..., 0]) * batch.valid).sum(1)

    def exact_paths(self, batch, n_draws):
        return torch.randn(n_draws, *batch.values.shape, dtype=self.dtype)

    def guess_parameters(self, batch):
        return {"level": batch.values.mean(), "noise": batch.values.std(1).mean()}


class Sloping(Level):
    level = parameter(0.0, scale=10.0)  # errors rest on a weak prior in these units
    slope = parameter(0.0)

    def emission(self, state, step):
        mean = self.level + self.slope * (30 + step.time)
        return Normal(mean[..., None] + 0 * state, self.noise[..., None])

    def exact_log_likelihood(self, batch):
        dist = Normal(self.level + self.slope * (30 + batch.time), self.noise)
        return (dist.log_prob(batch.values[..., 0]) * batch.valid).sum(1)


@pytest.fixture(scope="module")
def fit():
    """Two clusters far apart. Age raises the odds of the smaller one, and weight all levels."""
    rng = np.random.default_rng(0)
    age, weight = rng.normal(50, 10, 120), rng.normal(70, 5, 120)
    rare = rng.random(120) < 1 / (1 + np.exp(1 - 0.1 * (age - 50)))
    levels = 20 * rare + 0.1 * (weight - 70) + rng.normal(0, 1, 120)
    series = as_series(levels[:, None, None] + rng.normal(0, 0.5, (120, N_STEPS, 1)))
    series = replace(series, covariates=np.c_[age, weight], covariate_names=("age", "weight"))
    model = {"varying": ["level"], "shifted": {"level": ["weight"]}, "membership": ["age"]}
    settings = family_defaults("linear").updated({f"model.{k}": v for k, v in model.items()})
    return fit_mixture(settings, series, family=Level)


def test_odds_ratios_are_those_of_a_logistic_regression(fit):
    age, rare = fit.series.covariates[:, 0], fit.assignment.clusters
    expected = sm.Logit(rare, sm.add_constant(age)).fit(disp=0)
    effects = fit.summary["membership"]["effects"]
    assert [row["logit"] for row in effects] == pytest.approx(expected.params, rel=0.02)
    assert [row["std_error"] for row in effects] == pytest.approx(expected.bse, rel=0.05)
    ends = effects[1]["lower"], effects[1]["upper"]
    assert ends == pytest.approx(np.exp(expected.conf_int()[1]), rel=0.01)
    assert fit.summary["clusters"][1]["weight"] == pytest.approx(rare.mean(), abs=0.002)


def test_spreads_and_effects_have_errors(fit):
    for cluster in fit.summary["clusters"]:
        spread, noise = cluster["spreads"]["level"], cluster["params"]["noise"]
        error = (spread**2 + noise**2 / N_STEPS) / spread / np.sqrt(2 * cluster["size"])
        assert cluster["spread_std_errors"]["level"] == pytest.approx(error, rel=0.1)
        assert abs(spread - 1) < 3 * error
        effect, error = (
            cluster[key]["level"]["weight"] for key in ("effects", "effect_std_errors")
        )
        assert error == pytest.approx(1 / 5 / np.sqrt(120), rel=0.25)
        assert abs(effect - 0.1) < 3 * error
        assert set(cluster["params"]) == {"level", "noise"}


def test_own_values_are_the_conjugate_posterior(fit, tmp_path):
    save_fit(fit, tmp_path, report=False)
    with (tmp_path / "series_params.csv").open() as file:
        rows = list(csv.DictReader(file))
    weights = fit.series.covariates[:, 1] - fit.series.covariates[:, 1].mean()
    for row, values, weight in zip(rows, fit.series.values, weights, strict=True):
        cluster = fit.summary["clusters"][int(row["cluster"])]
        typical = cluster["params"]["level"] + cluster["effects"]["level"]["weight"] * weight
        prior, own = cluster["spreads"]["level"] ** -2, N_STEPS / cluster["params"]["noise"] ** 2
        mean = (prior * typical + own * values.mean()) / (prior + own)
        assert float(row["level"]) == pytest.approx(mean, abs=1e-3)
        # These series fix the cluster's parameters so well that their errors add little.
        reach = np.array([mean - float(row["level_lower"]), float(row["level_upper"]) - mean])
        assert reach * np.sqrt(prior + own) / 1.96 == pytest.approx(1.01, abs=0.011)


def test_own_values_carry_the_error_of_a_parameter_that_they_trade_against(tmp_path):
    """The levels are far from the data, on a slope. Henderson's equations give their errors."""
    rng, n_series, times = np.random.default_rng(0), 40, 30.0 + np.arange(N_STEPS)
    values = rng.normal(0, 1, (n_series, 1)) + 0.2 * times + rng.normal(0, 0.5, (n_series, N_STEPS))
    model = {"model.n_clusters": 1, "model.varying": ["level"]}
    settings = family_defaults("linear").updated(model)
    fit = fit_mixture(settings, as_series(values[..., None]), family=Sloping)
    (cluster,) = fit.summary["clusters"]
    design = np.c_[np.ones(values.size), np.tile(times, n_series)]
    design = np.c_[design, np.eye(n_series).repeat(N_STEPS, 0)] / cluster["params"]["noise"]
    prior = np.diag([0, 0, *[cluster["spreads"]["level"] ** -2] * n_series])
    covariance = np.linalg.inv(design.T @ design + prior)
    expected = np.sqrt(covariance[0, 0] + 2 * covariance[0, 2] + covariance[2, 2])
    assert expected > 2.5 * 0.5 / np.sqrt(N_STEPS)
    save_fit(fit, tmp_path, report=False)
    for own in fit.series_params, load_fit(tmp_path, Sloping).series_params:
        assert (own.upper - own.lower) / 3.92 == pytest.approx(expected, rel=0.02)


def test_the_printed_table(fit, capsys):
    show_fit(fit)
    text, summary = capsys.readouterr().out, fit.summary
    for expected in "spread(level)", "effect(weight on level)", "odds ratio", "entropy 1.000":
        assert expected in text
    assert summary["bic"] - summary["aic"] == pytest.approx(9 * (np.log(120) - 2))
    assert summary["icl"] == pytest.approx(summary["bic"])


def test_the_report_shows_them(fit, tmp_path):
    write_report(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for expected in "Cluster 1 has a higher level", "Odds ratio", 'id="own"', "passes":
        assert expected in page
    assert "could not be drawn" not in page
    bars = plots.plot_own_values(fit).axes[0].patches[0].get_data()
    assert bars.values.sum() == fit.summary["clusters"][0]["size"]
    assert not bars.values[bars.edges[1:] > 10].any()
