"""Does the default rule choose the true number of clusters, and does the paper's?"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness import cached_fit, new_parser, print_table, settings_for
from benchmarks.main_job import run_command
from lit_mssm.results.fit import Fit
from lit_mssm.results.selection import Candidate, choose
from lit_mssm.results.storage import load_fit


def _oscillators(sizes: list[int], b1: list[float]) -> dict[str, Any]:
    return {"data.simulation": {"sizes": sizes, "params": {"a2": 0.5, "b1": b1, "b2": 0.1}}}


# name: config, changes, the true number of clusters, the candidates
CASES: dict[str, tuple[str, dict[str, Any], int, range]] = {
    "oscillators": ("sl", {}, 3, range(2, 6)),
    "epidemics": ("sir", {}, 2, range(2, 5)),
    "single": ("sl", _oscillators([200], [0.5]), 1, range(1, 4)),
    "close": ("sl", _oscillators([100, 100], [0.5, 0.55]), 2, range(1, 4)),
}


def fit_case(out: Path, case: str, seed: int, n_clusters: int) -> Fit:
    if (case, n_clusters) == ("oscillators", 3):
        return load_fit(run_command(out, "sl", seed, {})[0])
    config, changes, *_ = CASES[case]
    settings = settings_for(config, seed, changes | {"model.n_clusters": n_clusters})
    return cached_fit(out / f"choosing-{case}-{seed}-m{n_clusters}", settings)


def main() -> None:
    parser = new_parser(__doc__, seeds="0-4")
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    arguments = parser.parse_args()

    def rows() -> Iterator[list[object]]:
        for seed in arguments.seeds:
            for case in arguments.cases:
                *_, truth, grid = CASES[case]
                fits = {m: fit_case(arguments.out, case, seed, m) for m in grid}
                candidates = [
                    Candidate(str(m), fit.summary, fit.assignment.clusters)
                    for m, fit in fits.items()
                ]
                chosen = [choose(candidates, rule)["n_clusters"] for rule in ("bic", "bic_paper")]
                excess = [
                    f"{fit.summary['bic'] - fits[truth].summary['bic']:+.0f}"
                    for fit in fits.values()
                ]
                yield [
                    case,
                    seed,
                    truth,
                    *chosen,
                    ", ".join(excess),
                    f"{fits[truth].summary['bic_error']:.0f}",
                ]

    print_table(
        [
            "case",
            "seed",
            "true M",
            "default",
            "paper's",
            "BIC by M, less the true M's",
            "its error",
        ],
        rows(),
    )


if __name__ == "__main__":
    main()
