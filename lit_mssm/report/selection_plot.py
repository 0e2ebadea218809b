"""The criterion against the number of clusters."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lit_mssm.results.selection import TIED_WITHIN, describe_model, describe_options

_LABELS = {"bic": "BIC (lower is better)", "bic_paper": "the paper's BIC (higher is better)"}


def plot_selection(selection: Mapping[str, Any]) -> Figure:
    """Left, the criterion of every restart. Right, each model's difference from the best.

    The second panel is logarithmic: too few clusters cost thousands, and too many only tens.
    """
    criterion, rows = selection["criterion"].replace("bootstrap", "bic"), selection["rows"]
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    scores, gaps = figure.subplots(1, 2, sharex=True)
    lines: dict[str, list[Any]] = {}
    for row in rows:
        lines.setdefault(describe_options(row["options"]), []).append(row)
    for number, (label, line) in enumerate(lines.items()):
        color, counts = f"C{number % 10}", [row["n_clusters"] for row in line]
        errors = [TIED_WITHIN * row["bic_error"] for row in line] if criterion == "bic" else None
        best = [row[criterion] for row in line]
        scores.plot(counts, best, "o-", color=color, label=label or "best restart")
        differences = [row["behind"] for row in line]
        gaps.errorbar(counts, differences, errors, fmt="o-", color=color, capsize=3)
        others = [
            (row["n_clusters"], one[criterion]) for row in line for one in row["restarts"][1:]
        ]
        if others:
            name = None if label else "other restarts"
            scores.plot(*zip(*others, strict=True), "x", color=color, alpha=0.5, label=name)

    chosen = next(row for row in rows if row["chosen"])
    for axes, name in ((scores, criterion), (gaps, "behind")):
        _mark(axes, chosen["n_clusters"], chosen[name])
        axes.set(xlabel="clusters", xticks=sorted({row["n_clusters"] for row in rows}))
        axes.spines[["top", "right"]].set_visible(False)
    scores.set_ylabel(_LABELS[criterion])
    scores.ticklabel_format(axis="y", useOffset=False)
    scores.legend(frameon=False, fontsize="small")
    gaps.set_yscale("symlog", linthresh=10)
    gaps.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    gaps.autoscale_view()
    bars = f" (± {TIED_WITHIN:g} Monte Carlo errors)" if criterion == "bic" else ""
    gaps.set_ylabel(f"difference from the best{bars}")
    figure.suptitle(f"Chosen: {describe_model(chosen)}")
    return figure


def _mark(axes: Axes, x: float, y: float) -> None:
    axes.plot(x, y, "o", markersize=14, markerfacecolor="none", color="black", label="chosen")
