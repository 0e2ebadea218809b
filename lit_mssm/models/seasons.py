"""Seasons as sums of waves on the clock that all series share."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lit_mssm.errors import InputError


def periods_in(option: Any) -> tuple[float, ...]:
    """Return the seasons' lengths that `model.options.period` names. 0 names none.

    Example:
        >>> periods_in([168, 24]), periods_in(0)
        ((24.0, 168.0), ())
    """
    given = option if isinstance(option, list | tuple) else [option] if option else []
    if not all(isinstance(one, int | float) and 2 <= one < math.inf for one in given):
        raise InputError(
            "model.options.period must be a number of steps from 2 up, a list of such numbers, or "
            f"0 for no season; got {option!r}"
        )
    return tuple(sorted({float(one) for one in given}))


def harmonics_of(periods: Sequence[float], most: int) -> tuple[float, ...]:
    """Return the first `most` harmonics of each period, in cycles a step, and none twice."""
    return tuple(
        sorted({k / period for period in periods for k in range(1, min(most, int(period / 2)) + 1)})
    )


def n_waves(frequencies: Sequence[float]) -> int:
    return sum(1 + (frequency < 0.5) for frequency in frequencies)


def waves(time: Tensor, frequencies: Sequence[float]) -> Tensor:
    """Return (..., wave): the cosines, then the sines. At two steps a cycle there is no sine."""
    angles = time[..., None] * time.new_tensor(frequencies) * (2 * math.pi)
    return torch.cat([angles.cos(), angles.sin()], -1)[..., : n_waves(frequencies)]
