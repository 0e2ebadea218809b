"""The paper's result tables and its two figures, by the default configs.

Each of the five trials is a fresh simulation. The fits are those of `benchmarks.choosing`.
"""

from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.choosing import CASES, fit_case
from benchmarks.harness import against_truth, new_parser, print_table
from lit_mssm.agreement import contingency, matched_columns
from lit_mssm.families.synthetic import simulate
from lit_mssm.results.fit import Fit
from lit_mssm.runtime.files import atomic_writer

SHOWN_STEPS = 80


def mean_and_deviation(values: list[float], decimals: int) -> str:
    return f"{np.mean(values):z.{decimals}f} ({np.std(values):.{decimals}f})"


def print_criteria(trials: list[dict[int, Fit]]) -> None:
    grid = list(trials[0])
    rows = [
        [
            name,
            *(
                mean_and_deviation([fits[m].summary[key] for fits in trials], decimals)
                for m in grid
            ),
        ]
        for name, key, decimals in (("paper's BIC", "bic_paper", 2), ("usual BIC", "bic", 0))
    ]
    print_table(["M", *map(str, grid)], rows)


def print_confusion(fits: list[Fit]) -> None:
    tables = [contingency(fit.series.labels, fit.assignment.clusters) for fit in fits]
    total = sum(table[:, matched_columns(table)] for table in tables)
    numbers = [str(k + 1) for k in range(len(total))]
    print_table(
        ["true \\ found", *numbers], ([k, *row] for k, row in zip(numbers, total, strict=True))
    )


def print_parameters(fits: list[Fit]) -> None:
    found = defaultdict(lambda: defaultdict(list))
    for fit in fits:
        for c in against_truth(fit):
            found[c.parameter][c.true_cluster, c.truth].append(c.estimate)
    rows = (
        [
            name,
            *(
                f"{truth:.3g}: {mean_and_deviation(values, 3)}"
                for (_, truth), values in sorted(by.items())
            ),
        ]
        for name, by in found.items()
    )
    print_table(
        ["truth: mean (deviation)", *(f"cluster {k + 1}" for k in range(len(found["weight"])))],
        rows,
    )


def draw_figure(fit: Fit, path: Path) -> None:
    """The first series of each true cluster: what was observed, and its states as smoothed."""
    series, states = simulate(fit.model.settings)
    rows = np.unique(series.labels, return_index=True)[1]
    bands = fit.model.smooth(series.take(rows))
    figure = Figure(figsize=(10, 1.9 * len(rows)), layout="constrained")
    axes = figure.subplots(len(rows), 2, sharex=True, sharey=True)
    shown = slice(SHOWN_STEPS)
    for number, (row, (actual, estimated)) in enumerate(zip(rows, axes, strict=True)):
        actual.plot(series.values[row, shown, 0], "k.", markersize=3, label="observed")
        actual.set_ylabel(f"cluster {number + 1}")
        for k, name in enumerate(fit.model.mixture.family.state_names):
            truth, color = states[row, shown, k], f"C{k}"
            mean, lower, _, upper = (band[number, shown, k] for band in bands)
            actual.plot(truth, color, linewidth=1, label=name)
            estimated.plot(truth, "k:", linewidth=0.8)
            estimated.plot(mean, color, linewidth=1)
            estimated.fill_between(range(len(mean)), lower, upper, color=color, alpha=0.3, lw=0)
    axes[0, 0].set_title("Actual series")
    axes[0, 1].set_title("Estimated states with 90% bands; the truth dotted")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    with atomic_writer(path) as file:
        figure.savefig(file, format="png", dpi=80)


def main() -> None:
    parser = new_parser(__doc__, seeds="0-4")
    parser.add_argument("--figures", type=Path, default=Path("docs"), help="where the figures go")
    arguments = parser.parse_args()
    for case in ("oscillators", "epidemics"):
        *_, truth, grid = CASES[case]
        trials = [
            {m: fit_case(arguments.out, case, seed, m) for m in grid} for seed in arguments.seeds
        ]
        fits = [trial[truth] for trial in trials]
        print(f"\n## {case}")
        print_criteria(trials)
        print_confusion(fits)
        print_parameters(fits)
        draw_figure(fits[0], arguments.figures / f"paper-{case}.png")


if __name__ == "__main__":
    main()
