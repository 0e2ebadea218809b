"""Traced code against torch's own results and SciPy's distributions, by the filter's history."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D
from torch.nn import functional as F

from benchmarks.zoo.cases import CASES, settings_of
from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.distributions.negative_binomial import NegativeBinomial
from lit_mssm.distributions.proportions import CensoredBeta, LogDirichlet, LogGamma
from lit_mssm.families.synthetic import simulate, true_mixture
from lit_mssm.inference.smc import compiled
from lit_mssm.inference.smc.backend import PROPOSALS
from lit_mssm.inference.smc.particle_filter import run_particles
from lit_mssm.inference.smc.proposals.bootstrap import Bootstrap
from lit_mssm.io.containers import as_series
from lit_mssm.kernels.targets import SWITCH, reporting_filter
from lit_mssm.models import DataProfile, StateSpaceModel, parameter, vector
from lit_mssm.models.validation import checked_batch
from lit_mssm.settings import Settings, find_config


class Given(D.Distribution):
    arg_constraints = {}

    def __init__(self, logs):
        self.logs = logs
        super().__init__(logs.shape)

    def log_prob(self, value):
        return self.logs


class Probe(StateSpaceModel):
    """Its weights are `formula` of the state, and its states are drawn from `dist`."""

    state_names = ("a", "b", "c")
    gain = parameter(1.0)

    def __init__(self, formula, dist):
        super().__init__(DataProfile.standard())
        self.formula, self.dist = formula, dist

    def initial(self, step):
        return D.Normal(0 * self.gain[..., None].expand(-1, -1, 3), 2.0)

    def transition(self, state, step):
        return self.dist(0 * state) if self.dist else D.Normal(0 * state, 2.0)

    def emission(self, state, step):
        return Given(self.formula(state * self.gain[..., None], step.time).double())


@unvalidated()
def probe(formula=lambda x, t: 0 * x[..., 0], dist=None, n_particles=21):
    batch = Batch.from_series(as_series(np.zeros((3, 40))), torch.float64)
    model = Probe(formula, dist).bind({"gain": torch.tensor([[0.5], [1.0], [2.0]]).double()})
    torch.manual_seed(0)
    run = run_particles(model, batch, n_particles, Bootstrap())
    states = run.states.permute(2, 0, 3, 1) * model.gain[..., None, None]
    expected = formula(states, batch.time[..., None]).double()
    torch.testing.assert_close(run.log_weights.transpose(0, 1), expected, equal_nan=True)
    return run


def changed_in_place(x, t):
    total = torch.zeros(*x.shape[:-1], 4, dtype=x.dtype)
    total[..., 1:3] = x[..., :2]
    total[..., 2].mul_(x[..., 2]).add_(1)
    return total.masked_fill_(total > 2, 7.0).cumsum(-1).prod(-1)


def unary(*names):
    return lambda x, t: sum(n * getattr(x[..., 0], name)() for n, name in enumerate(names, 1))


def scored(make, value):
    return lambda x, t: make(x[..., 0], x[..., 1].exp()).log_prob(torch.tensor(value).double())


def covariance(x):
    return x[..., :, None] * x[..., None, :] + torch.eye(3)


MATRIX = torch.arange(9.0).view(3, 3).double()
FORMULAS = {
    "smooth": unary("exp", "expm1", "sin", "cos", "tan", "tanh", "atan", "erf", "erfc", "sigmoid"),
    "hyperbolic": unary("sinh", "cosh", "asinh", "reciprocal", "square", "neg", "lgamma"),
    "with NaN": unary("log", "log1p", "log2", "log10", "sqrt", "rsqrt"),
    "inverse": unary("asin", "acos", "logit"),
    "steps": unary("abs", "floor", "ceil", "round", "trunc", "sign", "relu", "long", "bool"),
    "powers": lambda x, t: (
        x[..., 0] ** 3 + x[..., 1] ** -2 + 2 ** x[..., 2] + x[..., 0].abs() ** t.sin()
    ),
    "time": lambda x, t: (
        x[..., 0] * (t % 7 < 3) + t // 3 + torch.fmod(x[..., 1], 0.7) + (t * 7 / 49).floor()
    ),
    "pairs": lambda x, t: sum(
        f(x[..., 0], x[..., 1])
        for f in (torch.atan2, torch.hypot, torch.logaddexp, torch.maximum, torch.minimum)
    ),
    "links": lambda x, t: (
        F.softplus(9 * x, beta=2) + F.logsigmoid(30 * x) + x.softmax(-1) * x
    ).sum(-1),
    "logic": lambda x, t: ((x > 0) & ~(x >= 1) | (x <= -2)).any(-1) + (x != 0).all(-1) * 2.0,
    "not finite": lambda x, t: (
        (x.log() / x.floor()).nan_to_num(1.0, 2.0, 3.0).sum(-1) + x.log().isfinite().sum(-1)
    ),
    "clamps": lambda x, t: x.log().clamp(-1, 0.5)[..., 0].lerp(x[..., 1].clamp(min=x[..., 2]), 0.3),
    "reductions": lambda x, t: (
        x.mean(-1) + x.amax(-1) * x.amin(-1) + x.logsumexp(-1) + x.norm(dim=-1)
    ),
    "rearranged": lambda x, t: (
        torch.cat([x.roll(1, -1), x.flip(-1)], -1)[..., [0, 2, 4]] @ MATRIX
    )[..., 1],
    "matrices": lambda x, t: torch.einsum(
        "...ij,...j->...", covariance(x).tril() + x.diag_embed(), x
    ),
    "in place": changed_in_place,
    "multivariate": lambda x, t: D.MultivariateNormal(x, covariance(x)).log_prob(MATRIX[0]),
    "mixture": lambda x, t: D.MixtureSameFamily(D.Categorical(logits=x), D.Normal(x, 1.0)).log_prob(
        MATRIX[0, 1]
    ),
    "categorical": lambda x, t: D.Categorical(logits=x).log_prob((t % 3).long()),
    "student": scored(lambda a, b: D.StudentT(b, a, b), 0.3),
    "laplace": scored(D.Laplace, 0.3),
    "log-normal": scored(D.LogNormal, 0.3),
    "gamma": scored(lambda a, b: D.Gamma(b, a.exp()), 0.3),
    "beta": scored(lambda a, b: D.Beta(b, a.exp()), 0.3),
    "weibull": scored(lambda a, b: D.Weibull(b, a.sigmoid()), 0.3),
    "poisson": scored(lambda a, b: D.Poisson(b), 3),
    "bernoulli": scored(lambda a, b: D.Bernoulli(a.sigmoid()), 1),
    "binomial": scored(lambda a, b: D.Binomial(9, logits=a), 3),
    "negative binomial": scored(NegativeBinomial, 3),
    "censored": scored(lambda a, b: CensoredBeta(F.logsigmoid(a), b.clamp(max=50), 1e-5), 0),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_a_formula_is_compiled_and_gives_torchs_values(name):
    assert probe(FORMULAS[name]).is_compiled


def two_modes(zero):
    weights = D.Categorical(vector(zero + 0.3, zero + 0.7))
    return D.MixtureSameFamily(weights, D.Normal(vector(zero - 3, zero + 3), 1.0))


LAWS = {
    "normal": (
        lambda zero: D.MultivariateNormal(zero + 1, 4 * torch.eye(3).double()),
        stats.norm(1, 2).cdf,
    ),
    "student": (lambda zero: D.StudentT(zero + 3, 1.0, 2.0), stats.t(3, 1, 2).cdf),
    "cauchy": (lambda zero: D.Cauchy(zero, 2.0), stats.cauchy(0, 2).cdf),
    "laplace": (lambda zero: D.Laplace(zero, 2.0), stats.laplace(0, 2).cdf),
    "exponential": (lambda zero: D.Exponential(zero + 2), stats.expon(0, 0.5).cdf),
    "log-normal": (lambda zero: D.LogNormal(zero, 0.5), stats.lognorm(0.5).cdf),
    "beta": (lambda zero: D.Beta(zero + 2, 5.0), stats.beta(2, 5).cdf),
    "gamma 0.3": (lambda zero: D.Gamma(zero + 0.3, 2.0), stats.gamma(0.3, 0, 0.5).cdf),
    "gamma 1": (lambda zero: D.Gamma(zero + 1, 1.0), stats.gamma(1).cdf),
    "gamma 900": (lambda zero: D.Gamma(zero + 900, 1.0), stats.gamma(900).cdf),
    "log gamma": (lambda zero: LogGamma(zero + 0.01), stats.loggamma(0.01).cdf),
    "shares": (lambda zero: LogDirichlet(zero + 2), lambda x: stats.beta(2, 4).cdf(np.exp(x))),
    "two modes": (two_modes, lambda x: 0.3 * stats.norm.cdf(x + 3) + 0.7 * stats.norm.cdf(x - 3)),
}


@pytest.mark.parametrize("name", LAWS)
def test_compiled_draws_have_their_law(name):
    dist, cdf = LAWS[name]
    run = probe(dist=dist, n_particles=700)
    assert run.is_compiled
    assert stats.kstest(run.states[1:, 1].flatten(), cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "formula",
    [
        lambda x, t: x[..., 0] * torch.tensor(np.sin(t.numpy())),
        lambda x, t: x[..., 0] * torch.tensor(t.tolist()).double(),
        lambda x, t: x[..., 0] * (1.0 if t.min() >= 0 else 2.0),
        lambda x, t: MATRIX[0][t.long() % 3] + x[..., 0],
        lambda x, t: torch.complex(x[..., 0], x[..., 1]).abs(),
        lambda x, t: x.sort(-1).values[..., 0],
    ],
    ids=["numpy", "list", "branch", "look-up", "complex", "no rule"],
)
def test_what_cannot_be_traced_is_left_to_torch(formula):
    assert not probe(formula).is_compiled


@unvalidated()
@pytest.mark.parametrize("name", ["sl", "sir", "counts", "volatility", *CASES])
def test_every_shipped_model_is_traced_with_every_proposal(name, monkeypatch):
    settings = settings_of(name, 0) if name in CASES else Settings.from_file(find_config(name))
    sizes = [1] * len(settings.data.simulation.sizes)
    settings = settings.updated({"data.simulation": {"sizes": sizes, "length": 32}})
    truth = true_mixture(settings).requires_grad_(False)
    batch = checked_batch(truth.family, simulate(settings)[0])
    model = truth.models(torch.arange(len(batch))[:, None])
    monkeypatch.setenv(SWITCH, "0")
    for kind in PROPOSALS.values():
        if kind.suits(model):
            proposal = kind.prepare(model, batch, 8)
            arguments = compiled.filter_arguments(model, batch, proposal)
            assert len(compiled.traced_filter(arguments, proposal).states) == model.state_dim


def test_threads_change_no_result():
    before, runs = torch.get_num_threads(), []
    for count in 2, 1:
        torch.set_num_threads(count)
        runs.append(probe(FORMULAS["student"], n_particles=2000).states)
    torch.set_num_threads(before)
    assert torch.equal(*runs)


@pytest.mark.parametrize(
    ("switch", "formula", "loop", "reason"),
    [
        ("1", FORMULAS["laplace"], "numba", None),
        ("0", FORMULAS["laplace"], "torch", "LIT_MSSM_COMPILE is 0"),
        ("1", lambda x, t: x.sort(-1).values[..., 0], "torch", "torch's sort has no compiled form"),
    ],
)
def test_the_record_says_which_loop_ran_and_why(switch, formula, loop, reason, monkeypatch):
    monkeypatch.setenv(SWITCH, switch)
    with reporting_filter() as record:
        assert probe(formula).log_likelihood.isfinite().all()
    assert record == {"compiled": reason is None, "loop": loop, "reason": reason}
