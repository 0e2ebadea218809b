"""The mean path of many series: the seasons, the shapes and the shocks that they share."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from lit_mssm.auto.forecasts.kriging import Kriged, Regression
from lit_mssm.auto.forecasts.recent import Recent
from lit_mssm.data.batch import fill_gaps
from lit_mssm.models.own_layout import Link

MIN_SHARING = 5  # series behind a path; fewer would be each series' own noise, and give it away


def mean_path(values: Tensor, seen: Tensor, ages: Tensor, span: int, n_rounds: int = 20) -> Tensor:
    """Fit value = the series' level + path[age] by weighted least squares; NaN where few share it.

    Series may so come and go without a jump in the path. All are (series, time).
    """
    rows, steps = seen.nonzero(as_tuple=True)
    counts = ages[rows, steps].bincount(minlength=span)
    if counts.max() < MIN_SHARING:
        return values.new_full((span,), torch.nan)
    pairs = seen[:, 1:] & seen[:, :-1]
    roughness = ((values.diff() * pairs).square().sum(1) / pairs.sum(1)).sqrt()
    usual = roughness.nanmedian().nan_to_num(1.0).clamp(min=1e-12)
    weights = (1 / roughness.nan_to_num(float(usual)).clamp(min=usual / 4))[rows]
    ages, values, path = ages[rows, steps], values[rows, steps], values.new_zeros(span)
    for _ in range(n_rounds if counts.min() < counts.max() else 1):
        levels = rows.bincount(values - path[ages]) / rows.bincount().clamp(min=1)
        path = ages.bincount(weights * (values - levels[rows]), span) / ages.bincount(weights, span)
    return path.masked_fill(counts < MIN_SHARING, torch.nan)


def kriged_paths(paths: Tensor, variograms: Tensor, window: int, horizon: int) -> Kriged:
    """Return the fits of the last `window` steps of (path, age) under each variogram."""
    last, none = paths[:, -window:], paths.new_zeros(len(paths), 0)
    regression = Regression(none[:, None].expand(-1, last.shape[1] + horizon, -1), none, none)
    recent = Recent(last.nan_to_num(0.0), ~last.isnan())
    return recent.kriged(Link.bare(paths.new_zeros(())), regression, variograms, False)


def extended(paths: Tensor, variograms: Tensor, window: int, horizon: int) -> tuple[Tensor, Tensor]:
    """Return the paths with `horizon` more steps, and their variances from 0 steps ahead.

    Where a path is unknown, it holds its value.
    """
    fits, is_known = kriged_paths(paths, variograms, window, horizon), ~paths.isnan()
    weights = fits.log_likelihood.softmax(1)[..., None]
    mean = (weights * fits.mean).sum(1)
    variance = (weights * (fits.variance + (fits.mean - mean[:, None]).square())).sum(1)
    held = fill_gaps(paths[..., None], is_known[..., None])[..., 0] * is_known.any(1, keepdim=True)
    mean = mean.where(variance > 0, held[:, -1:])  # too little of it is recent
    return torch.cat([held, mean], 1), pad(variance, (1, 0))
