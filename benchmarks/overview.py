"""Draw the README's picture from a fit of conf/sl.yaml.

python -m lit_mssm fit --config sl --out runs/sl
python -m benchmarks.overview runs/sl
"""

import argparse
import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lit_mssm.agreement import contingency, matched_columns
from lit_mssm.report.colors import GREY, color_of
from lit_mssm.results.fit import Fit
from lit_mssm.results.storage import load_fit
from lit_mssm.results.tables import estimates_by_name
from lit_mssm.runtime.files import write_bytes

N_SERIES, N_STEPS = 9, 120
PARAMETERS = ("a2", "b1", "b2")


def draw_stack(axes: Axes, values: np.ndarray, colors: list[str], title: str) -> None:
    pitch = 2.3 * np.nanmax(np.abs(values))
    for place, (line, color) in enumerate(zip(values, colors, strict=True)):
        axes.plot(line - place * pitch, color=color, linewidth=0.9)
    axes.set_title(title, loc="left", fontweight="bold", fontsize=11)
    axes.margins(0, 0.01)
    axes.set_axis_off()


def draw_parameter(axes: Axes, fit: Fit, name: str) -> None:
    classes = matched_columns(contingency(fit.assignment.clusters, fit.series.labels))
    truth = np.array(fit.model.settings.data.simulation.params[name])[classes]
    row = estimates_by_name(fit)[name]
    for cluster, _, value, error, status in row:
        color = color_of(cluster)
        face = color if status == "estimated" else "none"
        axes.errorbar(value, cluster, xerr=1.96 * error, fmt="o", color=color, mfc=face, ms=7)
    axes.plot(truth, range(len(row)), "k|", markersize=13, zorder=3)
    axes.set_ylabel(name, rotation=0, ha="right", va="center", fontsize=11)
    axes.set(ylim=(len(row) - 0.4, -0.6), yticks=[])
    axes.margins(x=0.08)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(GREY)
    axes.tick_params(labelsize=9, color=GREY)


def overview(fit: Fit) -> Figure:
    clusters, n_clusters = fit.assignment.clusters, fit.summary["n_clusters"]
    each = N_SERIES // n_clusters
    rows = np.concatenate([np.flatnonzero(clusters == k)[:each] for k in range(n_clusters)])
    values = fit.series.values[rows, :N_STEPS, 0]
    figure = Figure(figsize=(10, 3.7))
    grid = figure.add_gridspec(
        len(PARAMETERS), 3, left=0.015, right=0.985, top=0.9, bottom=0.14, wspace=0.16, hspace=0.5
    )
    shuffled = np.random.default_rng(0).permutation(values)
    title = f"{len(fit.series)} unlabelled series"
    draw_stack(figure.add_subplot(grid[:, 0]), shuffled, ["#5c6470"] * len(rows), title)
    colors = [color_of(cluster) for cluster in clusters[rows]]
    title = f"Clustered by dynamics (ARI {fit.summary['ari']:.2f})"
    draw_stack(figure.add_subplot(grid[:, 1]), values, colors, title)
    for place, name in enumerate(PARAMETERS):
        axes = figure.add_subplot(grid[place, 2])
        draw_parameter(axes, fit, name)
        if place == 0:
            axes.set_title("Each cluster's parameters", loc="left", fontweight="bold", fontsize=11)
    key = "Black: true value. Line: 95% interval. Hollow: no standard error."
    figure.text(0.985, 0.02, key, ha="right", fontsize=9, color="#5c6470")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", type=Path, help="A finished run of conf/sl.yaml.")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs/overview.png")
    arguments = parser.parse_args()
    fit = load_fit(arguments.run)
    if fit.summary["family"] != "stuart_landau" or fit.model.settings.data.simulation.sizes == []:
        parser.error(f"{arguments.run} is not a fit of the simulation in conf/sl.yaml")
    picture = io.BytesIO()
    overview(fit).savefig(picture, format="png", dpi=110)
    write_bytes(arguments.out, picture.getvalue())


if __name__ == "__main__":
    main()
