"""Each usual mistake in a family of one's own gets a message that names it."""

import pytest
import torch
from torch.distributions import Gamma, MultivariateNormal, Normal, Poisson, constraints

from lit_mssm.errors import InputError
from lit_mssm.families.registry import BUILT_IN, build_family, find_family
from lit_mssm.models import DataProfile, StateSpaceModel, parameter, vector


class Sound(StateSpaceModel):
    state_names = ("x",)
    rate = parameter(0.5)

    def initial(self, step):
        return Normal(torch.zeros(1), 1.0)

    def transition(self, state, step):
        return Normal(self.rate[..., None] * state, 1.0)

    def emission(self, state, step):
        return Normal(state[..., 0], 1.0)


MISTAKES = [
    ("transition", lambda m, x, _: Normal(m.rate * x, 1.0), r"test_checker.py, line \d+.*None\]"),
    ("transition", lambda m, x, _: Normal(x[..., 0], 1.0), r"shape \(5, 7\) where \(5, 7, 1\)"),
    ("transition", lambda m, x, _: Normal(x[0], 1.0), r"transition: its distribution has shape"),
    ("transition", lambda m, x, _: x, "must return a torch distribution, not Tensor"),
    ("transition", lambda m, x, _: Normal((-x.abs()).log(), 1.0), "NaN at the default parameters"),
    ("transition", lambda m, x, _: Gamma(x.exp(), 1.0), "state_support is Real"),
    ("transition", lambda m, x, _: Poisson(x.exp()), "set state_support to nonnegative_integer"),
    ("transition", lambda m, x, _: Normal(x, m.typo), "AttributeError.*typo"),
    ("initial", lambda m, _: Normal(torch.zeros(2), 1.0), r"initial: .*each of \('x',\)"),
    ("emission", lambda m, x, _: Poisson(x.exp()), "Poisson .* but observation_support is Real"),
    ("emission", lambda m, x, _: Normal(x.repeat(1, 1, 2), 1.0), r"emission: .*\(5, 7, 2\)"),
    ("emission", lambda m, x, _: MultivariateNormal(x, x.new_ones(1, 1)), "must be independent"),
    ("state_support", constraints.positive, "initial: Normal has the support Real"),
    ("state_names", (), "subclass Stateless"),
    ("state_names", "x", "state_names must be a tuple"),
    ("rate", parameter(-1.0, constraints.positive), "default of rate, -1.0, is outside"),
    ("rate", 0.5, "no parameters"),
    ("__init__", lambda m, data: None, r"super\(\).__init__"),
]


@pytest.mark.parametrize(("name", "value", "message"), MISTAKES)
def test_a_mistake_is_explained(name, value, message):
    with pytest.raises(InputError, match=f"Mine.*{message}"):
        build_family(type("Mine", (Sound,), {name: value}), {}, DataProfile.standard())


BIRDS, DRUG, TREES = "birds.py:Birds", "compartments.py:Compartments", "trees.py:Trees"
OTHER_KINDS = [
    (TREES, "response", lambda m, step: m.noise, "response: it must return a torch distribution"),
    (TREES, "response", lambda m, step: Normal(step.time[..., None], m.noise), "size.*None"),
    (TREES, "response", lambda m, step: Normal(step.time[:, 0], 1.0), r"\(series, time, channel"),
    (TREES, "response", lambda m, step: Poisson(m.noise), "observation_support is Real"),
    (TREES, "response", lambda m, step: Normal((-m.noise).log(), 1.0), "NaN at the default"),
    (DRUG, "start", lambda m, _: Normal(torch.zeros(2), 1.0), "start: without diffusion.*tensor"),
    (DRUG, "drift", lambda m, x, step: step.inputs[..., 0], "drift.*--data.inputs"),
    (DRUG, "start", lambda m, _: m.volume, r"start: it has shape \(5, 1\)"),
    (DRUG, "start", lambda m, _: [1.0, 0.0], "start: it must return a tensor, not list"),
    (DRUG, "drift", lambda m, x, _: x[..., :1], r"drift: it has shape \(5, 7, 1\)"),
    (DRUG, "drift", lambda m, x, _: x / 0, "drift: it is NaN or infinite"),
    (DRUG, "emission", lambda m, x, _: Normal(x, 1.0), "emission: its distribution has shape"),
    (BIRDS, "drift", lambda m, x, _: m.growth * x, r"drift \(test_checker.py, line"),
    (BIRDS, "diffusion", lambda m, x, _: m.noise, r"diffusion: it has shape \(5, 1\)"),
    (BIRDS, "diffusion", lambda m, x, _: 0.5, "diffusion: it must return a tensor, not float"),
    (BIRDS, "diffusion", lambda m, x, _: m.typo, "diffusion.*AttributeError.*typo"),
    (BIRDS, "start", lambda m, _: m.noise[..., None], "start: with diffusion.*distribution"),
    (BIRDS, "start", lambda m, _: Normal(torch.ones(1), 9.0), "state_support is GreaterThan"),
    (BIRDS, "start_time", 0.0, "start_time is for equations without noise"),
]


@pytest.mark.parametrize(("kind", "name", "value", "message"), OTHER_KINDS)
def test_a_mistake_in_a_curve_or_an_equation_is_explained(kind, name, value, message):
    mine = type("Mine", (find_family(f"docs/examples/{kind}"),), {name: value})
    with pytest.raises(InputError, match=f"Mine.*{message}"):
        build_family(mine, {}, DataProfile.standard())


def test_a_state_that_no_noise_reaches_is_named():
    class Mine(find_family(f"docs/examples/{DRUG}")):
        start_time = None

        def start(self, step):
            return Normal(torch.ones(2), 1.0)

        def diffusion(self, state, step):
            return vector(0 * self.noise, self.noise)

    with pytest.raises(InputError, match=r"Mine\.diffusion: no noise reaches gut"):
        build_family(Mine, {}, DataProfile.standard(n_inputs=1))


def test_a_system_of_the_wrong_shape_is_explained():
    class Mine(find_family("docs/examples/local_trend.py:LocalTrend")):
        def system(self):
            return super().system()._replace(loading=torch.ones(2, 1))

    with pytest.raises(InputError, match=r"Mine.system: loading .* \(channel, state\)"):
        build_family(Mine, {}, DataProfile.standard())


@pytest.mark.parametrize("family", [Sound, *BUILT_IN])
def test_sound_families_pass_and_draw_no_random_numbers(family):
    before = torch.get_rng_state()
    build_family(family, {}, DataProfile.standard())
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("linear", {"state_dim": 0}, "state_dim must be a whole number"),
        ("linear", {"series_scale": "yes"}, "series_scale must be true or false"),
        ("linear", {"dim": 2}, "options of linear are: state_dim"),
        ("counts", {"period": 1}, "period must be a number of steps"),
        ("counts", {"exposure": 0}, "exposure needs inputs"),
    ],
)
def test_a_bad_option_is_explained(family, options, message):
    with pytest.raises(InputError, match=message):
        build_family(family, options, DataProfile.standard())
