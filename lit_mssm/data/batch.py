"""The one batch type that models, guides and filters share."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_mssm.data.series import SeriesSet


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

    @classmethod
    def from_series(cls, series: SeriesSet, dtype: torch.dtype = torch.float32) -> "Batch":
        values = torch.tensor(series.values, dtype=dtype)
        mask = ~values.isnan()
        offsets = series.grid.offsets if series.grid else np.zeros(len(series), dtype=np.int64)
        return cls(
            values=fill_gaps(values, mask),
            mask=mask,
            lengths=torch.tensor(series.lengths),
            inputs=torch.tensor(series.inputs, dtype=dtype),
            index=torch.arange(len(series)),
            start=torch.zeros(len(series), dtype=torch.long),
            offset=torch.tensor(offsets),
        )

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, rows: Any) -> "Batch":
        return Batch(*(getattr(self, item.name)[rows] for item in fields(self)))

    def to(self, device: torch.device | str, **options: Any) -> "Batch":
        return Batch(*(getattr(self, item.name).to(device, **options) for item in fields(self)))

    @property
    def n_steps(self) -> int:
        return self.values.shape[1]

    @property
    def valid(self) -> Tensor:
        """(series, time): false on padding."""
        return torch.arange(self.n_steps, device=self.lengths.device) < self.lengths[:, None]

    @property
    def time(self) -> Tensor:
        """(series, time): the position of each step on the common clock."""
        steps = torch.arange(self.n_steps, device=self.lengths.device)
        return ((self.offset + self.start)[:, None] + steps).to(self.values.dtype)

    def trimmed(self) -> "Batch":
        """Without the padding that no series needs."""
        return self.first_steps(int(self.lengths.max()))

    def first_steps(self, count: int) -> "Batch":
        values, mask, inputs = (part[:, :count] for part in (self.values, self.mask, self.inputs))
        lengths = self.lengths.clamp(max=count)
        return replace(self, values=values, mask=mask, inputs=inputs, lengths=lengths)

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
        )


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
