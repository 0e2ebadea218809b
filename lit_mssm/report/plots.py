"""The report's plots as matplotlib figures. None of them touches pyplot's state.

Each takes a `Fit`: an estimator's `result_`, or `load_fit` of a run folder.
"""

from collections.abc import Sequence

from matplotlib.figure import Figure

from lit_mssm.report import curve_charts, fit_charts, own_charts, residual_charts, series_charts
from lit_mssm.report.profile_chart import profiles_chart
from lit_mssm.report.selection_plot import plot_selection
from lit_mssm.report.timeline_chart import timeline_chart
from lit_mssm.results.fit import Fit

__all__ = [
    "plot_confusion",
    "plot_curves",
    "plot_doubtful",
    "plot_examples",
    "plot_own_values",
    "plot_parameters",
    "plot_profiles",
    "plot_residuals",
    "plot_selection",
    "plot_series",
    "plot_simulations",
    "plot_spectra",
    "plot_states",
    "plot_timeline",
    "plot_training",
    "plot_worst",
]


def plot_series(fit: Fit, n_series: int = 12, channels: Sequence[str] | None = None) -> Figure:
    """A sample of each cluster's series, with a typical one in bold."""
    return series_charts.series_chart(fit, False, n_series, channels).figure()


def plot_simulations(fit: Fit, n_series: int = 12, channels: Sequence[str] | None = None) -> Figure:
    """Each cluster's series beside simulations from its fitted model."""
    return series_charts.series_chart(fit, True, n_series, channels).figure()


def plot_curves(fit: Fit, n_series: int = 30, channels: Sequence[str] | None = None) -> Figure:
    """Each cluster's mean curve and 90% band under the model, over some of its series."""
    return curve_charts.curves_chart(fit, n_series, channels).figure()


def plot_spectra(fit: Fit, n_series: int = 24, channels: Sequence[str] | None = None) -> Figure:
    """Each cluster's mean periodogram, and its model's (thin); empty for very short series."""
    return curve_charts.spectra_chart(fit, n_series, channels).figure()


def plot_own_values(fit: Fit, names: Sequence[str] | None = None) -> Figure:
    """The series' individual parameters by cluster; an empty figure if nothing varies."""
    return own_charts.own_values_chart(fit, names).figure()


def plot_profiles(fit: Fit) -> Figure:
    """The profiles of the last `intervals("profile")`; an empty figure without them."""
    return profiles_chart(fit).figure()


def plot_residuals(fit: Fit) -> Figure:
    """The one-step residuals of real series (lines), and of simulated ones (grey)."""
    return residual_charts.residuals_chart(fit).figure()


def plot_examples(fit: Fit, channels: Sequence[str] | None = None) -> Figure:
    """Each cluster's most typical series, and its most doubtful one."""
    return series_charts.examples_chart(fit, channels).figure()


def plot_states(fit: Fit, ids: Sequence[str] | None = None, level: float = 0.9) -> Figure:
    """Smoothed states with central bands, of the named series or of a typical one per cluster."""
    return series_charts.states_chart(fit, ids, level).figure()


def plot_doubtful(fit: Fit, n_series: int = 4, channels: Sequence[str] | None = None) -> Figure:
    """The series whose cluster is least certain; an empty figure if all are 99% certain."""
    return series_charts.doubtful_chart(fit, n_series, channels).figure()


def plot_worst(fit: Fit, n_series: int = 4, channels: Sequence[str] | None = None) -> Figure:
    """The series with the lowest fit score, over other members of their cluster."""
    return series_charts.worst_chart(fit, n_series, channels).figure()


def plot_timeline(fit: Fit, n_series: int = 24) -> Figure:
    """Some series' clusters over time, with a mark at each alarm; empty for very short series."""
    return timeline_chart(fit, n_series).figure()


def plot_parameters(fit: Fit, names: Sequence[str] | None = None) -> Figure:
    """Estimates with 95% intervals. A hollow dot has no standard error."""
    return fit_charts.parameters_chart(fit, names).figure()


def plot_training(fit: Fit) -> Figure:
    """The objective, and the ARI where there are labels, by epoch."""
    return fit_charts.training_chart(fit).figure()


def plot_confusion(fit: Fit) -> Figure:
    """Labels down, clusters across."""
    return fit_charts.confusion_chart(fit).figure()
