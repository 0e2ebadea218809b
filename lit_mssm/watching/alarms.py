"""Alarms from one-step predictions, at a stated rate of false ones.

A healthy series' scores are independent standard normals, so each test has a known distribution.
The tests and the channels share the rate among them. Tensors are (series, time, channel).
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from lit_mssm.errors import InputError
from lit_mssm.inference.online.tracker import Belief, Predictions
from lit_mssm.kernels.scans import recurrence

REASONS = "", "no cluster fits", "shift", "too much noise", "too little noise", "spike"
NO_FIT, SHIFT, TOO_MUCH, TOO_LITTLE, SPIKE = range(1, 6)
WINDOW, SHORT_WINDOW = 24, 12  # rows; the second is for too little noise
MAX_RATE = 0.2


class Limits(NamedTuple):
    """Of each test. Those of a window are by the number of its values."""

    spike: float  # of |z|
    frozen: float  # of the log chance of a run of equal values
    shift: Tensor  # of |sum of z|
    too_much: Tensor  # of the sum of z^2
    too_little: Tensor  # of the sum of squares about the mean
    dependence: Tensor  # of the |correlation| of neighbours, by the number of pairs


@cache
def limits_for(rate: float) -> Limits:
    """Return the limits at which the tests together give `rate` false alarms in a channel."""
    counts = np.arange(WINDOW + 1)
    with np.errstate(all="ignore"):
        tables = (
            -special.ndtri(0.2 * rate / 2) * np.sqrt(counts),
            special.chdtri(counts, 0.2 * rate),
            special.chdtri(counts - 1, 1 - 0.1 * rate),
            np.sqrt(special.betainccinv(0.5, counts / 2, 0.1 * rate)),
        )
    # With too few values a limit is NaN, which nothing exceeds.
    by_count = (torch.tensor(np.where(counts < 4, np.nan, table)) for table in tables)
    return Limits(-special.ndtri(0.45 * rate / 2), math.log(0.05 * rate), *by_count)


def check_rate(false_alarms: float) -> None:
    if isinstance(false_alarms, bool | str) or not 1e-12 <= false_alarms <= MAX_RATE:
        raise InputError(
            f"false_alarms is the share of healthy rows that raise one, from 1e-12 to {MAX_RATE} "
            f"(0.001 for one in a thousand); got {false_alarms!r}"
        )


def blank_memory(n_series: int, n_channels: int) -> Belief:
    nothing = torch.full((), torch.nan, dtype=torch.float64)
    return {
        "scores": nothing.expand(n_series, WINDOW, n_channels),
        "last_value": nothing.expand(n_series, 1, n_channels),
        "resolution": nothing.nan_to_num(math.inf).expand(n_series, 1, n_channels),
        "run": nothing.nan_to_num(0.0).expand(n_series, 1, n_channels),
    }


def alarms(
    memory: Belief, values: Tensor, predictions: Predictions, lengths: Tensor, rate: float
) -> tuple[Belief, Tensor]:
    """Return what to remember, and each value's place in `REASONS`. `values` are NaN if missing."""
    limits, seen = limits_for(rate / values.shape[-1]), ~values.isnan()
    scores = predictions.score.where(seen, torch.nan)
    recent = torch.cat([memory["scores"], scores], 1)
    # A spike is no sign of anything lasting, so the windows count it for less.
    bounded, is_there = recent.clamp(-limits.spike, limits.spike).nan_to_num(0.0), ~recent.isnan()

    def window(terms: Tensor, size: int = WINDOW) -> Tensor:
        if values.shape[1] == 1:
            return terms[:, -size:].sum(1, keepdim=True)
        sums = terms.cumsum(1)
        return sums[:, -values.shape[1] :] - sums[:, -values.shape[1] - size : -size]

    count, total, squares = window(is_there), window(bounded), window(bounded.square())
    few, short_total, short_squares = (
        window(x, SHORT_WINDOW) for x in (is_there, bounded, bounded.square())
    )
    n_pairs = window(is_there[:, 1:] & is_there[:, :-1], WINDOW - 1)
    correlation = window(bounded[:, 1:] * bounded[:, :-1], WINDOW - 1) / squares * count / n_pairs
    *kept, runs = _runs(
        *(memory[name] for name in ("last_value", "resolution", "run")),
        *(values, predictions.log_marginal, predictions.mass),
    )
    reasons = torch.zeros_like(count)
    for reason, holds in (
        (NO_FIT, correlation.abs() > limits.dependence.to(total)[n_pairs]),
        (TOO_MUCH, squares > limits.too_much.to(total)[count]),
        (SHIFT, total.abs() > limits.shift.to(total)[count]),
        (TOO_LITTLE, short_squares - short_total.square() / few < limits.too_little.to(total)[few]),
        (SPIKE, scores.abs() > limits.spike),
        (TOO_LITTLE, runs < limits.frozen),
        (NO_FIT, scores.isnan()),
    ):
        reasons.masked_fill_(holds & seen, reason)
    last = lengths[:, None, None] + torch.arange(WINDOW, device=lengths.device)[:, None]
    kept.append(recent.take_along_dim(last, 1))
    return dict(zip(("last_value", "resolution", "run", "scores"), kept, strict=True)), reasons


@recurrence(3, last=1, resolution=1, run=1, values=1, log_density=1, mass=1)
def _runs(
    last: Tensor, resolution: Tensor, run: Tensor, values: Tensor, log_density: Tensor, mass: Tensor
) -> tuple[Tensor, ...]:
    """Sum the log chance that a value repeats the last, for as long as it does.

    A rounded value repeats with about its density times the resolution, which is at most the
    series' smallest change so far. Before any change, the chance is taken to be that of a coin.
    """
    change, seen = (values - last).abs(), ~values.isnan()
    repeats = change <= 1e-12 * values.abs()
    chance = (log_density.exp() * resolution).where(resolution < math.inf, 0.5).nan_to_num(0.0)
    chance = mass.where(mass > 0, chance).clamp(1e-30, 1.0)
    run = (run + chance.log()).where(repeats, 0.0).where(seen, run)
    resolution = change.where(~repeats & (change < resolution), resolution)
    return values.where(seen, last), resolution, run, run
