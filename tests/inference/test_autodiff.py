"""The information of a differentiable likelihood, against autograd's Hessian."""

import torch

from lit_mssm.data.batch import Batch
from lit_mssm.families.freedoms import family_for
from lit_mssm.families.synthetic import simulate
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.exact.information import (
    Pairs,
    expected_information,
    observed_information,
)
from lit_mssm.models import DataProfile
from lit_mssm.models.mixture import Mixture
from lit_mssm.settings import Settings, find_config


def at_the_truth(sizes):
    settings = Settings.from_file(find_config("trajectory"))
    settings = settings.updated({"data.simulation.sizes": sizes})
    series, truth = simulate(settings)[0], settings.data.simulation
    mixture = Mixture(family_for(settings.model, DataProfile.of(series)), 2)
    mixture.set_values({name: torch.tensor(v).view(-1, 1) for name, v in truth.params.items()})
    mixture.set_values({f"spread({name})": value for name, value in truth.spreads.items()})
    data, backend = Batch.from_series(series, torch.float64), choose_backend(mixture.family)
    everyone = torch.ones(len(data), 2, dtype=torch.bool)
    joint = backend.differentiable_joint(mixture, data, everyone)
    return joint, Pairs.of(backend, mixture, data, joint.detach().softmax(1))


def test_the_observed_information_is_minus_the_hessian():
    joint, pairs = at_the_truth([20, 20])
    parts = list(pairs.mixture.parameters())

    def gradient(value):
        found = torch.autograd.grad(value, parts, create_graph=True, materialize_grads=True)
        return torch.cat([part.flatten() for part in found])

    hessian = torch.stack([gradient(entry) for entry in gradient(joint.logsumexp(1).sum())])
    sizes = hessian.diagonal().abs().sqrt()
    assert ((observed_information(pairs) + hessian) / sizes.outer(sizes)).abs().max() < 0.01


def test_the_expected_information_agrees_with_it_on_many_series():
    pairs = at_the_truth([1000, 1000])[1]
    observed, expected = observed_information(pairs), expected_information(pairs, 150)
    sizes = observed.diagonal().sqrt()
    assert ((observed - expected) / sizes.outer(sizes)).abs().max() < 0.2
