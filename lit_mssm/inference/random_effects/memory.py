"""The sites that were last found, from which the next search starts."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch


class SiteMemory:
    """A row of numbers for each series and cluster.

    A series is known by its content, so that copies share a row, and a shortened or a simulated
    series gets its own.

    Args:
        store: Where the rows are kept, as plain tensors that a checkpoint can hold.
    """

    def __init__(self, store: dict[str, Tensor] | None = None) -> None:
        self.store, self.writable = {} if store is None else store, True

    def recall(self, keys: Tensor, width: int) -> Tensor:
        """(key, width), with NaN where nothing is known."""
        found = torch.full((len(keys), width), torch.nan, dtype=torch.float64)
        places, known = self._find(keys.cpu())
        if known.any():
            found[known] = self.store["rows"][places[known]]
        return found.to(keys.device)

    def keep(self, keys: Tensor, rows: Tensor) -> None:
        if not self.writable or not len(keys):
            return
        keys, first = distinct(keys.cpu())[:2]
        rows, (places, known) = rows.detach().cpu()[first], self._find(keys)
        if known.any():
            self.store["rows"][places[known]] = rows[known]
        if not known.all():
            keys, order = torch.cat([self.store.get("keys", keys[:0]), keys[~known]]).sort()
            rows = torch.cat([self.store.get("rows", rows[:0]), rows[~known]])
            self.store.update(keys=keys, rows=rows[order])

    def reordered(self, data: Batch, order: Tensor) -> "SiteMemory":
        """What it holds of `data`, once cluster `order[k]` has become the k-th."""
        series, new = content_keys(data).cpu()[:, None], SiteMemory()
        places, known = self._find(series + order)
        if known.any():
            new.keep((series + torch.arange(len(order)))[known], self.store["rows"][places[known]])
        return new

    @contextmanager
    def frozen(self) -> Iterator[None]:
        before, self.writable = self.writable, False
        try:
            yield
        finally:
            self.writable = before

    def _find(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        if not self.store:
            return keys, torch.zeros_like(keys, dtype=torch.bool)
        places = torch.searchsorted(self.store["keys"], keys).clamp(max=len(self.store["keys"]) - 1)
        return places, self.store["keys"][places] == keys


def content_keys(batch: Batch) -> Tensor:
    """A hash of each series, whatever its padding. Adding the cluster gives a pair's key."""
    parts = [batch.values, batch.mask, batch.inputs, batch.time[..., None]]
    if batch.covariates is not None:
        parts.append(batch.covariates[:, None].expand(-1, batch.n_steps, -1))
    steps = torch.cat([part.double() for part in parts], -1).contiguous().view(torch.int64)
    places = torch.arange(steps[0].numel(), device=steps.device).view(steps.shape[1:])
    return (_mixed(steps + _mixed(places)).sum(2) * batch.valid).sum(1)


def distinct(keys: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The distinct keys, where each first occurs, and which of them every key is."""
    unique, inverse = keys.unique(return_inverse=True)
    places = torch.arange(len(keys), device=keys.device)
    first = torch.zeros_like(unique).scatter_reduce(0, inverse, places, "amin", include_self=False)
    return unique, first, inverse


def _mixed(bits: Tensor) -> Tensor:
    """Shifts and odd multipliers, which wrap around, so that every bit affects every other."""
    for multiplier in (0x2545F4914F6CDD1D, 0x5851F42D4C957F2D):
        bits = (bits ^ (bits >> 32)) * multiplier
    return bits ^ (bits >> 29)
