"""A finished fit: the model, its series, and the summary."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from lit_mssm.data.series import SeriesSet
from lit_mssm.results.assignment import Assignment
from lit_mssm.results.fitted import FittedMixture
from lit_mssm.results.residuals import Residuals, residuals_of
from lit_mssm.results.series_params import SeriesParams, series_params


@dataclass(frozen=True)
class Fit:
    """What `fit_mixture` returns, and what a run folder holds.

    >>> from lit_mssm.fitting import fit_mixture
    >>> from lit_mssm.settings import family_defaults
    >>> simulation = {"data.simulation": {"sizes": [9], "length": 30}, "model.n_clusters": 1}
    >>> fit_mixture(family_defaults("linear").updated(simulation)).summary["n_series"]
    9
    """

    model: FittedMixture
    series: SeriesSet
    assignment: Assignment
    summary: dict[str, Any]
    history: list[dict[str, Any]]  # a record per epoch
    sites: dict[str, Tensor] | None = field(default=None, repr=False)  # not saved in a run folder
    intervals: dict[str, Any] | None = field(default=None, repr=False)  # see `results.intervals`

    @cached_property
    def series_params(self) -> SeriesParams:
        """The series' individual parameters, found at first use; none if nothing varies."""
        return series_params(self.model, self.series, self.assignment, sites=self.sites)

    @cached_property
    def residuals(self) -> Residuals:
        """One-step residuals of a sample of the series, found at first use."""
        return residuals_of(self.model, self.series, self.assignment)


def bic(mean_log_likelihood: float, n_parameters: int, n_series: int, n_steps: int = 1) -> float:
    """Smaller is better. The sample size is the number of series, or a lone series' `n_steps`."""
    penalty = n_parameters * math.log(n_series if n_series > 1 else n_steps)
    return penalty - 2 * n_series * mean_log_likelihood


def n_steps_seen(series: SeriesSet) -> int:
    return int((~np.isnan(series.row_values)).any(1).sum())
