"""Would `torch.compile` pay back within one fit of the oscillators? It needs a C++ compiler.

It compiles the ELBO with its gradient. The first call is timed with whatever torch has cached;
set TORCHINDUCTOR_CACHE_DIR to an empty folder for a user's first run.
"""

import time
from collections.abc import Callable

import torch

from benchmarks.harness import median_seconds, print_table, settings_for
from lit_mssm.inference.variational.elbo import cluster_bounds
from lit_mssm.training.datamodule import SeriesDataModule
from lit_mssm.training.module import MixtureModule


def main() -> None:
    source = SeriesDataModule(settings_for("sl", 0))
    module, batch = MixtureModule(source), next(source.batches(0))
    noise = module.guide.draw_noise(source.settings.training.n_samples, batch)
    n_steps = source.schedule.first_epoch("refine") * source.schedule.steps_per_epoch

    def row(name: str, bounds: Callable) -> list[object]:
        def step() -> None:
            bounds(module.mixture, module.guide, batch, noise).joint.sum().backward()

        began = time.perf_counter()
        step()
        first, later = time.perf_counter() - began, median_seconds(step)
        return [name, f"{first:.1f}", f"{1e3 * later:.1f}", f"{first + n_steps * later:.1f}"]

    print_table(
        ["", "first call, s", "later calls, ms", f"a fit's {n_steps} calls, s"],
        (row("eager", cluster_bounds), row("compiled", torch.compile(cluster_bounds))),
    )


if __name__ == "__main__":
    main()
