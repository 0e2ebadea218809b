"""Linear dynamics in continuous time, against SciPy's exponential and a dense Gaussian."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from lit_mssm.data.batch import Batch
from lit_mssm.families.registry import build_family
from lit_mssm.inference.backends import choose_backend
from lit_mssm.io.containers import as_series
from lit_mssm.models import DataProfile
from lit_mssm.models.continuous_linear import flow_over
from lit_mssm.models.mixture import Mixture

TIMES = np.array([[0, 0.3, 0.3, 1.5, 9.0, 9.4], [5, 6.0, 6.1, 8.0, np.nan, np.nan]])


def by_scipy(rates, noise, gap):
    gathering = quad_vec(lambda s: expm(rates * s), 0, gap)[0]
    covariance = quad_vec(lambda s: expm(rates * s) @ noise @ noise.T @ expm(rates * s).T, 0, gap)
    return expm(rates * gap), gathering, covariance[0]


@pytest.mark.parametrize("rates", [[[-0.2, 1], [-4, 0]], [[0, 1], [0, 0]], [[-90, 1], [-9, 0]]])
def test_the_flow_over_a_gap_is_the_matrix_exponential(rates):
    rates, noise, gaps = np.array(rates, float), np.array([[0.5, 0], [0.2, 1]]), [0, 0.01, 12.0]
    found = flow_over(torch.tensor(rates), torch.tensor(noise), torch.tensor(gaps).double())
    for place, gap in enumerate(torch.tensor(gaps).tolist()):
        for ours, theirs in zip(found, by_scipy(rates, noise, gap), strict=True):
            np.testing.assert_allclose(ours[place], theirs, rtol=1e-6, atol=1e-9)


def example(n_channels, n_states, times=TIMES):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(*times.shape, n_channels))
    values[np.isnan(times)], values[0, 3, 0] = np.nan, np.nan
    series = as_series([rows[~np.isnan(own)] for rows, own in zip(values, times, strict=True)])
    known, inputs = ~np.isnan(times), rng.normal(size=(*times.shape, 1))
    series = replace(series, row_times=times[known], row_inputs=inputs[known])
    mixture = Mixture(
        build_family("continuous", {"state_dim": n_states}, DataProfile.of(series)), 1
    )
    mixture.set_vector(torch.tensor(rng.normal(size=len(mixture.vector())) / 10))
    return mixture, Batch.from_series(series, torch.float64)


def dense(mixture, batch, row):
    """The log-likelihood, and the mean and variances of the states given the series."""
    family, count = mixture.family, int(batch.lengths[row])
    rates = mixture.models(torch.tensor(0)).rates()._asdict()
    A, L, C, R, m, root, mean, drift, B, D, _ = (
        p if p is None else p.detach().numpy() for p in rates.values()
    )
    inputs = batch.inputs[row, :count].numpy() - family.data.input_center
    means, joint = [m], root @ root.T
    for step in range(1, count):
        F, G, Q = by_scipy(A, L, float(batch.dt[row, step]))
        means.append(F @ means[-1] + G @ (B @ inputs[step] + (0 if drift is None else drift)))
        cross = F @ joint[-len(m) :]
        joint = np.block([[joint, cross.T], [cross, cross[:, -len(m) :] @ F.T + Q]])
    seen = batch.mask[row, :count].flatten().numpy()
    loading = np.kron(np.eye(count), C)[seen]
    variance = loading @ joint @ loading.T + np.diag(np.tile(R**2, count)[seen])
    expected = np.array(means) @ C.T + mean + inputs @ D.T
    errors = (batch.values[row, :count].numpy() - expected).flatten()[seen]
    gain = joint @ loading.T @ np.linalg.inv(variance)
    return (
        multivariate_normal(cov=variance).logpdf(errors),
        np.concatenate(means) + gain @ errors,
        np.diag(joint - gain @ loading @ joint),
    )


@pytest.mark.parametrize(("n_channels", "n_states"), [(1, 2), (2, 3), (3, 2)])
def test_likelihood_and_paths_are_those_of_the_dense_gaussian(n_channels, n_states):
    mixture, batch = example(n_channels, n_states)
    run = choose_backend(mixture.family).run(mixture.models(torch.zeros(2, 1).long()), batch)
    torch.manual_seed(0)
    paths, last = run.paths(4000), run.last_states(4000)
    for row, count in enumerate(batch.lengths.tolist()):
        log_likelihood, mean, variance = dense(mixture, batch, row)
        assert run.log_likelihood[row].item() == pytest.approx(log_likelihood, abs=1e-6)
        for draws in (paths[:, row, :count].flatten(1).numpy(), last[row].numpy()):
            own = slice(-draws.shape[1], None)
            assert (abs(draws.mean(0) - mean[own]) < 0.08 * variance[own] ** 0.5).all()
            np.testing.assert_allclose(draws.var(0), variance[own], rtol=0.1)


def test_the_gradient_is_that_of_differences():
    mixture, batch = example(2, 3)
    backend, everyone = choose_backend(mixture.family), torch.ones(2, 1, dtype=torch.bool)
    total = backend.differentiable_joint(mixture, batch, everyone).sum()
    gradient = torch.cat(torch.autograd.grad(total, list(mixture.parameters())))
    start = mixture.vector().detach()
    for slope, step in zip(gradient, 1e-6 * torch.eye(len(start)).double(), strict=True):
        mixture.set_vector(start + step)
        change = backend.joint(mixture, batch, everyone, 0).sum() - total
        assert change.item() / 1e-6 == pytest.approx(slope.item(), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_time_changes_only_the_time_constants(unit):
    (plain, batch), (scaled, other) = example(1, 3), example(1, 3, TIMES * unit)
    for mixture, data in ((plain, batch), (scaled, other)):
        mixture.set_values(mixture.family.guess_parameters(data) | {"state_input": [[0.0]] * 3})
    models = [m.models(torch.zeros(2, 1).long()) for m in (plain, scaled)]
    runs = [choose_backend(m).run(m, b) for m, b in zip(models, (batch, other), strict=True)]
    torch.testing.assert_close(runs[0].log_likelihood, runs[1].log_likelihood)
    for name, value in models[0].derived().items():
        factor = 1 if name == "long_run_mean" else unit
        torch.testing.assert_close(models[1].derived()[name] / factor, value, equal_nan=True)


def test_at_even_times_it_is_the_matching_linear_model():
    mixture, batch = example(2, 2, np.tile(2.5 * np.arange(6), (2, 1)))
    values = {name: value[0].detach() for name, value in mixture.values().items()}
    F, G, Q = by_scipy(values["dynamics"].numpy(), values["state_noise"].numpy(), 2.5)
    linear = Mixture(build_family("linear", {"state_dim": 2}, mixture.family.data), 1)
    matching = {"dynamics": F, "state_noise": np.linalg.cholesky(Q)}
    rest = torch.linalg.solve(-values["dynamics"], values.pop("drift"))
    matching |= {"mean": values["mean"] + rest, "initial_mean": values["initial_mean"] - rest}
    linear.set_values(values | matching | {"state_input": G @ values["state_input"].numpy()})
    everyone, backend = torch.ones(2, 1, dtype=torch.bool), choose_backend(mixture.family)
    expected = choose_backend(linear.family).joint(linear, batch, everyone, 0)
    torch.testing.assert_close(backend.joint(mixture, batch, everyone, 0), expected)
    run = backend.run(mixture.models(torch.zeros(2, 1).long()), batch)
    torch.testing.assert_close(run.log_likelihood, expected[:, 0])
