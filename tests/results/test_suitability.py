"""Data that a family fits wrongly bring a warning, and its advice helps."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from lit_mssm import StateSpaceMixture
from lit_mssm.data.transforms import transformed
from lit_mssm.diagnostics.suitability import few_levels, rising_channels
from lit_mssm.io.containers import as_series

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.FitWarning")

TRUTH = np.repeat([0, 1], 30)


def fitted(values, family="linear", **arguments):
    options = {"state_dim": 1} if family == "linear" else None
    arguments |= {"options": options, "overrides": {"refine.starts": 1}}
    model = StateSpaceMixture(2, family, **arguments).fit(values)
    summary = model.result_.summary
    return summary, " ".join(summary["warnings"]), adjusted_rand_score(TRUTH, model.labels_)


def test_binary_data_collapse_a_gaussian_and_suit_counts():
    values = np.random.default_rng(0).random((60, 12)) < np.array([0.03, 0.75])[TRUTH, None]
    summary, text, _ = fitted(values)
    assert summary["collapsed"] and not summary["converged"]
    assert "2 distinct values" in text and "collapsed" in text and "--config counts" in text
    assert "--config trajectory --model.options.outcome binary" in text
    _, text, ari = fitted(values, "counts", max_epochs=12)
    assert ari > 0.85 and "distinct values" not in text


def test_ratings_suit_a_noise_held_at_half_a_level():
    rng = np.random.default_rng(0)
    latent = rng.normal(2.5, 0.5, (60, 1)) + 0.7 * TRUTH[:, None] * np.arange(4)
    ratings = (latent + rng.normal(0, 0.3, (60, 4))).round().clip(1, 5)
    assert "--model.fixed.obs_noise 0.5" in fitted(ratings)[1]
    summary, text, ari = fitted(ratings, fixed={"obs_noise": 0.5})
    assert ari > 0.7 and summary["converged"] and "distinct values" not in text


def test_ratings_that_collapse_nothing_may_converge():
    ratings = np.random.default_rng(0).integers(1, 5, (60, 20)) + 4 * TRUTH[:, None]
    summary, text, ari = fitted(ratings)
    assert "can collapse" in text and summary["converged"] and ari == 1


def test_running_totals_are_clustered_by_their_standardized_increments():
    rng = np.random.default_rng(0)
    waves = np.sin(np.array([0.4, 2.0])[TRUTH, None] * np.arange(30) + rng.uniform(0, 6, (60, 1)))
    totals = (rng.lognormal(0, 2, (60, 1)) * (3 + waves + rng.normal(0, 0.3, (60, 30)))).cumsum(1)
    _, text, ari = fitted(totals)
    assert "only rise" in text and "--data.transform difference,standardize" in text and ari < 0.5
    _, text, ari = fitted(totals, columns={"transform": "difference,standardize"})
    assert "only rise" not in text and ari == 1


def test_ordinary_data_bring_no_warning():
    noise = np.random.default_rng(0).normal(size=(20, 30))
    assert not few_levels(as_series(noise.round(1))) and not few_levels(as_series([[1, 2, 3]]))
    assert not rising_channels(as_series((noise + 0.5).cumsum(1)))
    assert rising_channels(transformed(as_series(np.exp(noise).cumsum(1)), ["log"])) == ["y"]
