"""The linear Gaussian likelihood and its gradient on 1,000 series of 256 steps, beside dynamax.

Both get the same matrices and series. dynamax is jitted and warm, and is timed in its default
single precision as well as in the double precision that we use. Run it on an idle machine.
"""

from functools import partial

import jax
import jax.numpy as jnp
import torch
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

from benchmarks.harness import median_seconds, print_table
from lit_mssm.data.batch import Batch
from lit_mssm.families.linear import Linear
from lit_mssm.families.synthetic import draw_series
from lit_mssm.inference.variational.elbo import cluster_bounds
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.launch import keep_freed_memory

N_SERIES, N_STEPS = 1000, 256
SHAPES = ((2, 1), (4, 2), (8, 4))  # states, channels


def random_problem(n_states: int, n_channels: int) -> tuple[Mixture, Batch]:
    """Every matrix is free, as in dynamax."""
    torch.manual_seed(0)
    mixture = Mixture(Linear(DataProfile.standard(n_channels), n_states, identified=False), 1)
    rotation = torch.linalg.qr(torch.randn(n_states, n_states)).Q
    mixture.set_values({"dynamics": 0.9 * rotation, "loading": torch.randn(n_channels, n_states)})
    with torch.no_grad():
        series, _ = draw_series(
            mixture,
            torch.zeros(N_SERIES, dtype=torch.long),
            torch.full((N_SERIES,), N_STEPS),
            torch.zeros(N_SERIES, N_STEPS, 0),
        )
    return mixture, Batch.from_series(series, torch.float64)


def ours(mixture: Mixture, batch: Batch) -> float:
    total = cluster_bounds(mixture, None, batch, None).joint.sum()  # one cluster, of weight 1
    torch.autograd.grad(total, list(mixture.parameters()))
    return total.item()


@jax.jit
@jax.value_and_grad
def _their_likelihood(values: dict[str, jax.Array], series: jax.Array) -> jax.Array:
    parameters = make_lgssm_params(
        values["initial_mean"],
        values["initial_scale"] @ values["initial_scale"].T,
        values["dynamics"],
        values["state_noise"] @ values["state_noise"].T,
        values["loading"],
        jnp.diag(values["obs_noise"] ** 2),
        emissions_bias=values["mean"],
    )
    return jax.vmap(lambda one: lgssm_filter(parameters, one).marginal_loglik)(series).sum()


def theirs(mixture: Mixture, batch: Batch, double: bool) -> tuple[float, float]:
    """Seconds, and the log-likelihood."""
    with jax.enable_x64(double):
        values = {name: jnp.asarray(v[0].detach().numpy()) for name, v in mixture.values().items()}
        work = partial(_their_likelihood, values, jnp.asarray(batch.values.numpy()))
        return median_seconds(lambda: jax.block_until_ready(work())), float(work()[0])


def compare(n_states: int, n_channels: int) -> list[object]:
    mixture, batch = random_problem(n_states, n_channels)
    own = median_seconds(partial(ours, mixture, batch))
    (single, _), (double, likelihood) = (theirs(mixture, batch, x64) for x64 in (False, True))
    difference = abs(ours(mixture, batch) / likelihood - 1)
    return [
        n_states,
        n_channels,
        *(f"{1e3 * t:.0f}" for t in (own, double, single)),
        f"{difference:.0e}",
    ]


if __name__ == "__main__":
    keep_freed_memory()
    print_table(
        ["states", "channels", "ours, ms", "dynamax, double", "dynamax, single", "difference"],
        (compare(*shape) for shape in SHAPES),
    )
