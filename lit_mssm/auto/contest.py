"""Whether whole numbers stay with `auto`, or go to a family that is made for them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from lit_mssm.auto.ordering import canonical_order
from lit_mssm.auto.parts import is_intermittent
from lit_mssm.data.packed import batch_of
from lit_mssm.data.series import SeriesSet
from lit_mssm.runtime.randomness import derive_seed
from lit_mssm.settings import Settings

KEEP = {"model.options": {"directions": 10}}  # any option keeps the data with `auto`


def auto_fits_better(
    own: Settings,
    other: Settings,
    series: SeriesSet,
    summary_of: Callable[[Settings, SeriesSet], dict[str, Any]],
    max_series: int = 100,
) -> bool:
    """Compare the AICs of both families on some series, with `auto`'s number of clusters.

    `auto` is fitted to the values with uniform noise across the gap between levels. Its density of
    those, times that gap, is a lower bound on its probability of the whole numbers (Theis, van den
    Oord and Bethge 2016).
    """
    data = batch_of(series, torch.float64)
    rows = canonical_order(data)[: max(max_series, 10 * own.model.n_clusters)]
    bare: dict[str, Any] = {"covariates": None, "covariate_names": (), "covariate_levels": {}}
    some, plain = replace(series.take(rows.numpy()), **bare), {"model.membership": None}
    values, levels = some.row_values, np.unique(series.row_values)
    gap = float(np.nanmin(np.diff(levels)))
    is_blurred = ~np.isnan(values) & ((values != 0) | (not is_intermittent(data[rows].clipped())))
    noise = np.random.default_rng(derive_seed(own.seed_everything, "blur")).random(values.shape)
    blurred = replace(some, row_values=values + gap * (noise - 0.5) * is_blurred)
    ours = summary_of(own.updated(KEEP | plain), blurred)
    theirs = summary_of(other.updated(plain | {"model.n_clusters": ours["n_clusters"]}), some)
    return bool(ours["aic"] - 2 * is_blurred.sum() * math.log(gap) < theirs["aic"])
