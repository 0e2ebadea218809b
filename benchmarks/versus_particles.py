"""The bootstrap filter on the paper's 900 oscillators, beside the `particles` package.

Both have the true parameters, as many particles, and systematic resampling at every step. The
last row is the look-ahead filter that a fit uses. Run it on an idle machine.
"""

import argparse
import time
from collections.abc import Callable, Iterator

import numpy as np
import particles
import torch
from particles import distributions
from particles.state_space_models import Bootstrap, StateSpaceModel

from benchmarks.harness import print_table, settings_for
from lit_mssm.families.synthetic import simulate, true_mixture
from lit_mssm.inference.backends import choose_backend
from lit_mssm.models.validation import checked_batch
from lit_mssm.runtime.launch import keep_freed_memory


class Oscillator(StateSpaceModel):
    """`StuartLandau` for their filter. Its noises are diagonal, which is their fastest form."""

    def PX0(self) -> distributions.ProbDist:
        return self.around(*self.initial_mean, self.initial_scale)

    def PX(self, t: int, xp: np.ndarray) -> distributions.ProbDist:
        x, y = xp.T
        radius2 = x * x + y * y
        growth, turn = 1 + self.a1 - self.a2 * radius2, self.b1 - self.b2 * radius2
        return self.around(growth * x - turn * y, growth * y + turn * x, self.state_noise)

    def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> distributions.ProbDist:
        return distributions.Normal(x[:, 1], self.obs_noise)

    def around(self, x: np.ndarray, y: np.ndarray, scale: np.ndarray) -> distributions.ProbDist:
        return distributions.IndepProd(*map(distributions.Normal, (x, y), scale.diagonal()))


def their_filter(model: Oscillator, values: np.ndarray, n_particles: int) -> float:
    run = particles.SMC(Bootstrap(model, values), N=n_particles, ESSrmin=1.0, collect="off")
    run.run()
    return run.logLt


def rows(counts: list[int]) -> Iterator[list[object]]:
    settings = settings_for("sl", 0)
    series, truth = simulate(settings)[0], true_mixture(settings)
    data, clusters = checked_batch(truth.family, series), torch.tensor([*map(int, series.labels)])
    models = [
        Oscillator(**{name: value[k].double().numpy() for name, value in truth.values().items()})
        for k in range(truth.n_clusters)
    ]

    def theirs(n_particles: int) -> list[float]:
        pairs = zip(clusters, series.values[..., 0], strict=True)
        return [their_filter(models[k], values, n_particles) for k, values in pairs]

    def ours(n_particles: int, proposal: str = "bootstrap") -> torch.Tensor:
        own = torch.nn.functional.one_hot(clusters).bool()
        joint = choose_backend(truth.family, n_particles, proposal).joint(truth, data, own, 0)
        return (joint - truth.log_weights)[own]

    def row(name: str, work: Callable, n_particles: int) -> list[object]:
        began = time.perf_counter()
        likelihoods = np.asarray(work(n_particles))
        seconds = time.perf_counter() - began
        return [name, n_particles, f"{seconds:.2f}", f"{np.median(likelihoods):.1f}"]

    their_filter(models[0], series.values[0, :, 0], 8)  # numba compiles here
    for n_particles in counts:
        yield row("particles", theirs, n_particles)
        yield row("ours", ours, n_particles)
    yield row("ours, looking ahead", lambda n: ours(n, "look_ahead"), 32)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, nargs="+", default=[192, 1000])
    counts = parser.parse_args().particles
    keep_freed_memory()
    print_table(["filter", "particles", "seconds", "median log-likelihood"], rows(counts))


if __name__ == "__main__":
    main()
