"""The one-step residuals of real series, over those of series simulated from the fit."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from lit_mssm.diagnostics.misfit import CLIP, lagged_products, n_lags
from lit_mssm.report.colors import GREY, color_of
from lit_mssm.report.curve_charts import Curve
from lit_mssm.report.panels import Chart, Panel, frame_times
from lit_mssm.report.samples import Values
from lit_mssm.report.time_axis import TimeAxis
from lit_mssm.results.fit import Fit
from lit_mssm.results.residuals import Residuals

REAL = "black"  # the page's ink, since the colours stand for clusters


def residuals_chart(fit: Fit) -> Chart:
    found = fit.residuals
    pair = [part.clip(-CLIP, CLIP) for part in (found.real, found.simulated)]
    panels = [Panel("Distribution", partial(_draw_distribution, found), "residual")]
    if lags := range(1, n_lags(found) + 1):
        panels += [
            Panel(title, partial(_draw_correlations, [form(z) for z in pair], lags), "lag in steps")
            for title, form in (
                ("Autocorrelation", np.asarray),
                ("Autocorrelation of the absolute residuals", np.abs),
            )
        ]
        draw = partial(_draw_by_time, found, pair[0])
        panels.append(Panel("Their mean in each cluster", draw, TimeAxis.of(fit)))
    note = f"From {found.n_values:,} values of {len(found.rows):,} series."
    return Chart(panels, [note])


def _draw_distribution(found: Residuals, axes: Axes, reach: float = 4.0) -> None:
    edges = np.linspace(-reach, reach, 33 if found.n_values > 1000 else 17)
    real, simulated = (
        np.histogram(z[np.isfinite(z)].clip(-reach, reach), edges, density=True)[0]
        for z in (found.real, found.simulated)
    )
    axes.stairs(simulated, edges, fill=True, color=GREY, alpha=0.4)
    axes.stairs(real, edges, color=REAL, lw=1.2)


def _draw_correlations(pair: list[Values], lags: range, axes: Axes) -> None:
    real, simulated = ([_mean(lagged_products(z, lag)) for lag in lags] for z in pair)
    edges = np.arange(len(lags) + 1) + 0.5
    axes.stairs(np.nan_to_num(simulated), edges, fill=True, color=GREY, alpha=0.4)
    axes.axhline(0, color=GREY, lw=0.6)
    axes.plot(lags, real, "o-", color=REAL, ms=3, lw=0.8)
    reach = max(0.25, 1.1 * np.abs(np.nan_to_num(real)).max())
    axes.set(xlim=edges[[0, -1]], ylim=(-reach, reach))


def _mean(terms: Values) -> float:
    seen = terms[np.isfinite(terms)]
    return float(seen.mean()) if seen.size else np.nan


def _draw_by_time(found: Residuals, z: Values, axes: Axes) -> None:
    """Of the first channel, in stretches that hold enough values to mean something."""
    axes.axhline(0, color=GREY, lw=0.6)
    reach = 1.0
    for cluster in np.unique(found.clusters):
        own = found.clusters == cluster
        seen = np.isfinite(z[own, :, 0])
        n_bins = int(np.clip(seen.sum() // 50, 2, 40))
        times, values = found.times[own][seen][:, None], z[own, :, 0][seen][:, None]
        curve = Curve.of(times, values, 15, n_bins)
        axes.plot(curve.times, curve.mean, ".-", color=color_of(cluster), ms=3, lw=1)
        reach = np.abs(curve.mean).max(initial=reach)
    frame_times(axes, found.times[np.isfinite(z).any(2)], (-reach, reach))
