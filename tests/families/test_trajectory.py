"""The trajectory family's likelihood and paths, against dense algebra and other libraries."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import expit

from lit_mssm.data.batch import Batch
from lit_mssm.data.series import SeriesSet
from lit_mssm.distributions.ordinal import Ordinal
from lit_mssm.errors import InputError
from lit_mssm.families.freedoms import family_for
from lit_mssm.families.trajectory_design import Design
from lit_mssm.inference.backends import choose_backend
from lit_mssm.models import DataProfile
from lit_mssm.models.densities import steps_of
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.simulation import draw_paths
from lit_mssm.runtime.randomness import seeded
from lit_mssm.settings import ModelSettings


def awkward_panel():
    """Two outcomes and an input, with a gap, two rows at one time, and a series of one visit."""
    rng = np.random.default_rng(0)
    lengths, times = np.array([5, 4, 1]), np.sort(rng.uniform(0, 4, (3, 5)), 1)
    values, times[0, 2] = rng.normal(size=(3, 5, 2)), times[0, 1]
    padding = np.arange(5) >= lengths[:, None]
    values[padding], times[padding], values[1, 2, 0] = np.nan, np.nan, np.nan
    inputs = rng.normal(size=(3, 5, 1))
    return SeriesSet.from_padded(
        values, lengths, inputs, list("abc"), ["y", "z"], ["u"], times=times
    )


def some_mixture(series, varying, **options):
    settings = ModelSettings("trajectory", 1, options, varying=varying, covariance="full")
    mixture = Mixture(family_for(settings, DataProfile.of(series)), 1).requires_grad_(False)
    with seeded(1):
        mixture.set_vector(mixture.vector() + 0.15 * torch.randn_like(mixture.vector()))
    return mixture, Batch.from_series(series, torch.float64)


def dense_levels(mixture, series, row):
    """The mean and covariance of the levels, and the noise's variance; time runs slowest."""
    own = {name: value[0].numpy() for name, value in mixture.values().items()}
    times, inputs = (part[row, : series.lengths[row]] for part in (series.times, series.inputs))
    mean = own["intercept"] + np.outer(times, own["slope"]) + inputs @ own["input_effect"].T
    covariance = np.zeros((mean.size, mean.size))
    if mixture.family.variation:
        design = np.kron(np.vander(times, 2, increasing=True), np.eye(2))
        root = design @ mixture.family.variation.root(mixture.values())[0].numpy()
        covariance += root @ root.T
    for channel, scale in enumerate(own.get("serial_scale", ())):
        decay = np.exp(-abs(times - times[:, None]) / own["serial_time"][channel])
        covariance[channel::2, channel::2] += scale**2 * decay
    return mean.ravel(), covariance, np.tile(own["obs_noise"] ** 2, len(times))


@pytest.mark.parametrize("serial", [False, True])
@pytest.mark.parametrize("varying", [[], ["all"]])
def test_the_likelihood_is_that_of_a_dense_gaussian(serial, varying):
    series = awkward_panel()
    mixture, batch = some_mixture(series, varying, serial=serial)
    found = choose_backend(mixture.family).likelihood(mixture, batch, None, 0).per_series
    for row, length in enumerate(series.lengths):
        mean, covariance, noise = dense_levels(mixture, series, row)
        seen = np.isfinite(values := series.values[row, :length].ravel())
        dist = stats.multivariate_normal(mean[seen], (covariance + np.diag(noise))[seen][:, seen])
        assert float(found[row]) == pytest.approx(dist.logpdf(values[seen]), abs=1e-9)


def test_smoothed_and_simulated_levels_have_the_dense_moments():
    series = awkward_panel()
    mixture, batch = some_mixture(series, ["all"], serial=True)
    mean, covariance, noise = dense_levels(mixture, series, 0)
    gain = covariance @ np.linalg.inv(covariance + np.diag(noise))
    posterior = mean + gain @ (series.values[0].ravel() - mean), covariance - gain @ covariance
    first, backend = torch.zeros(4000, dtype=torch.long), choose_backend(mixture.family)
    with seeded(0):
        run = backend.run(mixture.models(first[:20, None]), batch[first[:20]])
        smoothed = run.paths(200).flatten(0, 1)
        simulated = draw_paths(mixture.drawn_models(first, None), steps_of(batch[first]))[0][:, 0]
    for paths, (centre, scatter) in ((smoothed, posterior), (simulated, (mean, covariance))):
        draws, sizes = paths[..., :2].flatten(1).numpy(), scatter.diagonal() ** 0.5
        assert abs((draws.mean(0) - centre) / sizes).max() < 0.07
        assert abs((np.cov(draws.T) - scatter) / np.outer(sizes, sizes)).max() < 0.1


def chance_of_rating(value, level, own):
    cuts = [-np.inf, 0, *own["threshold_gaps"][0].cumsum(), np.inf]
    return expit(cuts[int(value) + 1] - level) - expit(cuts[int(value)] - level)


def chance_of_count(value, level, own):
    shape = 1 / own["dispersion"][0]
    return stats.nbinom.pmf(value, shape, shape / (shape + np.exp(level)))


@pytest.mark.parametrize(
    ("outcome", "n_levels", "chance"),
    [
        ("binary", 2, lambda value, level, _: stats.bernoulli.pmf(value, expit(level))),
        ("ordinal", 4, chance_of_rating),
        ("count", 9, chance_of_count),
    ],
)
def test_other_outcomes_agree_with_a_fine_grid(outcome, n_levels, chance):
    series = awkward_panel()
    whole = np.arange(15).reshape(3, 5, 1) % n_levels + 0 * series.values[..., :1]
    series = replace(series, row_values=whole[series.owners, series.steps], channels=["y"])
    mixture, batch = some_mixture(series, ["all"], outcome=outcome)
    found = choose_backend(mixture.family).likelihood(mixture, batch, None, 0).per_series
    own = {name: value[0].numpy() for name, value in mixture.values().items()}
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 81)] * 2)).reshape(2, -1)
    offsets = mixture.family.variation.root(mixture.values())[0].numpy() @ grid
    for row in range(3):
        weights = stats.norm.pdf(grid).prod(0) * 0.15**2
        for step in np.flatnonzero(np.isfinite(whole[row, :, 0])):
            level = (
                own["intercept"] + offsets[0] + own["input_effect"][0] * series.inputs[row, step]
            )
            level += (own["slope"] + offsets[1]) * series.times[row, step]
            weights *= chance(whole[row, step, 0], level, own)
        assert float(found[row]) == pytest.approx(np.log(weights.sum()), abs=1e-3)


def test_ratings_are_drawn_as_often_as_their_density_says():
    dist = Ordinal(torch.tensor(0.8), torch.tensor([0.0, 0.5, 2.0]), torch.arange(1.0, 5))
    with seeded(0):
        draws = dist.sample((20_000,))
    expected = dist.log_prob(torch.arange(1.0, 5)).exp()
    assert torch.allclose(draws.long().bincount()[1:] / 20_000, expected, atol=0.01)
    assert float(draws.mean()) == pytest.approx(float(dist.mean), abs=0.03)


def test_the_spline_is_scipys_natural_one_at_times_far_from_zero():
    data = replace(DataProfile.standard(), time_range=(1e9, 1e9 + 10))
    design = Design(data, 1, [1e9 + 2, 1e9 + 7], None)
    elapsed = np.linspace(0, 10, 21)
    expected = CubicSpline([0, 2, 7, 10], np.eye(4)[:, 1:3], bc_type="natural")(elapsed)
    assert design.origin == 1e9
    assert np.allclose(design.of_time(torch.tensor(elapsed))[:, 2:], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 9}, "degree must be a whole number from 0 to 5"),
        ({"degree": 2, "knots": 1}, "degree must be 1"),
        ({"knots": [0.7, 0.2]}, "rising times between the first, 0, and the last, 1"),
        ({"origin": "x"}, "origin must be a time"),
        ({"outcome": "poisson"}, "gaussian, binary, ordinal or count"),
        ({"outcome": "ordinal", "levels": [5, 1]}, r"such as \[1, 5\]"),
        ({"levels": [1, 5]}, "needs model.options.outcome ordinal"),
        ({"outcome": "count", "serial": True}, "needs a Gaussian outcome"),
    ],
)
def test_a_bad_option_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        family_for(ModelSettings("trajectory", options=options), DataProfile.standard())
