"""The default configs on other parameters, lengths, numbers of clusters and uneven sizes.

Each seed draws one case: 2 to 6 clusters by turn, sizes falling from 10 to 1, and every third case
with gaps and unequal lengths.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import cached, cached_fit, new_parser, print_table, settings_for, truth_ari
from lit_mssm.errors import InputError
from lit_mssm.families.synthetic import simulate
from lit_mssm.settings import Settings

LENGTHS = {"sl": (64, 128, 400), "sir": (30, 60, 100)}


def draw_parameters(config: str, n_clusters: int, rng: np.random.Generator) -> dict[str, Any]:
    def spread(low: float, high: float) -> list[float]:
        """One value from each of equal slices of the range, in random order."""
        places = (rng.permutation(n_clusters) + rng.uniform(0.2, 0.8, n_clusters)) / n_clusters
        return (low + (high - low) * places).round(3).tolist()

    if config == "sir":
        state, observed = rng.uniform(2.7, 3.7, 2).round(2).tolist()
        return {
            "beta": spread(0.25, 1.1),
            "gamma": spread(0.04, 0.2),
            "log10_state_concentration": state,
            "log10_obs_concentration": observed,
        }
    state, observed = rng.uniform(0.025, 0.07, 2).round(3).tolist()
    return {
        "a2": spread(0.5, 1.5),
        "b1": spread(0.2, 0.9),
        "b2": spread(-0.05, 0.15),
        "state_noise": [[state, 0.0], [0.0, state]],
        "obs_noise": observed,
    }


def draw_case(config: str, seed: int) -> Settings:
    rng, n_clusters, length = np.random.default_rng(seed), 2 + seed % 5, LENGTHS[config][seed % 3]
    while True:
        simulation = {
            "sizes": np.geomspace(150, 15, n_clusters).round().astype(int).tolist(),
            "length": length,
            "params": draw_parameters(config, n_clusters, rng),
        }
        if seed % 3 == 1:
            simulation |= {"missing": 0.15, "min_length": length // 2}
        settings = settings_for(
            config, seed, {"model.n_clusters": n_clusters, "data.simulation": simulation}
        )
        try:
            simulate(settings)
        except InputError:  # these oscillators diverge
            continue
        return settings


def main() -> None:
    parser = new_parser(__doc__, seeds="0-9")
    parser.add_argument("--configs", nargs="+", default=list(LENGTHS))
    arguments = parser.parse_args()

    def rows() -> Iterator[list[object]]:
        for config in arguments.configs:
            for seed in arguments.seeds:
                settings, folder = (
                    draw_case(config, seed),
                    arguments.out / f"robustness-{config}-{seed}",
                )
                fit, simulation = cached_fit(folder, settings), settings.data.simulation
                best = cached(folder / "truth_ari.json", lambda fit=fit: truth_ari(fit))
                summary = fit.summary
                yield [
                    config,
                    seed,
                    simulation.sizes,
                    simulation.length,
                    f"{summary['ari']:.3f}",
                    f"{best:.3f}",
                    len(summary["reseeds"]),
                    summary["refinement_steps"],
                    summary["converged"],
                ]

    print_table(
        [
            "config",
            "seed",
            "sizes",
            "length",
            "ARI",
            "true model's",
            "re-seeds",
            "steps",
            "converged",
        ],
        rows(),
    )


if __name__ == "__main__":
    main()
