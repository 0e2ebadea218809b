"""report.html: one page, with no scripts and nothing to fetch."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from lit_mssm.errors import FitWarning, InputError
from lit_mssm.io.describe import describe
from lit_mssm.io.write import write_table
from lit_mssm.report.colors import color_of
from lit_mssm.results.backtest import HEADINGS, backtest_rows
from lit_mssm.results.estimates import Estimate, format_estimate
from lit_mssm.results.fit import Fit
from lit_mssm.results.folder import check_room, claimed, finish, manifest_of, run_manifest
from lit_mssm.results.intervals import OPEN_NOTE, interval_rows, misfit_note, save_intervals
from lit_mssm.results.manifest import (
    ASSIGNMENTS,
    CONFIG,
    FORMAT_VERSION,
    HISTORY,
    MODEL,
    REPORT,
    SCORES,
    SERIES,
    SERIES_PARAMS,
    SUMMARY,
    Manifest,
)
from lit_mssm.results.membership import mean_memberships, odds_ratio_rows
from lit_mssm.results.outcomes import outcome_rows
from lit_mssm.results.portraits import portraits
from lit_mssm.results.selection import describe_model
from lit_mssm.results.storage import store_fit
from lit_mssm.results.tables import (
    confusion,
    descriptions,
    estimates_by_name,
    leading_names,
    short_names,
    telling_rows,
)
from lit_mssm.runtime.files import write_bytes, write_text
from lit_mssm.wording import counted, listing

TEMPLATE = Path(__file__).with_name("report_template.html")
CHECK_NAMES = {
    "within_50": "Share within the 50% intervals",
    "within_99": "Share within the 99% intervals",
    "skewness": "Skewness",
    "autocorrelation": "Autocorrelation",
    "size_autocorrelation": "Autocorrelation of the absolute residuals",
    "shape": "Share of variance that follows time within clusters",
    "own_level": "Share of variance between series",
    "own_scale": "Share of the absolute residuals' variance between series",
}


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
    n_columns: int = 2


def save_fit(fit: Fit, folder: Path, report: bool = True, overwrite: bool = False) -> None:
    """Write a run folder, by default with its report. It replaces a run only if asked."""
    model, folder = fit.model, Path(folder)
    check_room(folder, model.settings)
    if manifest_of(folder) and not overwrite:
        raise InputError(
            f"{folder} already holds a run; choose another folder, or pass overwrite=True"
        )
    wanted = run_manifest(folder, model.settings, fit.series, model.family_code)
    with claimed(folder, wanted, overwrite) as manifest:
        write_results(fit, folder, manifest, report)


def write_results(fit: Fit, folder: Path, manifest: Manifest, report: bool = True) -> None:
    """Finish the run in a folder that has been `claimed` for it."""
    written = [CONFIG, MODEL, SERIES, ASSIGNMENTS, SCORES, HISTORY]
    written += [SERIES_PARAMS] * bool(fit.series_params.names) + [REPORT] * report
    manifest.reserve(folder, [*written, SUMMARY])
    write_text(folder / CONFIG, fit.model.settings.shareable().to_yaml())
    store_fit(fit, folder)
    if SERIES_PARAMS in written:
        write_table(folder / SERIES_PARAMS, fit.series_params.columns())
    if fit.intervals:
        save_intervals(fit.intervals, folder, manifest)
    if report:
        write_report(fit, folder / REPORT)
    finish(folder, manifest, written, fit.summary | {"format_version": FORMAT_VERSION})


def with_names(fit: Fit, names: Sequence[str] | str | None) -> Fit:
    """Return the fit with these names for its clusters, which its report and its plots show.

    They are in the clusters' order: a list, or one text with commas between them.
    """
    if names is None:
        return fit
    given = [str(name).strip() for name in (names.split(",") if isinstance(names, str) else names)]
    if len(given) != (count := fit.summary["n_clusters"]) or len(set(given) - {""}) < count:
        raise InputError(
            f"the fit has {counted(count, 'cluster')}, so give as many different names, that of "
            f"cluster 0 first; got {listing(given)}"
        )
    return replace(fit, summary=fit.summary | {"cluster_names": given})


def write_report(
    fit: Fit,
    path: str | Path,
    selection: dict[str, Any] | None = None,
    backtest: dict[str, list[Any]] | None = None,
) -> None:
    """A chart that cannot be drawn leaves a notice and a warning; the rest is still written.

    Args:
        fit: The fit to describe.
        path: The HTML file.
        selection: How it was chosen among others, from `choose`. Default: the summary's, if any.
        backtest: A table to add, from `backtesting.backtest`.
    """
    import jinja2

    selection = selection or fit.summary.get("selection")
    drawings = _drawings(fit, selection)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        number=_number,
        estimate=format_estimate,
        model=describe_model,
        color=color_of,
        flags=_with_flags,
    )
    problems = [*fit.summary["warnings"], *(selection["warnings"] if selection else [])]
    page = environment.from_string(TEMPLATE.read_text(encoding="utf-8")).render(
        summary=fit.summary,
        data=describe(fit.series).splitlines(),
        problems=list(dict.fromkeys(problems)),
        certainties=mean_memberships(fit.assignment.memberships),
        descriptions=descriptions(fit),
        portraits=portraits(fit),
        names=fit.summary.get("cluster_names")
        or [f"Cluster {k}" for k in range(fit.summary["n_clusters"])],
        estimates=_estimates(fit),
        odds=odds_ratio_rows(fit.summary),
        outcomes=outcome_rows(fit.summary),
        intervals=fit.intervals and fit.intervals | {"cells": interval_rows(fit.intervals)},
        open_note=OPEN_NOTE,
        misfit_note=fit.intervals and misfit_note(fit.intervals),
        checks=CHECK_NAMES,
        confusion=confusion(fit),
        selection=selection,
        backtest=backtest and [list(HEADINGS.values()), *backtest_rows(backtest)],
        drawings=drawings,
        settings=fit.model.settings.shareable(),
    )
    write_bytes(path, page.encode(errors="backslashreplace"))  # file names may hold any bytes
    for name, drawing in drawings.items():
        if drawing.failure:
            message = f"{path} lacks its {name} chart: {drawing.failure}"
            warnings.warn(message, FitWarning, stacklevel=2)


def _drawings(fit: Fit, selection: dict[str, Any] | None) -> dict[str, Drawing]:
    from lit_mssm.report import curve_charts, fit_charts, own_charts, residual_charts, series_charts
    from lit_mssm.report.panels import Chart, arrange
    from lit_mssm.report.profile_chart import profiles_chart
    from lit_mssm.report.selection_plot import plot_selection
    from lit_mssm.report.svg import inline_svg, page_style
    from lit_mssm.report.timeline_chart import timeline_chart

    def drawn(make: Callable[[Fit], Chart]) -> Drawing:
        chart = make(fit)
        pictures = [
            (panel.title, panel.cluster, inline_svg(arrange([panel], 1, chart.size, titles=False)))
            for panel in chart.panels
        ]
        return Drawing(pictures, chart.notes, n_columns=chart.n_columns)

    jobs: dict[str, Callable[[], Drawing]] = {
        "series": lambda: drawn(series_charts.series_chart),
        "parameters": lambda: drawn(fit_charts.parameters_chart),
        "states": lambda: drawn(series_charts.states_chart),
        "curves": lambda: drawn(curve_charts.curves_chart),
        "timeline": lambda: drawn(timeline_chart),
        "spectra": lambda: drawn(curve_charts.spectra_chart),
        "individual parameters": lambda: drawn(own_charts.own_values_chart),
        "residuals": lambda: drawn(residual_charts.residuals_chart),
        "examples": lambda: drawn(series_charts.examples_chart),
        "worst": lambda: drawn(series_charts.worst_chart),
        "training": lambda: drawn(fit_charts.training_chart),
    }
    if fit.intervals:
        jobs["profiles"] = lambda: drawn(profiles_chart)
    if selection:
        jobs["selection"] = lambda: Drawing([("", None, inline_svg(plot_selection(selection)))])

    def attempt(name: str) -> Drawing:
        try:
            return jobs[name]()
        except Exception as error:  # a user's family can fail in any way
            return Drawing(failure=f"{type(error).__name__}: {error}")

    with page_style(), np.errstate(all="ignore"):
        return {name: attempt(name) for name in jobs}


def _estimates(fit: Fit, most: int = 25) -> list[list[tuple[str, list[Estimate]]]]:
    """The rows that the page shows, and those that it folds away."""
    every, telling = estimates_by_name(fit), telling_rows(fit)
    rows = sorted(every.items(), key=lambda row: all(one.status == "fixed" for one in row[1]))
    leading, short = set(leading_names(fit, telling, most)), short_names(fit)
    return [
        [(short[name], row) for name, row in rows if (name in leading) == shown]
        for shown in (True, False)
    ]


def _with_flags(text: str) -> list[str]:
    """Split so that every second part is a flag, which must not break across lines."""
    return re.split(r"(?<![\w-])(--[a-z][\w.]*\w)", text)


def _number(value: float | None, spec: str = ",") -> str:
    return "–" if value is None else format(value, spec).replace("-", "−")
