import pytest
import torch
from torch.distributions import MultivariateNormal

from lit_mssm.families.synthetic import simulate, true_mixture
from lit_mssm.inference.smc.proposals.information_filter import Links, information_ahead
from lit_mssm.inference.smc.proposals.look_ahead import LookAhead, tilted
from lit_mssm.inference.smc.proposals.twisting import Psi
from lit_mssm.inference.smc.step import entries_at
from lit_mssm.models import Gaussian
from lit_mssm.models.validation import checked_batch
from lit_mssm.settings import Settings, find_config


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def dense_information(slope, curvature, miss, jacobian, scale):
    """Of the first state, by integrating all later ones out of one large quadratic form."""
    n_steps, size = slope.shape
    precision, pull = torch.block_diag(*curvature), slope.flatten().clone()
    for time in range(n_steps - 1):
        residual = slope.new_zeros(size, n_steps, size)
        residual[:, time], residual[:, time + 1] = -jacobian[time], torch.eye(size)
        white = scale[time].inverse() @ residual.flatten(1)
        precision += white.T @ white
        pull += white.T @ scale[time].inverse() @ miss[time]
    carry = precision[:size, size:] @ precision[size:, size:].inverse()
    return [whole[:size] - carry @ whole[size:] for whole in (pull, precision[:, :size])]


@pytest.mark.parametrize(("n_steps", "size"), [(2, 1), (16, 2), (37, 3)])
def test_look_ahead_equals_dense_gaussian_algebra(n_steps, size):
    slope, miss = torch.randn(2, n_steps, size, dtype=torch.float64)
    seen, jacobian, noise = torch.randn(3, n_steps, size, size, dtype=torch.float64)
    curvature = seen[..., :1] @ seen[..., :1].mT * (torch.rand(n_steps, 1, 1) > 0.3)
    scale = noise.tril(-1) * 0.3 + torch.eye(size)
    links = Links(*(x[None] for x in (slope, curvature, miss, jacobian / size**0.5, scale)))
    found = information_ahead(links)
    for time in range(n_steps):
        seen, moves = (x[0, time:] for x in links[:2]), (x[0, time + 1 :] for x in links[2:])
        torch.testing.assert_close([x[0, time] for x in found], dense_information(*seen, *moves))


def test_proposal_is_the_law_times_psi_over_its_mass():
    small = {"data.simulation": {"sizes": [1, 1, 1], "length": 5}}
    settings = Settings.from_file(find_config("sl")).updated(small)
    truth = true_mixture(settings)
    batch = checked_batch(truth.family, simulate(settings)[0])
    model = truth.models(torch.arange(3)[:, None])
    ahead = LookAhead.prepare(model, batch, 32)
    psi, entries = Psi(*entries_at(ahead.twist, 2)), entries_at(ahead.tables, 2)
    before, state = (psi.center + 0.05 * torch.randn(2, 2, 3, 7)).unbind(0)
    dist = Gaussian(before.movedim(0, -1), model.state_noise)
    for mean, root, log_mass in (tilted(dist, entries, is_first=False), psi.tilt(dist)):
        root = root.permute(2, 3, 0, 1)
        proposal = MultivariateNormal(mean.movedim(0, -1), root @ root.mT)
        expected = dist.log_prob(state.movedim(0, -1)) + psi.log_value(state) - log_mass
        torch.testing.assert_close(
            proposal.log_prob(state.movedim(0, -1)), expected, atol=1e-3, rtol=0
        )
