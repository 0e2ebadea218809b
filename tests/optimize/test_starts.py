"""The first grouping and the first values."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score

from lit_mssm.data.batch import Batch
from lit_mssm.families.freedoms import family_for
from lit_mssm.families.linear import Linear
from lit_mssm.io.containers import as_series
from lit_mssm.models import DataProfile
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.grouping import first_groups
from lit_mssm.optimize.start import start_from_guesses
from lit_mssm.runtime.randomness import seeded
from lit_mssm.settings import ModelSettings

TRUTH = np.repeat([0, 1], 100)


def grouping_ari(coefficients, levels, seed):
    rng = np.random.default_rng(seed)
    own = rng.normal(np.array(coefficients)[TRUTH], 0.05)
    noise = np.stack([lfilter([1], [1, -a], rng.normal(size=100)) for a in own])
    values = rng.normal(np.array(levels)[TRUTH, None], 3) + rng.lognormal(0, 0.6, (200, 1)) * noise
    series = as_series(values)
    settings = ModelSettings("linear", options={"state_dim": 1}, varying=["all"])
    family = family_for(settings, DataProfile.of(series))
    with seeded(seed):
        groups = first_groups(family, Batch.from_series(series, torch.float64), 2)
    return adjusted_rand_score(TRUTH, groups)


@pytest.mark.parametrize("seed", range(3))
def test_own_levels_and_scales_do_not_drive_the_first_groups(seed):
    assert grouping_ari((0.8, 0.2), (0, 0), seed) > 0.9


def test_levels_still_count_where_the_clusters_differ_in_nothing_else():
    assert grouping_ari((0.5, 0.5), (0, 30), 0) > 0.9


@pytest.mark.parametrize(
    "guess",
    [lambda *_: {"obs_noise": [torch.nan]}, lambda *_: torch.linalg.cholesky(-torch.eye(2))],
)
def test_a_guess_that_fails_gives_way_to_the_defaults(guess):
    series = as_series([[1.0], [5.0]])
    family = type("Short", (Linear,), {"guess_parameters": guess})(DataProfile.of(series))
    mixture = Mixture(family, 1)
    mixture.set_values({"obs_noise": 7.0})
    start_from_guesses(mixture, Batch.from_series(series, torch.float64), torch.zeros(2).long())
    assert mixture.values()["obs_noise"].item() == pytest.approx(1.0)
