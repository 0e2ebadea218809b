"""Write one time step in torch, and have it run as a compiled loop over all steps and series.

Tensors are (..., time, *entry), and their leading axes broadcast. A decorator's keywords give the
number of axes in an entry of each argument, where that is not 0. The loops can be differentiated
like any torch code. If a step cannot be traced, or the job is small, torch runs the same function.
"""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial, update_wrapper
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_mssm.kernels.arguments import Arguments, Lanes, Rows, laid_out
from lit_mssm.kernels.derivatives import pulled_back
from lit_mssm.kernels.graph import Node, Untraceable
from lit_mssm.kernels.program import Result, Scan
from lit_mssm.kernels.targets import TOO_SMALL, program_for, target
from lit_mssm.kernels.tracing import Trace, active_trace


def stepwise(**ranks: int) -> Callable[[Callable[..., Any]], "Loop"]:
    """Compile a function whose results at one step depend on its arguments at that step alone.

    >>> @stepwise(state=1)
    ... def energy(mass, state):
    ...     return mass * state.square().sum(-1) / 2
    >>> energy(torch.ones(30, 1), torch.ones(30, 200, 2)).shape
    torch.Size([30, 200])
    """
    return recurrence(0, False, 0, **ranks)


def recurrence(
    n_carried: int, reverse: bool = False, n_summed: int = 0, **ranks: int
) -> Callable[[Callable[..., Any]], "Loop"]:
    """Compile a step whose first `n_carried` results are its first arguments at the next step.

    The step sees a time axis of length 1. The decorated function returns what is carried past the
    last step, and then the other results at all steps; but of the last `n_summed`, their sums.

    >>> @recurrence(1)
    ... def running_total(total, value):
    ...     return total + value, total + value
    >>> running_total(torch.zeros(1), torch.arange(4.0))
    (tensor([6.]), tensor([0., 1., 3., 6.]))
    """

    return lambda step: Loop(step, n_carried, reverse, n_summed, ranks)


class Loop:
    """A step that has been decorated."""

    def __init__(
        self,
        step: Callable[..., Any],
        n_carried: int,
        reverse: bool,
        n_summed: int,
        ranks: Mapping[str, int],
    ) -> None:
        update_wrapper(self, step)
        self.step, self.n_carried, self.reverse = step, n_carried, reverse
        self.n_summed = n_summed
        self.ranks = [ranks.get(name, 0) for name in inspect.signature(step).parameters]

    def __call__(self, *given: Any) -> Any:
        if active_trace() is None:
            with suppress(Untraceable):
                return self.compiled(*given)
        return self.in_torch(*given)

    def in_torch(self, *given: Any) -> Any:
        if not self.n_carried:
            return self.step(*given)
        arguments = Arguments(given, self.ranks)
        return self._on(arguments, arguments.tensors)

    def compiled(self, *given: Any) -> Any:
        """Return the results of the compiled loop, or raise `Untraceable` with the reason."""
        arguments = Arguments(given, self.ranks)
        if not repays(arguments.shape, self.n_carried):
            raise Untraceable(TOO_SMALL)
        key, device = (self, arguments.key(), _wanted(arguments.tensors)), arguments.device
        scan = program_for(key, device, partial(self._checked, arguments))
        results = _run(scan, arguments.shape, arguments.read_by_loop(arguments.tensors))
        return results if len(results) > 1 else results[0]

    def _on(self, arguments: Arguments, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        if not (count := self.n_carried):
            return _as_tuple(self.step(*arguments.rebuilt(tensors)))
        pairs, order = list(zip(tensors, arguments.ranks, strict=True)), -1 if self.reverse else 1
        *lanes, n_steps = np.broadcast_shapes(*(t.shape[: t.ndim - rank] for t, rank in pairs))
        carried = [t.expand(*lanes, 1, *t.shape[t.ndim - rank :]) for t, rank in pairs[:count]]
        columns = [
            tensor.split(1, -1 - rank) if is_timed else [tensor] * n_steps
            for (tensor, rank), is_timed in zip(pairs, arguments.is_timed, strict=True)
        ]
        found = []
        for now in list(zip(*columns[count:], strict=True))[::order]:
            results = self.step(*arguments.rebuilt([*carried, *now]))
            carried = results[:count]
            found.append(results[count:])
        axis, n_kept = len(lanes), len(found[0]) - self.n_summed
        joined = [torch.cat(part[::order], axis) for part in zip(*found, strict=True)]
        return *carried, *joined[:n_kept], *(part.sum(axis, True) for part in joined[n_kept:])

    def _traced(self, arguments: Arguments) -> Scan:
        trace, count = Trace(), self.n_carried
        tensors, inputs = arguments.stand_ins(trace, count)
        with trace.recording(), torch.no_grad():
            found = _as_tuple(self.step(*arguments.rebuilt(tensors)))
        if any(part.shape[:2] != (1, 1) or not part.is_floating_point() for part in found):
            raise Untraceable("a result is not of one series and step")
        kinds: Any = ["last"] * count + ["steps"] * (len(found) - count - self.n_summed)
        kinds += ["sum"] * self.n_summed
        results = [
            Result(trace.nodes(part), part.shape[2:], part.dtype, kind)
            for part, kind in zip(found, kinds, strict=True)
        ]
        return Scan(trace.graph, inputs, results, count, self.reverse)

    def _checked(self, arguments: Arguments, n_series: int = 4) -> Scan:
        """Trace the step, and hold its values and gradients against torch's on a few series."""
        scan, name, tensors = self._traced(arguments), self.step.__name__, []
        limits = [*[1] * len(arguments.shape), n_series, 4 if self.n_carried else 1000]
        shape = tuple(map(min, limits[-len(arguments.shape) :], arguments.shape))
        wanted = _wanted(arguments.tensors)
        for tensor, rank, flag in zip(arguments.tensors, arguments.ranks, wanted, strict=True):
            cut = tuple(map(slice, shape[len(shape) + rank - tensor.ndim :]))
            tensors.append(tensor.detach()[cut].clone().requires_grad_(flag))
        ours = _run(scan, shape, arguments.read_by_loop(tensors))
        if scan.is_random:
            return scan
        theirs = list(map(Tensor.expand_as, self._on(arguments, tensors), ours))
        if not all(map(_agree, ours, theirs)):
            raise Untraceable(f"the trace of {name} differs from torch's values")
        if sources := [tensor for tensor in tensors if tensor.requires_grad]:
            weights = [torch.rand_like(part) if part.requires_grad else None for part in theirs]
            gradients = [_gradients(results, weights, sources) for results in (ours, theirs)]
            if not all(map(partial(_agree, max_share=0.3), *gradients)):
                raise Untraceable(f"the trace of {name} differs from torch's gradients")
        return scan


def repays(shape: Sequence[int], n_carried: int, min_size: int = 2000, min_steps: int = 8) -> bool:
    """Return whether a job is large enough to trace. It never depends on what has run before."""
    size = math.prod(shape)
    return size >= min_size or (size > 0 and n_carried > 0 and shape[-1] >= min_steps)


def pick(rows: Rows, index: Tensor, rank: int = 0) -> Tensor:
    """Return column `index` of the rows, whose entries have `rank` axes."""
    table, index = rows.table, index[(..., *[None] * rank)]
    if (trace := active_trace()) is None:
        table = table[(None,) * (index.ndim + 1 - table.ndim)]
        return table.take_along_dim(index[..., None].long(), -1)[..., 0]

    def picked(row: Node, place: Node) -> Node:
        return Node(row.graph, "pick", (row, place), row.is_double, max(row.pace, place.pace))

    nodes = np.frompyfunc(picked, 2, 1)(trace.read(table)[..., 0], trace.read(index))
    return trace.standing_for(nodes, table[..., 0].expand(nodes.shape))


def jacobian(outputs: Tensor, state: Tensor, keep_graph: bool = False) -> Tensor:
    """Return d outputs[i] / d state[j] as (i, j, ...), within a `stepwise` function.

    Both have their entries on the first axis, and `state` requires a gradient.
    """
    if (trace := active_trace()) is not None:
        one, sources = trace.graph.cast(1, is_double=False), trace.nodes(state)
        rows = [pulled_back([(node, one)], sources) for node in trace.nodes(outputs)]
        example = state.new_ones(len(outputs), *state.shape)
        return trace.standing_for(np.array(rows, object).reshape(example.shape), example)
    if not outputs.requires_grad:
        return state.new_zeros(len(outputs), *state.shape)
    gradient = partial(torch.autograd.grad, retain_graph=True, materialize_grads=True)
    return torch.stack([gradient(row.sum(), state, create_graph=keep_graph)[0] for row in outputs])


def _wanted(tensors: Sequence[Tensor]) -> tuple[bool, ...]:
    is_on = torch.is_grad_enabled()
    return tuple(is_on and tensor.requires_grad and tensor.numel() > 0 for tensor in tensors)


def _as_tuple(results: Any) -> tuple[Tensor, ...]:
    return (results,) if isinstance(results, Tensor) else tuple(results)


def _gradients(
    results: Sequence[Tensor], weights: Sequence[Tensor | None], sources: Sequence[Tensor]
) -> Sequence[Tensor]:
    terms = [(x * w).sum() for x, w in zip(results, weights, strict=True) if w is not None]
    return torch.autograd.grad(sum(terms, 0 * sources[0].sum()), sources, materialize_grads=True)


def _agree(ours: Tensor, theirs: Tensor, max_share: float = 0.02) -> bool:
    """A path that has blown up may be rounded in any way, so a small share may differ."""
    sizes = theirs.detach().abs().nan_to_num(math.nan, math.nan)
    if not sizes.numel():
        return True
    tolerance = torch.finfo(ours.dtype).eps ** 0.25 * (sizes + sizes.nanmean() + 1e-3)
    differs = sizes.isfinite() & ~((ours - theirs).abs() <= tolerance)
    return float(differs.float().mean()) <= max_share


def _run(scan: Scan, shape: tuple[int, ...], tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    if not any(_wanted(tensors)):
        return _launch(scan, shape, tensors)
    return _Differentiable.apply(scan, shape, *tensors)[: len(scan.results)]


def _launch(scan: Scan, shape: tuple[int, ...], tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    pairs, device = zip(tensors, scan.inputs, strict=True), tensors[0].device
    inputs = [laid_out(tensor, len(source.shape), shape) for tensor, source in pairs]
    results = tuple(
        torch.empty(
            (*shape[:-1], shape[-1] if result.kind == "steps" else 1, *result.shape),
            dtype=result.dtype,
            device=device,
        )
        for result in scan.results
    )
    seed = int(torch.randint(2**62, ())) if scan.is_random else 0
    target(device, "scan").run(scan, Lanes.of(shape), inputs, results, seed)
    return results


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, scan: Scan, shape: tuple[int, ...], *tensors: Tensor) -> Any:
        context.scan, context.shape = scan.keeping_carried, shape
        results = _launch(context.scan, shape, tensors)
        context.set_materialize_grads(False)
        context.save_for_backward(*results[len(scan.results) :], *tensors[scan.n_carried :])
        return results

    @staticmethod
    def backward(context: Any, *by_results: Tensor | None) -> Any:
        scan, saved, count = context.scan, context.saved_tensors, context.scan.n_carried
        pairs = zip(context.needs_input_grad[2:], scan.inputs, strict=True)
        wanted = [flag and bool(source.nodes) for flag, source in pairs]
        by_last = [
            saved[at].new_zeros(scan.inputs[at].shape) if part is None else part
            for at, part in enumerate(by_results[:count])
        ]
        adjoint = scan.adjoint(wanted, [part is not None for part in by_results])
        given = [part for part in by_results[count:] if part is not None]
        found = iter(_run(adjoint, context.shape, [*by_last, *saved, *given]))
        every = [next(found) if at < count or flag else None for at, flag in enumerate(wanted)]
        return None, None, *(g if flag else None for g, flag in zip(every, wanted, strict=True))
