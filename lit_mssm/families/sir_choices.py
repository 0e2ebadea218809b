"""What the SIR families take from the data before a fit: their floor, and their kind of step."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lit_mssm.data.series import SeriesSet
from lit_mssm.families.sir import USUAL_FLOOR
from lit_mssm.families.sir_steps import euler_step, solved_step

Advance = Callable[[Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def choose_options(
    series: SeriesSet, given: Mapping[str, Any], margin: float = 2.0
) -> tuple[dict[str, Any], str]:
    """Return the options that `given` leaves open, and a sentence on them.

    The paper's single step is kept unless the solved equations gain `margin` nats.
    """
    shares, options, sentences = series.row_values[:, 0], {}, []
    if given.get("floor") is None:
        options["floor"] = floor = lowest_resolved(np.insert(shares, series.firsts, np.nan)[None])
        sentences += [f"Shares under {floor:.3g} count as censored."] * bool(
            (shares < floor * (1 - 1e-6)).any()
        )
    if given.get("integrated") is None:
        gain = gain_of_solving(series.cut(200).values[..., 0])
        options["integrated"] = gain > margin
        if gain > margin:
            verdict = (
                f"are solved between rows, which is {gain:.0f} nats likelier than one step a row"
            )
        elif gain < -margin:
            verdict = f"take one step a row, which is {-gain:.0f} nats likelier than solving them"
        else:
            verdict = (
                "take one step a row. The data do not tell that from solving them between rows, "
                "which gives other rates"
            )
        sentences.append(f"The equations {verdict} (--model.options.integrated).")
    return options, " ".join(sentences)


def lowest_resolved(shares: NDArray[np.float64]) -> float:
    """Return the floor of shares shaped (series, time).

    Below about 1 / concentration, a Beta variable leaps by many powers of ten from row to row. If
    most values under the usual floor do so, it stays. Otherwise the floor lies below the values
    that follow their neighbours; with zeros, at half the lowest value, whence they were rounded.

    Example:
        >>> lowest_resolved(np.array([[0.0, 0.002, 0.004]]))
        0.001
        >>> lowest_resolved(np.array([[1e-8, 2e-8]]))
        1e-09
    """
    positive = np.where(shares > 0, shares, np.nan)
    if np.isnan(positive).all():
        return USUAL_FLOOR
    lowest, has_zeros = float(np.nanmin(positive)), bool((shares == 0).any())
    if lowest >= USUAL_FLOOR * (1 - 1e-6):  # as in single precision
        return min(max(lowest / 2, USUAL_FLOOR), 0.1) if has_zeros else USUAL_FLOOR
    pairs = np.stack([positive[:, :-1], positive[:, 1:]])
    low, high = pairs.min(0), pairs.max(0)
    small = low < USUAL_FLOOR
    steady = small & (high < 10 * low)
    if not steady.sum() > small.sum() / 2:
        return USUAL_FLOOR
    return float(f"{low[steady].min() / (2 if has_zeros else 10):.3g}")


def gain_of_solving(shares: NDArray[np.float64], n_series: int = 48, n_steps: int = 200) -> float:
    """Return by how many nats the solved equations beat one step a row, on some of the series.

    Each series has parameters of its own, so the clusters need not be known.
    """
    rows = np.flatnonzero((~np.isnan(shares[:, :n_steps])).sum(1) >= 8)
    if not len(rows):
        return 0.0
    chosen = torch.tensor(shares[rows[:: -(-len(rows) // n_series)], :n_steps]).clamp(0, 1)
    solved, stepped = (_best_likelihoods(chosen, advance) for advance in (solved_step, euler_step))
    gains = (solved - stepped).nan_to_num(0.0, 0.0, 0.0)
    # A series whose climb has failed must not outvote the others.
    return float(gains.clamp(*gains.quantile(gains.new_tensor([0.1, 0.9]))).sum())


@torch.no_grad()
def _best_likelihoods(
    shares: Tensor, advance: Advance, n_iterations: int = 20, nudge: float = 1e-5
) -> Tensor:
    """Maximise each series' `_filtered` likelihood by Fisher scoring (Harvey 1989)."""
    point, size = _start(shares), 6
    nudges = torch.cat([torch.zeros(1, size), nudge * torch.eye(size)]).to(point)[:, None]
    dampings = point.new_tensor([1e-2, 1.0, 1e2, 1e4])[:, None, None, None] * torch.eye(size)
    candidates, rows = point[None], torch.arange(len(point))
    for _ in range(n_iterations):
        errors, logs = _filtered(shares, candidates + nudges[:, None], advance)
        values = -(errors.square() * logs.neg().exp() + logs).sum(-1) / 2
        best, place = values[0].nan_to_num(-torch.inf).max(0)
        point, values, errors, logs = (
            candidates[place, rows],
            *(part[:, place, rows] for part in (values, errors, logs)),
        )
        by_error = ((errors[1:] - errors[0]) * (-logs[0] / 2).exp()).transpose(0, 1) / nudge
        by_variance = (logs[1:] - logs[0]).transpose(0, 1) / nudge
        information = (by_error @ by_error.mT + by_variance @ by_variance.mT / 2).nan_to_num(
            0.0, 0.0, 0.0
        )
        score = ((values[1:] - values[0]).T / nudge).nan_to_num(0.0, 0.0, 0.0)
        steps = torch.linalg.solve_ex(
            information + dampings, score.expand(len(dampings), -1, -1)
        ).result
        steps = steps / steps.abs().amax(-1, keepdim=True).clamp(min=1.0)
        candidates = torch.cat([point[None], point + steps, point + steps / 3])
    return best


def _start(shares: Tensor) -> Tensor:
    """Return the logarithms of beta, gamma, the first I and R, and the two noises' variances."""
    known = shares.nan_to_num(0.0)
    peak, when = known.max(1)
    first = known[:, :2].mean(1).maximum(1e-6 * peak) + 1e-300
    gamma = (1.3 * peak / known.sum(1)).nan_to_num(0.1).clamp(0.02, 0.7)
    beta = gamma + (1.5 * (peak / first).log() / when.clamp(min=1)).clamp(0.02, 5.0)
    noise = shares.sqrt().asin().diff(n=3).square().nanmean(1).nan_to_num(1e-3) / 5 + 1e-300
    return torch.stack(
        [beta, gamma, first, (20 * first).clamp(max=0.02), noise / 3, noise], 1
    ).log()


def _filtered(
    shares: Tensor, points: Tensor, advance: Advance, nudge: float = 1e-6
) -> tuple[Tensor, Tensor]:
    """Return an extended Kalman filter's errors and their log variances, as (..., series, time).

    The state is (S, I). It sees arcsin sqrt(I), whose noise does not depend on I. `points` are
    (..., series, 6), as in `_start`. A step without a value has zeros.
    """
    beta, gamma, i, r, state_noise, obs_noise = points.exp().unbind(-1)
    i = i.clamp(max=0.99)
    s, (of_s, both, of_i) = (1 - i) * (1 - r.clamp(max=0.99)), torch.zeros(3, *i.shape).to(i)
    factors = 1 + nudge * torch.eye(3).to(i)[1:, :, *[None] * i.ndim]
    errors, logs = [], []
    for signal in shares.sqrt().asin().T:
        slope, seen = 0.5 * (i * (1 - i)).rsqrt(), ~signal.isnan()
        error, variance = (
            signal.nan_to_num() - i.sqrt().asin(),
            slope.square() * of_i + obs_noise / 4,
        )
        errors.append(error * seen)
        logs.append(variance.log() * seen)
        gain_s, gain_i = (part * slope * seen / variance for part in (both, of_i))
        s, i = (
            (s + gain_s * error).clamp(1e-12, 1.0),
            (i + gain_i * error).maximum(i / 10).clamp(max=0.99),
        )
        of_s, both, of_i = (
            of_s - gain_s * slope * both,
            both - gain_s * slope * of_i,
            of_i - gain_i * slope * of_i,
        )
        later_s, later_i = advance(s * factors[0], i * factors[1], beta, gamma)
        # The Jacobian is [[a, b], [c, d]].
        (a, b), (c, d) = (
            ((later[1] - later[0]) / (nudge * s), (later[2] - later[0]) / (nudge * i))
            for later in (later_s, later_i)
        )
        s, i = later_s[0].clamp(min=1e-12), later_i[0].clamp(1e-300, 0.99)
        of_s, both, of_i = (
            a * (a * of_s + 2 * b * both) + b * b * of_i + state_noise * s * (1 - s),
            a * c * of_s + (a * d + b * c) * both + b * d * of_i - state_noise * s * i,
            c * (c * of_s + 2 * d * both) + d * d * of_i + state_noise * i * (1 - i),
        )
    return torch.stack(errors, -1), torch.stack(logs, -1)
