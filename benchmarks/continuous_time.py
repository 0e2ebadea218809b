"""Growth, dose response and a noisy population, beside the fits of nlme, saemix and pomp."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.stats import poisson

from benchmarks.harness import cached, flags, new_parser, print_table, timed_command
from lit_mssm.results.estimates import list_estimates
from lit_mssm.results.storage import load_fit

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"
MEAN_WEIGHT = 69.583  # saemix gives the clearance at no weight, and we at the mean one

# By file: the family, its settings, the published log-likelihood and the published estimates.
CASES: dict[str, tuple[str, dict[str, Any], float, dict[str, float]]] = {
    "Orange.csv": (
        "trees.py:Trees",
        {"data.id": "Tree", "data.time": "age", "model.varying": ["final_size"]},
        -131.572,
        {"final_size": 192.05, "spread(final_size)": 31.65, "midpoint": 727.9}
        | {"width": 348.1, "noise": 7.843},
    ),
    "theo_saemix.csv": (
        "oral_dose.py:OralDose",
        {"data.id": "Id", "data.time": "Time", "data.values": "Concentration"}
        | {"data.inputs": "Dose", "data.covariates": "Weight"}
        | {"model.varying": ["absorption", "volume", "clearance"]}
        | {"model.shifted": {"clearance": ["Weight"]}},
        -344.89 / 2,
        {"absorption": 1.567, "volume": 31.475, "clearance": 1.581 * math.exp(0.008 * MEAN_WEIGHT)}
        | {"effect(Weight on clearance)": 0.008, "noise": 0.743}
        | {"spread(absorption)": 0.388**0.5, "spread(volume)": 0.015**0.5}
        | {"spread(clearance)": 0.070**0.5},
    ),
    "parus.csv": (
        "birds.py:Birds",
        {"data.time": "year", "data.values": "pop", "model.fixed": {"first_size": 148}},
        -141.5,
        {"capacity": 212.0},
    ),
}


def birds_on_a_grid(
    times: np.ndarray, counts: np.ndarray, values: Mapping[str, float], spacing: float = 0.02
) -> np.ndarray:
    """The log-likelihood of each row of `counts`, with log size as a Markov chain on a grid."""
    growth, capacity, noise = (values[name] for name in ("growth", "capacity", "noise"))
    offsets = spacing * np.arange(-90, 100)
    sizes = values["first_size"] * np.exp(offsets)
    push = (growth * (1 - sizes / capacity) - noise**2 / 2) / (2 * spacing)
    stir = noise**2 / (2 * spacing**2)
    rates = np.diag((stir + push)[:-1], 1) + np.diag((stir - push)[1:], -1)
    rates -= np.diag(rates.sum(1))
    gaps = np.diff(times, prepend=times[0])
    moves = {gap: expm(rates * gap) for gap in set(gaps)}
    belief, total = (offsets == 0).astype(float), np.zeros(len(counts))
    for gap, count in zip(gaps, counts.T, strict=True):
        belief = belief @ moves[gap] * poisson.pmf(count[:, None], sizes)
        belief, total = belief / belief.sum(1, keepdims=True), total + np.log(belief.sum(1))
    return total


def rows(data: Path, out: Path, seeds: range) -> Iterator[list[object]]:
    for file, (family, changes, log_likelihood, published) in CASES.items():
        for seed in seeds:
            folder = out / "continuous_time" / f"{Path(file).stem}-{seed}"
            given = {"model.family": str(EXAMPLES / family), "model.n_clusters": 1}
            given |= {"data.path": str(data / file), "seed_everything": seed, "out": str(folder)}
            command = ["fit", *flags(given | changes)]
            cost = cached(folder.with_suffix(".json"), lambda own=command: timed_command(*own))
            fit = load_fit(folder, str(EXAMPLES / family))
            summary, mixture = fit.summary, fit.model.mixture
            ours = f"{summary['log_likelihood'] * summary['n_series']:.3f}"
            verdict = (
                f"{cost['cpu']:.0f} s of CPU, {'' if summary['converged'] else 'not '}converged"
            )
            yield [file, seed, "log-likelihood", f"{log_likelihood:.3f}", ours, verdict]
            if file == "parus.csv":
                values = {name: float(value[0]) for name, value in mixture.values().items()}
                (grid,) = birds_on_a_grid(fit.series.times[0], fit.series.values[..., 0], values)
                yield [file, seed, "at our estimates, on a grid", "", f"{grid:.3f}", ""]
            for found in list_estimates(mixture, fit.model.errors):
                if found.status != "fixed":
                    value = published.get(found.parameter, math.nan)
                    ours = f"{found.estimate:.5g} ± {found.std_error:.2g}"
                    away = f"{abs(found.estimate - value) / found.std_error:.2f} errors apart"
                    beside = ("", "") if math.isnan(value) else (f"{value:.5g}", away)
                    yield [
                        file,
                        seed,
                        found.parameter,
                        beside[0],
                        ours.replace("nan", "?"),
                        beside[1],
                    ]


def main() -> None:
    parser = new_parser(__doc__, seeds="0-2")
    parser.add_argument("data", type=Path, help=f"the folder of {', '.join(CASES)}")
    arguments = parser.parse_args()
    header = ["file", "seed", "quantity", "published", "ours", ""]
    print_table(header, rows(arguments.data, arguments.out, arguments.seeds))


if __name__ == "__main__":
    main()
