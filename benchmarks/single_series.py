"""One series and one cluster, beside the published maximum-likelihood estimates."""

import math
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.harness import new_parser, print_table
from benchmarks.zoo.models import LocalLevel
from lit_mssm import StateSpaceMixture

# The file, its column, the estimator's arguments, and the published estimates.
CASES = [
    (
        "pound_dollar.csv",
        "y",
        {"family": "volatility", "fixed": {"mean": 0}},
        {"persistence": 0.9743, "state_noise": 0.1697, "level": -0.918},
    ),
    (
        "Nile.csv",
        "value",
        {"family": LocalLevel},
        {"noise": math.sqrt(1469.2), "obs_noise": math.sqrt(15098.5)},
    ),
]


def rows(folder: Path, seeds: range) -> Iterator[list[object]]:
    for file, column, arguments, published in CASES:
        values = pd.read_csv(folder / file)[column].to_numpy()[None]
        for seed in seeds:
            fitted = StateSpaceMixture(1, random_state=seed, **arguments).fit(values)
            table, summary = fitted.summary().set_index("parameter"), fitted.result_.summary
            for name, value in published.items():
                estimate, error = table.loc[name, ["estimate", "std_error"]]
                found = f"{estimate:.4g} ± {error:.2g}", f"{abs(estimate - value) / error:.2f}"
                verdict = f"{summary['log_likelihood']:.2f}", summary["converged"]
                yield [file, seed, name, f"{value:.4g}", *found, *verdict]


def main() -> None:
    parser = new_parser(__doc__, seeds="0-2")
    parser.add_argument("data", type=Path, help="the folder of pound_dollar.csv and Nile.csv")
    arguments = parser.parse_args()
    header = ["file", "seed", "parameter", "published", "ours", "difference / SE"]
    print_table([*header, "log-likelihood", "converged"], rows(arguments.data, arguments.seeds))


if __name__ == "__main__":
    main()
