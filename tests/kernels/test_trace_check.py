"""Families that a trace gets wrong are filtered by torch, and the others stay compiled."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Laplace, Normal

from lit_mssm.data.batch import Batch
from lit_mssm.inference.smc.particle_filter import run_particles
from lit_mssm.inference.smc.proposals.bootstrap import Bootstrap
from lit_mssm.io.containers import as_series
from lit_mssm.kernels import operations
from lit_mssm.models import DataProfile, StateSpaceModel, parameter


class ScipyLaplace(Laplace):
    def expand(self, shape, _instance=None):
        return ScipyLaplace(self.loc.expand(shape), self.scale.expand(shape))

    def sample(self, sample_shape=()):
        noise = stats.laplace.rvs(size=self._extended_shape(sample_shape))
        return self.loc + self.scale * torch.as_tensor(noise)


def is_compiled(push=lambda time: 0 * time, dist=Normal, offset=lambda time: 0 * time):
    class Pushed(StateSpaceModel):
        state_names = ("x",)
        decay = parameter(0.6)

        def initial(self, step):
            return Normal(0 * self.decay[..., None], 1.0)

        def transition(self, state, step):
            return dist(self.decay[..., None] * state + push(step.time / 10)[..., None], 0.5)

        def emission(self, state, step):
            return Normal(state[..., 0] + offset(step.time / 10), 0.4)

    batch = Batch.from_series(
        as_series(np.random.default_rng(0).normal(size=(6, 60))), torch.float64
    )
    model = Pushed(DataProfile.standard()).bind({"decay": torch.full((6, 1), 0.6).double()})
    return run_particles(model, batch, 64, Bootstrap()).is_compiled


def caught(time):
    try:
        return torch.special.i0(0 * time)
    except Exception:
        return 0 * time


def listed(time):
    return time.new_tensor([(9 * one).sin() for one in time.flatten()]).view(time.shape)


@pytest.mark.parametrize(
    "formula", [lambda t: 5 * (t % 0.2), lambda t: (-t // 0.2) % 2, lambda t: t.fmod(-0.2)]
)
def test_remainders_of_decimal_times_are_compiled_rightly(formula):
    assert is_compiled(push=formula) and is_compiled(offset=formula)


@pytest.mark.parametrize("given", [{"push": caught}, {"push": listed}, {"dist": ScipyLaplace}])
def test_what_a_trace_cannot_see_is_left_to_torch(given):
    assert not is_compiled(**given)


@pytest.mark.parametrize("place", ["push", "offset"])
def test_a_wrong_rule_is_caught_in_the_draws_and_in_the_weights(monkeypatch, place):
    assert is_compiled(**{place: torch.sin})
    monkeypatch.setitem(
        operations.ARITHMETIC, "sin", lambda x: operations.ARITHMETIC["cos"](x + math.pi / 2)
    )
    assert not is_compiled(**{place: torch.sin})
