"""Series of very different lengths, kept end to end until a chunk of like lengths is needed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from lit_mssm.data.batch import TIMED, Batch
from lit_mssm.data.series import SeriesSet, is_ragged


def batch_of(series: SeriesSet, dtype: torch.dtype) -> Batch:
    """Return the series padded, or else `Packed` if padding would more than double them."""
    if is_ragged(series.lengths):
        return cast(Batch, Packed.of(series, dtype))
    return Batch.from_series(series, dtype)


@dataclass(frozen=True)
class Packed:
    """Stands in for the `Batch` of a whole set, at a cost that follows its rows.

    A selection of like lengths and a window are plain batches. Asking for a field that has a time
    axis, such as `values`, pads all the series, so code for whole sets must work in chunks.

    Example:
        >>> from lit_mssm.io.containers import as_series
        >>> data = batch_of(as_series([np.ones(1000)] + [[1.0, 2.0]] * 200), torch.float32)
        >>> type(data).__name__, data[1:].values.shape
        ('Packed', torch.Size([200, 2, 1]))
    """

    rows: dict[str, Tensor]  # the fields of a `Batch` that have a time axis, as (row, ...)
    gap: float  # for the padding
    firsts: Tensor  # (series,): the row at which each begins
    lengths: Tensor
    index: Tensor
    start: Tensor
    offset: Tensor
    covariates: Tensor | None

    @classmethod
    def of(cls, series: SeriesSet, dtype: torch.dtype) -> "Packed":
        """Pack the series, with their gaps filled as in a `Batch`."""
        values, owners, gap = series.row_values, series.owners, series.typical_gap
        mask = ~np.isnan(values)
        latest = np.maximum.accumulate(np.where(mask, np.arange(len(mask))[:, None], -1))
        first = series.first_known(values)
        typical = torch.tensor(first).nanmedian(0).values.nan_to_num(0.0).numpy()
        first = np.where(np.isnan(first), typical, first)
        carried = np.take_along_axis(values, latest, 0)
        filled = np.where(latest < series.firsts[owners, None], first[owners], carried)
        rows = {"values": filled, "inputs": series.row_inputs}
        if (times := series.row_times) is not None:
            rows |= {"times": times, "gaps": np.nan_to_num(series.changes(times), nan=gap)}
        rows |= {} if series.row_sides is None else {"sides": series.row_sides}
        tensors = {name: torch.tensor(part, dtype=dtype) for name, part in rows.items()}
        index, covariates = torch.arange(len(series)), series.covariates
        return cls(
            tensors | {"mask": torch.tensor(mask)},
            gap,
            torch.tensor(series.firsts),
            torch.tensor(series.lengths),
            index,
            start=0 * index,
            offset=torch.tensor(series.grid.offsets) if series.grid else 0 * index,
            covariates=None if covariates is None else torch.tensor(covariates, dtype=dtype),
        )

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, rows: Any) -> Any:
        return self._taken(rows).trimmed()

    def __getattr__(self, name: str) -> Any:
        if name not in (*TIMED, "valid", "time", "dt", "to"):
            raise AttributeError(name)
        return getattr(self.padded, name)

    @property
    def n_steps(self) -> int:
        return int(self.lengths.max()) if len(self) else 0

    @cached_property
    def n_seen(self) -> Tensor:
        counts = torch.nn.functional.pad(self.rows["mask"].cumsum(0), (0, 0, 1, 0))
        return counts[self.firsts + self.lengths] - counts[self.firsts]

    @cached_property
    def padded(self) -> Batch:
        steps = torch.arange(self.n_steps)
        valid = steps < self.lengths[:, None]
        places = self.firsts[:, None] + steps.minimum(self.lengths[:, None] - 1)
        parts = {name: part[places] for name, part in self.rows.items()}
        parts["mask"] &= valid[..., None]
        if "gaps" in parts:
            parts["gaps"] = parts["gaps"].where(valid, self.gap)
        own = {name: getattr(self, name) for name in ("lengths", "index", "start", "offset")}
        return Batch(**parts, **own, covariates=self.covariates)

    def trimmed(self) -> Any:
        return self if is_ragged(self.lengths) else self.padded

    def first_steps(self, count: int) -> Any:
        return replace(self, lengths=self.lengths.clamp(max=count)).trimmed()

    def clipped(self) -> Batch:
        return self.first_steps(2 * int(self.lengths.sum()) // len(self)).to("cpu")

    def windows(self, rows: Tensor, starts: Tensor, width: int) -> Batch:
        own = self._taken(rows)
        lengths = (own.lengths - starts).clamp(max=width)
        return replace(
            own, firsts=own.firsts + starts, start=own.start + starts, lengths=lengths
        ).padded

    def with_last_values(self, values: Tensor) -> "Packed":
        kept = len(self) - len(values)
        last = self._taken(slice(kept, None)).padded.with_last_values(values)
        rows = {
            name: torch.cat([p, getattr(last, name)[last.valid]]) for name, p in self.rows.items()
        }
        added = len(self.rows["mask"]) + last.lengths.cumsum(0) - last.lengths
        return replace(self, rows=rows, firsts=torch.cat([self.firsts[:kept], added]))

    def _taken(self, rows: Any) -> "Packed":
        names = "firsts", "lengths", "index", "start", "offset", "covariates"
        parts = {name: part[rows] for name in names if (part := getattr(self, name)) is not None}
        return replace(self, **parts)
