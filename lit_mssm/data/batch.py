"""The one batch type that models, guides and filters share."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_mssm.data.series import SeriesSet

TIMED = ("values", "mask", "inputs", "times", "gaps", "sides")  # the fields with a time axis


@dataclass(frozen=True)
class Batch:
    """Series padded to one length.

    Where `mask` is false, `values` repeats an observed value of that channel, so that every entry
    lies in the family's support and a masked density is finite.

    Example:
        >>> from lit_mssm.io.containers import as_series
        >>> batch = Batch.from_series(as_series([[1.0, np.nan, 3.0], [4.0, 5.0]]))
        >>> batch.values[0, :, 0], batch.mask[0, :, 0], batch.lengths
        (tensor([1., 1., 3.]), tensor([ True, False,  True]), tensor([3, 2]))
    """

    values: Tensor  # (series, time, channel)
    mask: Tensor  # (series, time, channel), true where observed
    lengths: Tensor  # (series,)
    inputs: Tensor  # (series, time, input)
    index: Tensor  # (series,) position in the whole set
    start: Tensor  # (series,) steps cut off in front; only 0 is the series' own beginning
    offset: Tensor  # (series,) position of the series' own beginning on the common clock
    times: Tensor | None = None  # (series, time) as recorded; None counts the steps instead
    gaps: Tensor | None = None  # (series, time): since the step before, with `times`
    covariates: Tensor | None = None  # (series, covariate)
    sides: Tensor | None = None  # like `values`: as in `SeriesSet.row_sides`

    @classmethod
    def from_series(cls, series: SeriesSet, dtype: torch.dtype = torch.float32) -> "Batch":
        values = torch.tensor(series.values, dtype=dtype)
        mask = ~values.isnan()
        offsets = series.grid.offsets if series.grid else np.zeros(len(series), dtype=np.int64)
        times, gaps = _recorded_times(series, dtype)
        covariates, sides = series.covariates, series.row_sides
        return cls(
            values=fill_gaps(values, mask),
            mask=mask,
            lengths=torch.tensor(series.lengths),
            inputs=torch.tensor(series.inputs, dtype=dtype),
            index=torch.arange(len(series)),
            start=torch.zeros(len(series), dtype=torch.long),
            offset=torch.tensor(offsets),
            times=times,
            gaps=gaps,
            covariates=None if covariates is None else torch.tensor(covariates, dtype=dtype),
            sides=None if sides is None else torch.tensor(series.padded(sides, 0.0), dtype=dtype),
        )

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, rows: Any) -> "Batch":
        return self._each(lambda part: part[rows])

    def to(self, device: torch.device | str, **options: Any) -> "Batch":
        return self._each(lambda part: part.to(device, **options))

    def _each(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        parts = {item.name: getattr(self, item.name) for item in fields(self)}
        return Batch(**{name: change(part) for name, part in parts.items() if part is not None})

    @property
    def n_steps(self) -> int:
        return self.values.shape[1]

    @property
    def valid(self) -> Tensor:
        """(series, time): false on padding."""
        return torch.arange(self.n_steps, device=self.lengths.device) < self.lengths[:, None]

    @property
    def time(self) -> Tensor:
        """(series, time): as recorded, or else the position of each step on the common clock."""
        if self.times is not None:
            return self.times
        steps = torch.arange(self.n_steps, device=self.lengths.device)
        return ((self.offset + self.start)[:, None] + steps).to(self.values.dtype)

    @property
    def dt(self) -> Tensor:
        """(series, time): since the step before. The first step and padding have a typical gap."""
        return (
            self.values.new_ones(()).expand(self.mask.shape[:2]) if self.gaps is None else self.gaps
        )

    def trimmed(self) -> "Batch":
        """Without the padding that no series needs."""
        return self.first_steps(int(self.lengths.max()))

    def clipped(self) -> "Batch":
        """Return the batch itself; `Packed` series are cut to be padded, for a rough start."""
        return self

    def with_last_values(self, values: Tensor) -> "Batch":
        """Return the batch with other (series, time, channel) values for its last series."""
        own, width = self.values.clone(), min(self.n_steps, values.shape[1])
        own[len(self) - len(values) :, :width] = values[:, :width]
        return self.with_values(own, len(self) - len(values))

    def with_values(self, values: Tensor, first: int = 0) -> "Batch":
        """Return the batch with simulated values, censored as its own are from series `first` on.

        A cell that was not censored has its channel's median limit.
        """
        if self.sides is None:
            return replace(self, values=values)
        sides, is_new = torch.zeros_like(self.sides), torch.arange(len(self)).to(values) >= first
        for sign in 1, -1:
            had = (sign * self.sides > 0) & self.mask
            limits, kinds = (
                part.where(had, part.where(had, torch.nan).flatten(0, 1).nanmedian(0).values)
                for part in (self.values, self.sides)
            )
            beyond = sign * (limits - values)
            is_beyond = ((beyond > 0) | ((beyond == 0) & (kinds == sign))) & is_new[:, None, None]
            values, sides = limits.where(is_beyond, values), kinds.where(is_beyond, sides)
        return replace(self, values=values, sides=sides.where(is_new[:, None, None], self.sides))

    @property
    def n_seen(self) -> Tensor:
        """(series, channel): how many values each has."""
        return self.mask.sum(1)

    @property
    def n_observed(self) -> Tensor:
        """Return `n_seen`, counted within each series' length alone."""
        return (self.mask & self.valid[..., None]).sum(1)

    def first_steps(self, count: int) -> "Batch":
        parts = {name: getattr(self, name) for name in TIMED}
        cut = {name: part[:, :count] for name, part in parts.items() if part is not None}
        return replace(self, **cut, lengths=self.lengths.clamp(max=count))

    def windows(self, rows: Tensor, starts: Tensor, width: int) -> "Batch":
        """At most `width` steps of each of `rows`, beginning at `starts`."""
        lengths = (self.lengths[rows] - starts).clamp(max=width)
        steps = torch.arange(int(lengths.max()), device=rows.device)
        where = rows[:, None], (starts[:, None] + steps).clamp(max=self.n_steps - 1)
        return Batch(
            values=self.values[where],
            mask=self.mask[where] & (steps < lengths[:, None])[..., None],
            lengths=lengths,
            inputs=self.inputs[where],
            index=self.index[rows],
            start=self.start[rows] + starts,
            offset=self.offset[rows],
            times=None if self.times is None else self.times[where],
            gaps=None if self.gaps is None else self.gaps[where],
            covariates=None if self.covariates is None else self.covariates[rows],
            sides=None if self.sides is None else self.sides[where],
        )


def _recorded_times(series: SeriesSet, dtype: torch.dtype) -> tuple[Tensor | None, Tensor | None]:
    """Padding repeats the last time, and has a typical gap so that its densities are finite."""
    if (padded := series.times) is None:
        return None, None
    valid = torch.arange(padded.shape[1]) < torch.tensor(series.lengths)[:, None]
    times = fill_gaps(torch.tensor(padded)[..., None], valid[..., None])[..., 0]
    gaps = times.diff(dim=1, prepend=times[:, :1])
    valid[:, 0] = False
    return times.to(dtype), gaps.where(valid, series.typical_gap).to(dtype)


def fill_gaps(values: Tensor, mask: Tensor) -> Tensor:
    """Carry the last observation forward, and the first one back to the beginning."""
    if mask.all():
        return values
    steps = torch.arange(values.shape[1], device=values.device)[:, None]
    first = mask.byte().argmax(1, keepdim=True)
    filled = values.gather(1, torch.where(mask, steps, first).cummax(1).values)
    # A channel that a series never shows borrows a typical value from the other series.
    typical = filled[:, 0].nanmedian(0).values.nan_to_num(0.0)
    return torch.where(mask.any(1, keepdim=True), filled, typical)
