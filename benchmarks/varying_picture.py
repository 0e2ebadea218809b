"""Draw docs/varying.png from a fit of the autoregressions of `benchmarks.varying`."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.harness import new_parser, settings_for
from benchmarks.varying import CASES, simulated
from lit_mssm.fitting import fit_mixture
from lit_mssm.report.colors import color_of
from lit_mssm.runtime.files import write_bytes


def main() -> None:
    new_parser(__doc__).parse_args()
    case = CASES["autoregressions"]
    changes = {f"data.simulation.{name}": value for name, value in case.simulation.items()}
    settings = settings_for(case.config, 0, changes | {"model.varying": case.varying})
    fit = fit_mixture(settings, simulated(settings)[0])
    colors = [color_of(cluster) for cluster in fit.assignment.clusters]
    own = dict(zip(fit.series_params.names, fit.series_params.estimate.T, strict=True))

    figure = Figure(figsize=(10, 3), layout="constrained")
    lines, *clouds = figure.subplots(1, 3, width_ratios=[1.5, 1, 1])
    for values, color in list(zip(fit.series.values, colors, strict=True))[::34]:
        lines.plot(values, color=color, linewidth=0.9)
    lines.set(title="Six of the 200 series", xlabel="Step")
    for axes, name, label, title in (
        (clouds[0], "mean[0]", "Own level", "Level and scale: one cloud"),
        (clouds[1], "dynamics[0,0]", "Own coefficient", "The dynamics: two clusters"),
    ):
        axes.scatter(own[name], own["scale[0]"], c=colors, s=9)
        axes.set(title=title, xlabel=label, ylabel="Own scale")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(picture := io.BytesIO(), format="png", dpi=90)
    write_bytes(Path("docs/varying.png"), picture.getvalue())


if __name__ == "__main__":
    main()
