"""Fit again without each series' last steps, and forecast them."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from lit_mssm.data.transforms import untransformed
from lit_mssm.errors import FitWarning, InputError
from lit_mssm.fitting import fit_mixture
from lit_mssm.results.backtest import backtest_columns, naive_season
from lit_mssm.results.fit import Fit
from lit_mssm.training.monitoring import OnProgress


def backtest(
    fit: Fit, horizon: int, level: float = 0.9, on_progress: OnProgress | None = None
) -> dict[str, list[Any]]:
    """Return `backtest_columns` of a fit with the same settings and number of clusters.

    The new fit starts afresh, so nothing of the held-out values reaches it. Their inputs and times
    are taken as known. A series that would keep no value is left out.
    """
    if horizon < 1 or not 0 < level < 1:
        raise InputError(
            "a backtest needs a horizon from 1 up and a level between 0 and 1, "
            f"got {horizon} and {level}"
        )
    whole = untransformed(fit.series)
    is_kept = whole.is_seen & (whole.steps < (whole.observed_lengths - horizon)[whole.owners])
    rows = np.flatnonzero(whole.each(np.add, is_kept) >= 1 + ("difference" in fit.series.transform))
    if len(rows) < max(fit.summary["n_clusters"], len(whole) / 10):
        raise InputError(
            f"only {len(rows)} of the {len(whole)} series have values before their last {horizon} "
            "steps; choose a shorter horizon"
        )
    hidden = replace(whole, row_values=np.where(is_kept[:, None], whole.row_values, np.nan))
    whole, hidden, model = whole.take(rows), hidden.take(rows), fit.model
    # The run may have been fitted on other hardware.
    epochs = {name: n for name, n in model.settings.trainer.items() if name == "max_epochs"}
    again = fit_mixture(
        replace(model.settings, trainer=epochs),
        hidden.cut(hidden.observed_lengths),
        family=type(model.mixture.family),
        on_progress=on_progress,
    )
    if not again.summary["converged"]:
        warnings.warn("The backtest's own fit has not converged.", FitWarning, stacklevel=3)
    hidden = again.model.prepared(hidden)
    whole = whole.take(np.flatnonzero(np.isin(whole.ids, hidden.ids)))
    bands = again.model.forecast(
        hidden, horizon, level, None, again.assignment.reported_memberships
    )
    return backtest_columns(whole, hidden.observed_lengths, bands, naive_season(again))
