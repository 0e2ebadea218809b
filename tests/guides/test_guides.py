from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.autograd.functional import jacobian

from lit_mssm.families.registry import build_family
from lit_mssm.guides.encoders import BiLSTM, side_by_side
from lit_mssm.guides.guide import Guide
from lit_mssm.guides.residual import ResidualBlock, ResidualFlow
from lit_mssm.guides.roulette import Roulette
from lit_mssm.inference.variational.elbo import cluster_bounds
from lit_mssm.io.containers import as_series
from lit_mssm.linalg import linear_recurrence
from lit_mssm.models import DataProfile
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.validation import checked_batch
from lit_mssm.settings import GuideSettings

GUIDES = [
    GuideSettings(),
    GuideSettings(flow="none", assignment="network"),
    GuideSettings(flow="both", residual_blocks=3),
    GuideSettings(encoder="bilstm", flow="residual", assignment="network"),
    GuideSettings(encoder="bilstm", state_unit=0.7),
]
every_guide = pytest.mark.parametrize("settings", GUIDES, ids=lambda s: f"{s.encoder}-{s.flow}")
both_families = pytest.mark.parametrize("name", ["stuart_landau", "sir"])


def shaken(module, size=0.15):
    """Fresh flows are the identity, which would prove nothing."""
    torch.manual_seed(0)
    for parameter in module.double().parameters():
        parameter.data += size * torch.randn_like(parameter)
    return module


def problem(name, settings, lengths):
    values = [np.random.default_rng(n).uniform(0.05, 0.6, n) for n in lengths]
    values[0][1] = np.nan
    series = as_series(values)
    family = build_family(name, {}, DataProfile.of(series))
    family.dtype = torch.float64
    batch, guide = checked_batch(family, series), shaken(Guide(family, 2, settings))
    guide.calibrate(batch)
    return Mixture(family, 2), guide, batch


@both_families
@every_guide
def test_log_density_matches_the_dense_jacobian(name, settings):
    _, guide, batch = problem(name, settings, [5])
    noise = guide.draw_noise(1, batch).double()

    def coordinates(noise):
        states = guide(batch, noise).states[0, 1, 0]
        return (states.exp()[:, :-1] if name == "sir" else states).flatten()

    log_det = jacobian(coordinates, noise).flatten(1).slogdet()[1]
    expected = torch.distributions.Normal(0.0, 1.0).log_prob(noise).sum() - log_det
    torch.testing.assert_close(guide(batch, noise).log_density[0, 1, 0], expected)


@both_families
@every_guide
def test_padding_never_changes_a_series_score(name, settings):
    mixture, guide, batch = problem(name, settings, [7, 30])
    noise = guide.draw_noise(2, batch).double()
    littered = replace(batch, values=batch.values.masked_fill(~batch.valid[..., None], 0.9))
    padded = cluster_bounds(mixture, guide, littered, noise)
    alone = cluster_bounds(mixture, guide, batch[:1].trimmed(), noise[:, :, :1, :7])
    torch.testing.assert_close(padded.joint[:1], alone.joint)
    torch.testing.assert_close(padded.log_memberships()[:1], alone.log_memberships())


@every_guide
def test_clusters_can_swap_their_guides(settings):
    _, guide, batch = problem("stuart_landau", settings, [6])
    noise = guide.draw_noise(1, batch).double()
    before = guide(batch, noise)
    guide.take_clusters(torch.tensor([1, 0]))
    for old, new in zip(before, guide(batch, noise), strict=True):
        if old is not None:  # there are logits only with a classifier
            assert not torch.allclose(old[:, 0], old[:, 1])
            torch.testing.assert_close(new, old.flip(1))


def test_normalised_classifier_scores_a_series_alone_as_in_training():
    settings = GuideSettings(assignment="network", normalise_classifier=True)
    _, guide, batch = problem("stuart_landau", settings, range(5, 45))
    noise = guide.draw_noise(1, batch).double()
    for _ in range(150):
        in_training = guide(batch, noise).logits
    with torch.no_grad():
        together, alone = guide(batch, noise).logits, guide(batch[:2], noise[:, :, :2]).logits
    torch.testing.assert_close(alone, together[:2])
    assert (together - in_training).std() < 0.05 * in_training.std(0).min()


@pytest.mark.parametrize("settings", [GUIDES[1], GUIDES[3]], ids=["conv", "bilstm"])
def test_skipping_unlikely_clusters_keeps_the_expected_elbo_and_gradient(settings):
    mixture, guide, batch = problem("stuart_landau", settings, [9])
    noise, parameters = guide.draw_noise(1, batch).double(), [*mixture.parameters()]
    parameters += guide.eval().parameters()

    def elbo_and_gradient(roulette):
        bounds = cluster_bounds(mixture, guide, batch, noise, roulette=roulette)
        elbo = bounds.objective(bounds.log_memberships()).sum()
        gradient = torch.autograd.grad(elbo, parameters, materialize_grads=True)
        return torch.cat([part.flatten() for part in (elbo, *gradient)]).detach()

    shares = guide(batch, noise).logits.detach().softmax(1)
    chance = shares.min() / shares.max()
    drawn, skipped = (elbo_and_gradient(Roulette(torch.full((1, 2), u), 1.0)) for u in (0, 0.9999))
    assert not torch.allclose(drawn, skipped)
    torch.testing.assert_close(chance * drawn + (1 - chance) * skipped, elbo_and_gradient(None))


@pytest.mark.parametrize("length", [1, 2, 7, 16])
def test_scan_matches_the_loop_and_its_gradient(length):
    torch.manual_seed(0)
    gain = torch.randn(2, 2, 3, length, dtype=torch.float64).mul(0.6).requires_grad_()
    shock = torch.randn(2, 3, length, dtype=torch.float64, requires_grad=True)
    states = [shock[..., 0]]
    for t in range(1, length):
        states.append(torch.einsum("ijb,jb->ib", gain[..., t], states[-1]) + shock[..., t])
    torch.testing.assert_close(linear_recurrence(gain, shock), torch.stack(states, -1))
    assert torch.autograd.gradcheck(linear_recurrence, (gain, shock), fast_mode=True)


@torch.no_grad()
def test_residual_block_is_inverted_by_fixed_point_iteration():
    block = shaken(ResidualBlock(3, 4, 2, lipschitz=0.9), size=3.0)
    x = torch.randn(2, 1, 6, 3, dtype=torch.float64)
    image = guess = block(x)[0]
    assert (image - x).abs().max() > 0.1
    for _ in range(60):
        guess = image - block.residual(guess)[0]
    torch.testing.assert_close(guess, x)
    for kernel in block.kernels():
        assert torch.linalg.matrix_norm(kernel, 2).sum(1).max() <= 0.9 + 1e-9


def test_lstms_side_by_side_give_what_each_gives_alone():
    layers, x = [BiLSTM(3, 5) for _ in range(3)], torch.randn(4, 6, 3)
    valid = torch.arange(6) < torch.tensor([6, 2, 5, 1])[:, None]
    found = side_by_side(layers, x, valid), torch.stack([layer(x, valid) for layer in layers])
    torch.testing.assert_close(*found)
    weights = list(torch.nn.ModuleList(layers).parameters())
    torch.testing.assert_close(*(torch.autograd.grad(y.square().sum(), weights) for y in found))


def test_the_flow_maps_the_wanted_paths_as_it_would_with_all_the_others():
    flow, x = ResidualFlow(2, 4, 3, n_blocks=3, lipschitz=0.9), torch.randn(2, 2, 3, 5, 7)
    valid, wanted = torch.arange(7) < torch.tensor([7, 2, 5, 1, 6])[:, None], torch.rand(3, 5) < 0.5
    for some, every in zip(flow(x, valid, wanted), flow(x, valid), strict=True):
        torch.testing.assert_close(some[..., wanted, :], every[..., wanted, :])
