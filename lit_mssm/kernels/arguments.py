"""A step's arguments, taken apart into the tensors that a loop reads and all that it does not.

Each tensor is (..., time, *entry): its leading axes broadcast, and its *rank* is the number of axes
of one entry.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, singledispatch
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lit_mssm.kernels.graph import Pace, Untraceable
from lit_mssm.kernels.program import Input
from lit_mssm.kernels.tracing import Trace

_TYPES = torch.float32, torch.float64, torch.bool, torch.int16, torch.int64


class Parts(NamedTuple):
    """One argument. Two with the same `key` differ in nothing but their tensors."""

    key: Hashable
    tensors: Sequence[Tensor]
    ranks: Sequence[int]
    rebuild: Callable[[Sequence[Tensor]], Any]
    refusal: str = ""  # why it cannot be traced

    def wrapped(self, kind: Callable[..., Any], *settings: Hashable) -> "Parts":
        """Return the parts of `kind(argument, *settings)`."""
        return self._replace(
            key=(kind, self.key, *settings),
            rebuild=lambda tensors: kind(self.rebuild(tensors), *settings),
        )


@singledispatch
def taken_apart(argument: Any, rank: int) -> Parts:
    """Return the parts of an argument. A type that holds tensors registers its own."""
    return Parts(argument, (), (), lambda _: argument)


@taken_apart.register
def _(argument: Tensor, rank: int) -> Parts:
    return Parts(Tensor, [argument], [rank], lambda tensors: tensors[0])


class Rows(NamedTuple):
    """A tensor with one more axis at its end, from which a step picks by `scans.pick`."""

    table: Tensor


@taken_apart.register
def _(argument: Rows, rank: int) -> Parts:
    """A loop is given the first column, and reads on from there in memory."""
    table = argument.table if argument.table.stride(-1) == 1 else argument.table.contiguous()
    return Parts(Rows, [table], [rank + 1], Rows._make)


class Arguments:
    """All the arguments of a call, with the shape to which their leading axes broadcast."""

    def __init__(self, arguments: Sequence[Any], ranks: Sequence[int]) -> None:
        self.parts = [taken_apart(*pair) for pair in zip(arguments, ranks, strict=True)]
        self.tensors = [tensor for part in self.parts for tensor in part.tensors]
        self.ranks = [rank for part in self.parts for rank in part.ranks]
        self.has_rows = [part.key is Rows for part in self.parts for _ in part.tensors]
        shapes = [t.shape[: t.ndim - r] for t, r in zip(self.tensors, self.ranks, strict=True)]
        self.shape: tuple[int, ...] = np.broadcast_shapes((1,), *set(shapes))
        self.is_timed = [bool(shape) and shape[-1] > 1 for shape in shapes]

    def rebuilt(self, tensors: Sequence[Tensor]) -> list[Any]:
        """Return the arguments with these tensors in place of their own."""
        rest = iter(tensors)
        return [part.rebuild([next(rest) for _ in part.tensors]) for part in self.parts]

    @property
    def device(self) -> torch.device:
        if len(devices := {tensor.device for tensor in self.tensors}) > 1:
            raise Untraceable("the tensors are on several devices")
        return devices.pop()

    def key(self) -> Hashable:
        """Return what a trace of these arguments depends on."""
        for part in self.parts:
            if part.refusal:
                raise Untraceable(part.refusal)
        pairs = zip(self.read_by_loop(self.tensors), self.ranks, strict=True)
        entries = [(tensor.shape[tensor.ndim - rank :], tensor.dtype) for tensor, rank in pairs]
        return *(part.key for part in self.parts), *entries, *self.is_timed

    def read_by_loop(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return the tensors, with `Rows` cut to their first column."""
        return [t[..., :1] if cut else t for t, cut in zip(tensors, self.has_rows, strict=True)]

    def stand_ins(self, trace: Trace, n_carried: int = 0) -> tuple[list[Tensor], list[Input]]:
        """Return a (1, 1, *entry) tensor for each, and the inputs that these stand for."""
        tensors, inputs = [], []
        pairs = zip(self.read_by_loop(self.tensors), self.ranks, strict=True)
        for at, (tensor, rank) in enumerate(pairs):
            if tensor.dtype not in _TYPES:
                raise Untraceable(f"a tensor is of type {tensor.dtype}")
            example = tensor[(0,) * (tensor.ndim - rank)][None, None]
            pace = Pace.STEP if self.is_timed[at] or at < n_carried else Pace.SERIES
            tensors.append(trace.stand_in(example, pace))
            shape = tuple(example.shape[2:])
            inputs.append(Input(trace.nodes(tensors[-1]), shape, tensor.dtype, self.is_timed[at]))
        return tensors, inputs


class Lanes(NamedTuple):
    """A loop's extent. Its lanes are two axes, so that a broadcast along either needs no copy.

    A target takes the outer axis fastest, since the draws of one series read the same memory.
    """

    n_outer: int
    n_inner: int
    n_steps: int

    @classmethod
    def of(cls, shape: Sequence[int]) -> "Lanes":
        *outer, n_inner, n_steps = 1, *shape
        return cls(math.prod(outer), n_inner, n_steps)

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.n_outer * self.n_inner


def laid_out(tensor: Tensor, rank: int, shape: Sequence[int]) -> tuple[Tensor, tuple[int, ...]]:
    """Return the tensor, or a copy if need be, and its strides by outer, inner, time and entry."""
    expanded, flat, strides = _layout(tensor.shape, tensor.stride(), rank, tuple(shape))
    if strides is None:
        tensor = tensor.expand(expanded).contiguous()
        strides = _strides(tensor.view(flat))
    return tensor, strides


@lru_cache(4096)
def _layout(
    sizes: torch.Size, strides: tuple[int, ...], rank: int, shape: tuple[int, ...]
) -> tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...] | None]:
    """Return the shape with whole outer axes, that with four axes, and the strides of a view."""
    n_outer = max(len(shape), 3) - 2
    expanded = (1,) * (n_outer + 2 + rank - len(sizes)) + tuple(sizes)
    if math.prod(expanded[:n_outer]) > 1:
        expanded = *shape[:-2], *expanded[n_outer:]
    outer, (inner, time, *entry) = math.prod(expanded[:n_outer]), expanded[n_outer:]
    flat = outer, inner, time, math.prod(entry)
    try:
        return (
            expanded,
            flat,
            _strides(
                torch.empty_strided(sizes, strides, device="meta").expand(expanded).view(flat)
            ),
        )
    except RuntimeError:
        return expanded, flat, None


def _strides(tensor: Tensor) -> tuple[int, ...]:
    return tuple(stride * (n > 1) for stride, n in zip(tensor.stride(), tensor.shape, strict=True))
