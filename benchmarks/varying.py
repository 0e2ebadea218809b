"""Series with parameters of their own: clusters, spreads, random effects, the choice of M, time."""

import resource
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.harness import against_truth, cached, new_parser, print_table, settings_for
from lit_mssm.data.series import SeriesSet
from lit_mssm.families.synthetic import true_mixture
from lit_mssm.models.contract import Step
from lit_mssm.models.simulation import draw_paths
from lit_mssm.results.selection import Candidate, choose
from lit_mssm.runtime.launch import keep_freed_memory, prepare_process
from lit_mssm.settings import Settings


class Case(NamedTuple):
    config: str
    varying: list[str]
    simulation: dict[str, Any]
    candidates: range = range(1, 4)  # numbers of clusters


CASES = {
    "autoregressions": Case(
        "linear",
        ["all"],
        {
            "sizes": [100, 100],
            "params": {
                "dynamics": [(np.eye(4, k=1) + np.diag([a, 0, 0, 0])).tolist() for a in (0.8, 0.2)],
                "state_noise": [[1.0]],
                "obs_noise": [1e-3],
            },
            "spreads": {"dynamics": np.diag([0.05, 0, 0, 0]).tolist(), "mean": 2.0, "scale": 0.6},
        },
        range(1, 6),
    ),
    "oscillators": Case("sl", ["a2", "b1"], {"spreads": {"a2": 0.05, "b1": 0.05}}, range(2, 5)),
    "epidemics": Case("sir", ["beta"], {"spreads": {"beta": 0.1}}),
    "counts": Case("counts", ["level"], {"spreads": {"level": 0.7}}),
    "alike": Case("sir", ["beta"], {}, range(0)),
    "alike-linear": Case("linear", ["all"], {}, range(0)),
    "dozen": Case(
        "linear",
        ["all"],
        {
            "sizes": [100, 100],
            "n_channels": 3,
            "params": {
                "dynamics": [
                    (np.eye(12, k=3) + np.diag([a] * 3 + [0] * 9)).tolist() for a in (0.8, 0.2)
                ],
                "state_noise": np.eye(3).tolist(),
                "obs_noise": [0.3] * 3,
            },
            "spreads": {
                "dynamics": np.diag([0.05] * 3 + [0] * 9).tolist(),
                "mean": 2.0,
                "scale": 0.6,
            },
        },
        range(0),
    ),
}
CASES["tenfold"] = CASES["autoregressions"]._replace(
    simulation=CASES["autoregressions"].simulation | {"sizes": [1000, 1000]}, candidates=range(0)
)
KEPT = (
    *("n_clusters", "n_parameters", "log_likelihood", "elbo", "bic", "bic_error", "bic_paper"),
    *("ari", "converged", "warnings"),
)


def simulated(settings: Settings) -> tuple[SeriesSet, dict[str, np.ndarray]]:
    """The series, and the true parameters of each."""
    truth, simulation = true_mixture(settings), settings.data.simulation
    clusters = torch.arange(truth.n_clusters).repeat_interleave(torch.tensor(simulation.sizes))
    torch.manual_seed(settings.seed_everything)
    model, shape = truth.drawn_models(clusters, None), (len(clusters), simulation.length)
    steps = torch.arange(shape[1], dtype=model.dtype).expand(shape)
    values = draw_paths(model, Step(steps.new_zeros(*shape, 0), steps))[1][:, 0].double()
    series = SeriesSet.from_padded(
        values=values.numpy(),
        lengths=np.full(shape[0], shape[1]),
        inputs=np.zeros((*shape, 0)),
        ids=[str(row) for row in range(shape[0])],
        channels=[f"y{channel}" for channel in range(values.shape[2])],
        input_names=[],
        labels=[str(cluster) for cluster in clusters.tolist()],
    )
    return series, {name: value[:, 0].numpy() for name, value in model.bound_values.items()}


def _entry(values: dict[str, np.ndarray], name: str) -> np.ndarray:
    """Each series' value of a name such as `beta` or `dynamics[1,1]`."""
    parameter, _, place = name.rstrip("]").partition("[")
    index = [int(number) for number in place.split(",") if number]
    return values[parameter][(slice(None), *index)].reshape(-1)


def measure(case: Case, seed: int, n_clusters: int | None, varying: bool) -> dict[str, Any]:
    """Of one fit. Without `n_clusters` it has the true number, and is compared with the truth."""
    with prepare_process():
        from lit_mssm.fitting import fit_mixture
    changes = {f"data.simulation.{name}": value for name, value in case.simulation.items()}
    settings = settings_for(case.config, seed, changes)
    series, own = simulated(settings)
    model = replace(settings.model, varying=case.varying if varying else [])
    model = replace(model, n_clusters=n_clusters or model.n_clusters)
    began = time.process_time()
    fit = fit_mixture(replace(settings, model=model), series)
    found = {name: value for name, value in fit.summary.items() if name in KEPT}
    params = fit.series_params
    found["seconds"], found["assigned"] = (
        time.process_time() - began,
        fit.assignment.clusters.tolist(),
    )
    found["gigabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    if n_clusters or not varying or not case.simulation.get("spreads"):
        return found
    truths = np.stack([_entry(own, name) for name in params.names], 1)
    within = [np.array(series.labels) == label for label in sorted(set(series.labels or ()))]
    return found | {
        # JSON has no NaN. An error that is shown as ± ? counts as an interval that misses.
        "estimates": [[*row[:4], float(np.nan_to_num(row[4]))] for row in against_truth(fit)],
        "own_covered": float(((params.lower <= truths) & (truths <= params.upper)).mean()),
        "correlations": [
            float(np.corrcoef(params.estimate[rows, n], truths[rows, n])[0, 1])
            for n in range(truths.shape[1])
            for rows in within
        ],
    }


def _row(found: dict[str, Any]) -> Iterator[str]:
    estimates = found.get("estimates", [])
    spreads = [row[2:] for row in estimates if row[1].startswith("spread(")]
    noises = [row[2:] for row in estimates if "noise" in row[1] and row[2] > 0.01]
    yield f"{found['ari']:.3f}"
    for group in spreads, noises:
        yield f"{max((abs(value / true - 1) for true, value, _ in group), default=np.nan):.0%}"
    covered = sum(abs(value - true) < 1.96 * error for true, value, error in spreads)
    yield f"{covered}/{len(spreads)}"
    yield f"{min(found.get('correlations', [np.nan])):.2f}"
    yield f"{found.get('own_covered', np.nan):.1%}"
    yield f"{found['seconds']:.0f}"
    yield f"{found['gigabytes']:.1f}"
    yield str(found["converged"])


def _beside(found: dict[str, Any], plain: dict[str, Any]) -> str:
    warns = any("model.varying" in text for text in plain["warnings"])
    return (
        f"ARI {plain['ari']:.3f}, BIC {plain['bic'] - found['bic']:+.0f} "
        f"± {np.hypot(plain['bic_error'], found['bic_error']):.0f}, "
        f"{plain['seconds']:.0f} s, {'warns' if warns else 'silent'}"
    )


def _choice(fits: dict[int, dict[str, Any]]) -> str:
    """By a sweep's rule, with each BIC's excess over the chosen one and each fit's seconds."""
    if not fits:
        return ""
    candidates = [Candidate(str(m), fit, np.array(fit["assigned"])) for m, fit in fits.items()]
    chosen = choose(candidates)["n_clusters"]
    parts = (
        f"{m}: {fit['bic'] - fits[chosen]['bic']:+.0f}, {fit['seconds']:.0f} s"
        for m, fit in fits.items()
    )
    return f"{chosen} ({'; '.join(parts)})"


def main() -> None:
    parser = new_parser(__doc__, "0-4")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--clusters", type=int, nargs="*", help="default: each case's own")
    parser.add_argument("--no_plain", action="store_true", help="Leave out the plain fits.")
    options = parser.parse_args()
    keep_freed_memory()  # as the commands do

    def rows() -> Iterator[list[object]]:
        for name in options.cases:
            for seed in options.seeds:

                def result(
                    n_clusters: int | None, varying: bool = True, name: str = name, seed: int = seed
                ) -> Any:
                    path = options.out / "varying" / f"{name}-{seed}-{n_clusters}-{varying}.json"
                    return cached(path, lambda: measure(CASES[name], seed, n_clusters, varying))

                true = settings_for(CASES[name].config, seed).model.n_clusters
                counts = CASES[name].candidates if options.clusters is None else options.clusters
                chosen = _choice({m: result(None if m == true else m) for m in counts})
                plain = "" if options.no_plain else _beside(result(None), result(None, False))
                yield [name, seed, *_row(result(None)), plain, chosen]

    header = "Case, Seed, ARI, Worst spread, Worst noise, Spreads covered, Least correlation"
    header += ", Random effects covered, CPU s, Peak GB so far, Converged, The plain fit, M chosen"
    print_table(header.split(", "), rows())


if __name__ == "__main__":
    main()
