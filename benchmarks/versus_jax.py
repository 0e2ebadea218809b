"""The bootstrap filter on the paper's 900 oscillators, beside the same filter in jitted JAX.

All have the true parameters and systematic resampling at every step. Run it on
an idle machine, and on one core: `taskset -c 0 python -m benchmarks.versus_jax`.
"""

import argparse
import os
import timeit
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import torch

from benchmarks.harness import print_table, settings_for
from lit_mssm.families.synthetic import simulate, true_mixture
from lit_mssm.inference.backends import choose_backend
from lit_mssm.kernels.targets import SWITCH
from lit_mssm.models.validation import checked_batch
from lit_mssm.runtime.launch import keep_freed_memory


def jax_filter(n_particles: int, own: dict, values: jax.Array, key: jax.Array) -> jax.Array:
    """One series' log-likelihood. The noises are diagonal, which is the fastest form."""

    def step(mean: jax.Array, seen: tuple) -> tuple[jax.Array, jax.Array]:
        value, scale, (for_noise, for_shift) = seen[0], seen[1], jax.random.split(seen[2])
        states = mean + scale[:, None] * jax.random.normal(for_noise, mean.shape)
        logs = jax.scipy.stats.norm.logpdf(value, states[1], own["obs_noise"])
        sums = jnp.exp(logs - logs.max()).cumsum()
        # By counting, as we do: a binary search is slower.
        ends = (sums[:-1] / sums[-1] * n_particles + jax.random.uniform(for_shift)).astype(int)
        x, y = states[:, jnp.zeros(n_particles, int).at[ends].add(1, mode="drop").cumsum()]
        radius2 = x * x + y * y
        growth, turn = 1 + own["a1"] - own["a2"] * radius2, own["b1"] - own["b2"] * radius2
        mean = jnp.stack([growth * x - turn * y, growth * y + turn * x])
        return mean, logs.max() + jnp.log(sums[-1] / n_particles)

    scales = jnp.tile(own["state_noise"].diagonal(), (len(values), 1))
    scales = scales.at[0].set(own["initial_scale"].diagonal())
    first = jnp.tile(own["initial_mean"][:, None], n_particles)
    return jax.lax.scan(step, first, (values, scales, jax.random.split(key, len(values))))[1].sum()


def filter_seconds(n_particles: int, device: str = "cpu") -> dict[str, tuple[float, float]]:
    """Return each filter's best time of five, and its median log-likelihood."""
    keep_freed_memory()
    settings = settings_for("sl", 0)
    series, truth = simulate(settings)[0], true_mixture(settings)
    data, clusters = checked_batch(truth.family, series), torch.tensor([*map(int, series.labels)])

    own = {name: value[clusters].detach().numpy() for name, value in truth.values().items()}
    given = own, data.values[..., 0].numpy(), jax.random.split(jax.random.key(0), len(data))
    given = jax.device_put(given, jax.devices(device)[0])
    theirs = jax.jit(jax.vmap(partial(jax_filter, n_particles)))
    backend = choose_backend(truth.family, n_particles, "bootstrap")
    mask, log_weights = torch.nn.functional.one_hot(clusters).bool(), truth.log_weights.detach()
    truth.to(device)

    def timed(work: Callable[[], object]) -> tuple[float, float]:
        median = float(np.median(np.asarray(work())))  # both compile here
        return min(timeit.repeat(work, number=1, repeat=5)), median

    found = {"JAX": timed(lambda: theirs(*given).block_until_ready())}
    for name, switch in ("ours, in torch", "0"), ("ours, compiled", "1"):
        os.environ[SWITCH] = switch
        found[name] = timed(lambda: (backend.joint(truth, data, mask, 0) - log_weights)[mask])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=192)
    parser.add_argument("--device", default="cpu", choices=("cpu", "cuda"))
    options = parser.parse_args()
    found = filter_seconds(options.particles, options.device)
    rows = ([name, f"{seconds:.4g}", f"{median:.1f}"] for name, (seconds, median) in found.items())
    print_table(["filter", "seconds, best of 5", "median log-likelihood"], rows)


if __name__ == "__main__":
    main()
