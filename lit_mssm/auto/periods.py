"""The seasons that series might have: those of their calendar, and those at which they repeat."""

import math

import torch
from torch import Tensor

from lit_mssm.data.calendar import DAY
from lit_mssm.data.series import TimeGrid
from lit_mssm.models.seasons import harmonics_of

CYCLES = {
    "second": (DAY, 7 * DAY, 365.25 * DAY),
    "month": (12,),
    "business day": (5, 365.25 * 5 / 7),
}
MAX_FREQUENCIES = 16  # by which clusters are told apart; forecasts use them all


def calendar_periods(grid: TimeGrid | None) -> tuple[float, ...]:
    """Return the day, the week and the year in steps, where those are 2 or more.

    Example:
        >>> calendar_periods(TimeGrid("2024-01-01", 3600, "second", offsets=None))
        (24.0, 168.0, 8766.0)
    """
    steps = (cycle / grid.step for cycle in CYCLES.get(grid.unit, ())) if grid else ()
    return tuple(period for period in steps if period >= 2)


def repeating_periods(
    values: Tensor, seen: Tensor, longest: int, weakest: float = 0.1, z: float = 4.0
) -> tuple[float, ...]:
    """Return the lags at which one cycle predicts the next: the shortest, and any clearly better.

    A lag's score is the mean correlation across it, once a moving average of that length is taken
    out, as in a classical decomposition. If the better lag is no multiple of the shortest, both
    stand for one period that is not whole.

    Args:
        values: (signal, time), and 0 where not seen.
        seen: (signal, time).
        longest: The longest period to try.
        weakest: The lowest correlation that counts.
        z: By how many errors a lag must beat no season, or the one that it replaces.
    """
    scores = [_repetition(values, seen, lag) for lag in range(1, longest + 2)]
    kept: list[int] = []
    for lag in range(2, longest + 1):
        (before, _), (score, error), (after, _) = scores[lag - 2 : lag + 1]
        to_beat = scores[kept[-1] - 1][0] + weakest if kept else weakest
        if score >= max(before, after, to_beat, to_beat - weakest + z * error):
            kept.append(lag)
    if len(kept) > 1 and kept[-1] % kept[0]:
        return (kept[-1] / round(kept[-1] / kept[0]),)
    return tuple(map(float, dict.fromkeys(kept[:1] + kept[-1:])))


def strongest_frequencies(values: Tensor, seen: Tensor, periods: tuple[float, ...]) -> tuple:
    """Return the periods' harmonics; of too many, those in which the signals have most power."""
    frequencies = values.new_tensor(harmonics_of(periods, 100))
    # Differences keep trends from leaking into the slow waves; half of their tilt is undone.
    changes = values.diff() * (seen[:, 1:] & seen[:, :-1])
    changes = changes / changes.norm(dim=1, keepdim=True).clamp(min=1e-12)
    angles = 2 * math.pi * torch.arange(changes.shape[1]).to(values)[:, None] * frequencies
    power = ((changes @ angles.cos()).square() + (changes @ angles.sin()).square()).mean(0)
    kept = (power / (math.pi * frequencies).sin()).argsort(descending=True)[:MAX_FREQUENCIES]
    return tuple(frequencies[kept.sort().values].tolist())


def _repetition(values: Tensor, seen: Tensor, lag: int) -> tuple[float, float]:
    """Return Fisher's z of the correlation across `lag`, and roughly its standard error."""
    if lag == 1:
        return -math.inf, math.inf
    steps = torch.arange(values.shape[1])
    firsts = (steps - lag // 2).clamp(0, len(steps) - lag)
    sums = torch.nn.functional.pad(torch.stack([values, seen.to(values)]).cumsum(2), (1, 0))
    total, count = sums[..., firsts + lag] - sums[..., firsts]
    rest = values - total / count.clamp(min=1)
    score, n_pairs = _correlation(rest, seen, lag)
    # A season sums to zero over its cycle. What is as alike at half the lag is only smooth.
    if not n_pairs or _correlation(rest, seen, lag // 2)[0] >= score:
        return -math.inf, math.inf
    # Bartlett's formula, as if what does not repeat were an autoregression.
    memory = _correlation(rest[:, lag:] - rest[:, :-lag], seen[:, lag:] & seen[:, :-lag], 1)[0]
    return math.atanh(score), ((1 + memory**2) / (1 - memory**2) / n_pairs) ** 0.5


def _correlation(values: Tensor, seen: Tensor, lag: int) -> tuple[float, int]:
    """Return the signals' mean autocorrelation at `lag`, and the number of pairs behind it."""
    pairs = seen[:, lag:] & seen[:, :-lag]
    now, then = values[:, lag:] * pairs, values[:, :-lag] * pairs
    power = (now.square() + then.square()).sum(1) / 2
    counts = pairs.sum(1) * (power > 1e-20)
    total = ((now * then).sum(1) / power.clamp(min=1e-20) * counts).sum()
    return float((total / counts.sum().clamp(min=1)).clamp(-0.999, 0.999)), int(counts.sum())
