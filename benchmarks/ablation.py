"""The default recipe with one part turned off, on 100 of each of the paper's oscillators."""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import against_truth, cached_fit, new_parser, print_table, settings_for

VARIANTS = {
    "default": {},
    "annealing off": {"training.annealing.alpha": 0.0},
    "flow off": {"guide.flow": "none"},
    "fine-tune off": {"training.fine_tune_epochs": 0},
    "refinement off": {"refine.max_epochs": 0},
}
NOISES = ("state_noise[0,0]", "state_noise[1,1]", "obs_noise")


def main() -> None:
    arguments = new_parser(__doc__, seeds="0-2").parse_args()

    def rows() -> Iterator[list[object]]:
        for name, changes in VARIANTS.items():
            changes = changes | {"data.simulation.sizes": [100, 100, 100]}
            fits = [
                cached_fit(
                    arguments.out / f"ablation-{name.replace(' ', '-')}-{seed}",
                    settings_for("sl", seed, changes),
                )
                for seed in arguments.seeds
            ]
            errors = [
                abs(c.estimate / c.truth - 1)
                for fit in fits
                for c in against_truth(fit)
                if c.parameter in NOISES
            ]
            ari, elbo, likelihood, steps = (
                np.mean([fit.summary[key] for fit in fits])
                for key in ("ari", "elbo", "log_likelihood", "refinement_steps")
            )
            yield [
                name,
                f"{ari:.3f}",
                f"{elbo:.1f}",
                f"{likelihood:.2f}",
                f"{np.mean(errors):.1%}",
                f"{steps:.1f}",
            ]

    print_table(
        ["variant", "ARI", "ELBO", "log-likelihood", "mean noise error", "Newton steps"], rows()
    )


if __name__ == "__main__":
    main()
