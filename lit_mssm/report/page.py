"""report.html: one page, with no scripts and nothing to fetch."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lit_mssm.errors import FitWarning
from lit_mssm.io.describe import describe
from lit_mssm.report.colors import color_of
from lit_mssm.results.estimates import format_estimate
from lit_mssm.results.fit import Fit
from lit_mssm.results.folder import REPORT
from lit_mssm.results.selection import describe_model
from lit_mssm.results.storage import store_fit
from lit_mssm.results.tables import confusion, estimates_by_name
from lit_mssm.runtime.files import write_bytes

TEMPLATE = Path(__file__).with_name("report_template.html")


@dataclass
class Drawing:
    """A chart as the page shows it, or why it is missing.

    Example:
        >>> Drawing(failure="the family cannot be sampled").pictures
        []
    """

    pictures: list[tuple[str, int | None, str]] = field(default_factory=list)  # title, cluster, SVG
    notes: list[str] = field(default_factory=list)
    failure: str = ""


def save_fit(fit: Fit, folder: Path, report: bool = True) -> None:
    """Write a run folder, with its report unless told otherwise."""
    store_fit(fit, folder, (lambda: write_report(fit, folder / REPORT)) if report else None)


def write_report(fit: Fit, path: str | Path, selection: dict[str, Any] | None = None) -> None:
    """A chart that cannot be drawn leaves a notice and a warning; the rest is still written.

    Args:
        fit: The fit to describe.
        path: The HTML file.
        selection: How it was chosen among others, from `choose`. Default: the summary's, if any.
    """
    import jinja2

    selection = selection or fit.summary.get("selection")
    drawings = _drawings(fit, selection)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        number=_number, estimate=format_estimate, model=describe_model, color=color_of
    )
    problems = [*fit.summary["warnings"], *(selection["warnings"] if selection else [])]
    page = environment.from_string(TEMPLATE.read_text(encoding="utf-8")).render(
        summary=fit.summary,
        data=describe(fit.series).splitlines(),
        problems=list(dict.fromkeys(problems)),
        certainties=_certainties(fit),
        estimates=sorted(
            estimates_by_name(fit).items(),
            key=lambda row: all(entry.status == "fixed" for entry in row[1]),
        ),
        confusion=confusion(fit),
        selection=selection,
        drawings=drawings,
        settings=fit.model.settings,
    )
    write_bytes(path, page.encode(errors="backslashreplace"))  # file names may hold any bytes
    for name, drawing in drawings.items():
        if drawing.failure:
            message = f"{path} lacks its {name} chart: {drawing.failure}"
            warnings.warn(message, FitWarning, stacklevel=2)


def _drawings(fit: Fit, selection: dict[str, Any] | None) -> dict[str, Drawing]:
    from lit_mssm.report import fit_charts, series_charts
    from lit_mssm.report.panels import Chart, arrange
    from lit_mssm.report.selection_plot import plot_selection
    from lit_mssm.report.svg import inline_svg, page_style

    def drawn(make: Callable[[Fit], Chart]) -> Drawing:
        chart = make(fit)
        pictures = [
            (panel.title, panel.cluster, inline_svg(arrange([panel], 1, chart.size, titles=False)))
            for panel in chart.panels
        ]
        return Drawing(pictures, chart.notes)

    jobs: dict[str, Callable[[], Drawing]] = {
        "series": lambda: drawn(series_charts.series_chart),
        "parameters": lambda: drawn(fit_charts.parameters_chart),
        "states": lambda: drawn(series_charts.states_chart),
        "doubtful": lambda: drawn(series_charts.doubtful_chart),
        "worst": lambda: drawn(series_charts.worst_chart),
        "training": lambda: drawn(fit_charts.training_chart),
    }
    if selection:
        jobs["selection"] = lambda: Drawing([("", None, inline_svg(plot_selection(selection)))])
    drawings = {}
    with page_style(), np.errstate(all="ignore"):
        for name, job in jobs.items():
            try:
                drawings[name] = job()
            except Exception as error:  # a user's family can fail in any way
                drawings[name] = Drawing(failure=f"{type(error).__name__}: {error}")
    return drawings


def _certainties(fit: Fit) -> list[float | None]:
    """The mean membership of each cluster's own series."""
    memberships, clusters = fit.assignment.memberships, fit.assignment.clusters
    members = [column[clusters == k] for k, column in enumerate(memberships.T)]
    return [float(own.mean()) if len(own) else None for own in members]


def _number(value: float | None, spec: str = ",") -> str:
    return "–" if value is None else format(value, spec).replace("-", "−")
