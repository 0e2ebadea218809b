"""How near the estimates come to the truth: on the paper's data, and at other noise levels."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import (
    against_truth,
    authors_file,
    cached,
    cached_fit,
    likelihood_gap,
    new_parser,
    print_table,
    settings_for,
)
from benchmarks.main_job import run_command
from lit_mssm.results.fit import Fit
from lit_mssm.results.storage import load_fit

OSCILLATOR_NOISES = [(0.025, 0.1), (0.07, 0.025)]  # state, observation
EPIDEMIC_CONCENTRATIONS = [(3.5, 2.7), (2.7, 3.5)]


def worst(fit: Fit, *parameters: str, relative: bool = False) -> str:
    """The largest error over the clusters, and that error in its own standard errors."""
    chosen = [c for c in against_truth(fit) if c.parameter in parameters]
    errors = [abs(c.estimate - c.truth) / (c.truth if relative else 1) for c in chosen]
    error, c = max(zip(errors, chosen, strict=True))
    return f"{error:.{'1%' if relative else '4f'}} ({abs(c.estimate - c.truth) / c.std_error:.1f})"


def oscillator_row(case: str, seed: int, folder: Path) -> list[object]:
    fit = load_fit(folder)
    return [
        case,
        seed,
        f"{cached(folder / 'gap.json', partial(likelihood_gap, fit)):.2f}",
        worst(fit, "state_noise[0,0]", "state_noise[1,1]", relative=True),
        worst(fit, "obs_noise", relative=True),
        worst(fit, "a2"),
        worst(fit, "b1", "b2"),
        fit.summary["converged"],
    ]


def epidemic_row(case: str, seed: int, folder: Path) -> list[object]:
    fit = load_fit(folder)
    return [
        case,
        seed,
        worst(fit, "beta", relative=True),
        worst(fit, "gamma", relative=True),
        *(worst(fit, f"log10_{name}_concentration") for name in ("state", "obs", "initial")),
        fit.summary["converged"],
    ]


def main() -> None:
    parser = new_parser(__doc__, seeds="0-4")
    parser.add_argument("data", type=Path, help="the folder that holds sir_data.npz")
    parser.add_argument("--other", type=int, default=2, help="seeds at each other noise level")
    arguments = parser.parse_args()
    out, seeds = arguments.out, arguments.seeds

    def varied(
        config: str, case: str, params: dict[str, object]
    ) -> Iterator[tuple[str, int, Path]]:
        for seed in seeds[: arguments.other]:
            folder = out / f"noise-{config}-{case.replace(', ', '-')}-{seed}"
            cached_fit(folder, settings_for(config, seed, {"data.simulation.params": params}))
            yield case, seed, folder

    def oscillators() -> Iterator[tuple[str, int, Path]]:
        for state, observed in OSCILLATOR_NOISES:
            params = {"state_noise": [[state, 0.0], [0.0, state]], "obs_noise": observed}
            yield from varied("sl", f"{state}, {observed}", params)
        for seed in seeds:
            yield "0.05, 0.05 (paper)", seed, run_command(out, "sl", seed, {})[0]

    def epidemics() -> Iterator[tuple[str, int, Path]]:
        for state, observed in EPIDEMIC_CONCENTRATIONS:
            params = {"log10_state_concentration": state, "log10_obs_concentration": observed}
            yield from varied("sir", f"{state}, {observed}", params)
        for seed in seeds:
            yield (
                "3, 3 (authors' file)",
                seed,
                run_command(out, "sir", seed, authors_file(arguments.data))[0],
            )

    print_table(
        [
            "state, observation noise",
            "seed",
            "gap",
            "state noise",
            "obs. noise",
            "a2",
            "b1, b2",
            "converged",
        ],
        (oscillator_row(*run) for run in oscillators()),
    )
    print_table(
        ["a, b", "seed", "β", "γ", "a", "b", "c", "converged"],
        (epidemic_row(*run) for run in epidemics()),
    )


if __name__ == "__main__":
    main()
