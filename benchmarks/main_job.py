"""Whole `fit` commands: the paper's oscillators, and the authors' SIR file.

Run it on an idle machine for the times.
"""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import authors_file, cached, flags, new_parser, print_table, timed_command
from lit_mssm.runtime.files import read_json


def run_command(
    out: Path, config: str, seed: int, changes: dict[str, Any]
) -> tuple[Path, dict[str, float]]:
    """The run folder, and what its command cost."""
    folder = out / f"main-{config}-{seed}"
    command = [
        "fit",
        "--config",
        config,
        "--out",
        folder,
        "--overwrite",
        f"--seed_everything={seed}",
    ]
    return folder, cached(folder / "cost.json", lambda: timed_command(*command, *flags(changes)))


def main() -> None:
    parser = new_parser(__doc__, seeds="0-9")
    parser.add_argument("data", type=Path, help="the folder that holds sir_data.npz")
    arguments = parser.parse_args()
    columns = ["ari", "elbo", "log_likelihood", "converged", "seconds", "cpu", "gigabytes"]
    rows = []
    for config, changes in (("sl", {}), ("sir", authors_file(arguments.data))):
        runs = [run_command(arguments.out, config, seed, changes) for seed in arguments.seeds]
        figures = [read_json(folder / "summary.json") | cost for folder, cost in runs]
        for name, statistic in (("lowest", np.min), ("median", np.median), ("highest", np.max)):
            values = [statistic([float(run[column]) for run in figures]) for column in columns]
            rows.append([config, name, *(f"{value:.4g}" for value in values)])
    print_table(["config", f"of {len(arguments.seeds)} seeds", *columns], rows)


if __name__ == "__main__":
    main()
