"""Awkward data end in a sound fit or in a message that names the series and the cause."""

import json
import math

import numpy as np
import pytest
import torch
from toy import NoisyAutoregression

from lit_mssm.errors import FitWarning, InputError
from lit_mssm.families.synthetic import simulate
from lit_mssm.fitting import fit_mixture
from lit_mssm.io.containers import as_series
from lit_mssm.settings import Settings, find_config

QUICK = {"trainer.max_epochs": 8, "training.steps_per_epoch": 8, "refine.particles": 16}


def settings_of(config, **changes):
    return Settings.from_file(find_config(config)).updated(QUICK | changes)


def drawn(config):
    """Six series of each of the config's first and last clusters, of 30 steps."""
    settings = settings_of(config)
    sizes = [6] * len(settings.data.simulation.sizes)
    values = simulate(settings.updated({"data.simulation": {"sizes": sizes, "length": 30}}))[
        0
    ].values
    return np.concatenate([values[:6], values[-6:]])


def fit(config, values, n_clusters=2):
    result = fit_mixture(settings_of(config, model={"n_clusters": n_clusters}), as_series(values))
    json.dumps(result.summary, allow_nan=False)
    np.testing.assert_allclose(result.assignment.memberships.sum(1), 1)
    return result


AWKWARD = {
    "ragged": lambda y: [y[0, :1], y[1, :5], np.tile(y[2], (2, 1)), *y[3:]],
    "constant": lambda y: [np.zeros_like(y[0]), np.full_like(y[0], y[0, 0, 0]), *y[2:]],
    "identical": lambda y: [y[0]] * 4,
    "single steps": lambda y: y[:, :1],
}


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize("config", ["sl", "sir"])
def test_awkward_series_are_fitted(config, case):
    result = fit(config, AWKWARD[case](drawn(config)))
    assert np.isfinite(result.assignment.log_likelihood).all()
    if case == "identical":
        assert any("empty" in w or "overlaps" in w for w in result.summary["warnings"])


def test_the_oscillator_fit_does_not_depend_on_the_unit():
    values = drawn("sl")
    small, large = (fit("sl", values * unit) for unit in (1e-9, 1e9))
    np.testing.assert_array_equal(small.assignment.clusters, large.assignment.clusters)
    assert len(set(small.assignment.clusters[:6])) == 1 < len(set(small.assignment.clusters))
    gap = small.summary["elbo"] - large.summary["elbo"]
    assert gap == pytest.approx(30 * math.log(1e18), abs=0.05)
    for result in (small, large):
        assert result.summary["log_likelihood"] > result.summary["elbo"] + 20


def test_too_many_clusters_are_pointed_out_and_mix_no_true_ones():
    result = fit("sl", drawn("sl"), n_clusters=10)
    clusters = result.assignment.clusters
    assert not set(clusters[:6]) & set(clusters[6:])
    assert any("fewer clusters" in warning for warning in result.summary["warnings"])


def test_a_new_series_that_no_cluster_can_produce_is_named():
    class Bounded(NoisyAutoregression):
        def emission(self, state, step):
            near = super().emission(state, step)
            near.log_prob = lambda y, inside=near.log_prob: inside(y).where(y < 100, -torch.inf)
            return near

    values = drawn("sl")
    model = fit_mixture(Settings().updated(QUICK), as_series(values), family=Bounded).model
    values[3, 7] = 1e3
    with pytest.warns(FitWarning, match="No cluster can produce series '3':"):
        assignment = model.assign(as_series(values))
    assert np.isfinite(assignment.memberships).all()


def test_values_too_large_for_the_family_are_named():
    values = drawn("sl")
    values[2, 4] = 3e30
    with pytest.raises(InputError, match="series '2' has y = 3e.30 at step 4.*rescale"):
        fit("sl", values)
