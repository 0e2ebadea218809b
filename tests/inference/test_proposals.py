"""Each proposal against quadrature, and the trials that choose among them."""

import pytest
import torch
from toy import toy_problem, toy_series

from benchmarks.zoo.cases import CASES, settings_of
from benchmarks.zoo.reference import log_likelihood
from lit_mssm import linalg
from lit_mssm.families.synthetic import simulate, true_mixture
from lit_mssm.inference.smc.backend import PROPOSALS, ParticleBackend
from lit_mssm.inference.smc.step import FilterState, filter_step, observations
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.validation import checked_batch


def problem(name, n_series, length, **simulation):
    """One cluster at the case's first true parameters, its series, and their mask."""
    params = {"length": length, **simulation}
    settings = settings_of(name, 0, (n_series, 1)).updated({"data.simulation": params})
    truth = true_mixture(settings)
    mixture = Mixture(truth.family, 1)
    mixture.set_values({name: value[0] for name, value in truth.values().items()})
    batch = checked_batch(truth.family, simulate(settings)[0])[:n_series]
    return mixture, batch, torch.ones(n_series, 1, dtype=torch.bool)


@torch.no_grad()
def reference(case, mixture, batch):
    torch.manual_seed(0)
    model = mixture.models(torch.tensor(0))
    rows = zip(batch.values, batch.lengths, strict=True)
    return torch.cat([log_likelihood(case, model, values[None, :n]) for values, n in rows])


@pytest.mark.parametrize("name", ["Jumps", "Growth", "Biomass", "Outliers"])
def test_the_defensive_likelihood_is_unbiased(name, either_loop):
    """With heavy tails, two modes, a positive state, outliers; and unequal lengths."""
    mixture, batch, own = problem(name, 3, 5, min_length=2)
    case = CASES[name]._replace(n_particles=200_000)
    if name == "Jumps":
        case = case._replace(grid=(-10, 10, 600))
    runs = ParticleBackend(48, "defensive").joint(mixture, batch, own.expand(600, -1, -1), 0)
    ratios = (runs[..., 0] - reference(case, mixture, batch)).exp()
    assert ((ratios.mean(0) - 1).abs() < 4 * ratios.std(0) / 600**0.5 + 0.01).all()
    assert ratios.std(0).max() < 1.5


def test_twelve_chaotic_states_are_tracked(either_loop):
    mixture, batch, own = problem("Ring", 3, 60)
    found = ParticleBackend(48, "defensive").joint(mixture, batch, own, 0)[:, 0]
    # The reference is itself approximate; a lost series is hundreds of nats off.
    torch.testing.assert_close(found, reference(CASES["Ring"], mixture, batch), atol=3, rtol=0)


def test_scores_of_heavy_tailed_states_are_the_gradient(either_loop):
    mixture, batch, own = problem("Jumps", 6, 20)
    case, point = CASES["Jumps"]._replace(grid=(-15, 15, 600)), mixture.vector().detach()

    def exact(vector):
        mixture.set_vector(vector)
        return reference(case, mixture, batch)

    nudges = 1e-5 * torch.eye(len(point))
    expected = torch.stack([(exact(point + h) - exact(point - h)) / 2e-5 for h in nudges], 1)
    mixture.set_vector(point)
    rows, backend = torch.arange(6).repeat(30), ParticleBackend(48, "defensive")
    scores = backend.scores(mixture, batch[rows], own[rows], torch.ones(180).double(), True, 0)
    torch.testing.assert_close(
        scores.halves.reshape(60, 6, -1).mean(0), expected, atol=0.25, rtol=0
    )


@pytest.mark.parametrize(("name", "best"), [("Jumps", "defensive"), ("Growth", "bootstrap")])
def test_the_trial_finds_the_proposal_that_suits(name, best):
    mixture, batch, own = problem(name, 24, 60)
    backend = ParticleBackend(192, "bootstrap" if best == "defensive" else "defensive")
    assert backend.tuned(mixture, batch, own, 0, same_count=True).proposal == best


def test_the_audit_measures_what_a_poor_filter_misses():
    mixture, batch, own = problem("Jumps", 24, 60)
    poor, good = (ParticleBackend(48, name) for name in ("bootstrap", "defensive"))
    audit = poor.audit(mixture, batch, own, 0)
    assert audit.auditor.proposal == "defensive" and audit.bias > 2
    assert abs(good.audit(mixture, batch, own, 0).bias) < 0.15


@pytest.mark.parametrize("name", PROPOSALS)
def test_a_step_is_a_pure_function(name):
    mixture, batch = toy_problem(toy_series([3], 4))
    model = mixture.requires_grad_(False).models(torch.zeros(3, 1, dtype=torch.long))
    proposal, seen = PROPOSALS[name].prepare(model, batch, 8), observations(batch, None)[1]
    weights, follower = torch.randn(3, 8).double(), torch.zeros(3, 1, dtype=torch.long)
    before = FilterState(weights[None] / 2, follower, weights, torch.zeros(3).double(), follower)
    kept, results = [part.clone() for part in before], []
    for _ in range(2):
        torch.manual_seed(0)
        results.append(filter_step(model, proposal, before, seen))
    torch.testing.assert_close(list(before), kept, atol=0, rtol=0)
    torch.testing.assert_close(*results, atol=0, rtol=0)


@pytest.mark.parametrize("size", [2, 9])
def test_small_and_large_matrices_agree_with_lapack(size):
    scale, seen = torch.randn(2, 4, size, size, dtype=torch.float64)
    scale, curvature = scale.tril(-1) / 3 + torch.eye(size), seen[..., :1] @ seen[..., :1].mT
    root = linalg.posterior_root(scale.movedim(0, -1), curvature.movedim(0, -1))[0].movedim(-1, 0)
    expected = ((scale @ scale.mT).inverse() + curvature).inverse()
    torch.testing.assert_close(root @ root.mT, expected)
    states = [seen[0, 0]]
    for gain, shock in zip(scale[1:], seen[1:, 0], strict=True):
        states.append(gain @ states[-1] + shock)
    found = linalg.linear_recurrence(scale.movedim(0, -1), seen[:, 0].T)
    torch.testing.assert_close(found, torch.stack(states, 1))
