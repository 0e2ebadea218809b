"""Record what torch code does with tiny tensors, number by number.

The code really runs. Beside the memory of each tensor that depends on an input stands an array of
nodes, so views and changes in place need no rules of their own.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from lit_mssm.kernels import operations
from lit_mssm.kernels.graph import Graph, Node, Pace, Untraceable

_SHAPE_ALONE = frozenset(
    [
        "empty_like",
        "zeros_like",
        "ones_like",
        "full_like",
        "new_empty",
        "new_zeros",
        "new_ones",
        "new_full",
        "_unsafe_view",
        "_linalg_check_errors",
    ]
)
_READ_OUT = (
    *(Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.__dlpack__, Tensor.data_ptr),
    *(Tensor.item, Tensor.__float__, Tensor.__int__, Tensor.__index__, Tensor.__bool__),
)
_CONSTRUCTORS = (torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor, Tensor.new)


_active: ContextVar["Trace | None"] = ContextVar("trace", default=None)
active_trace = _active.get


class Trace:
    """Make the inputs with `stand_in`, run the code in `recording`, and `read` the results.

    >>> trace = Trace()
    >>> x = trace.stand_in(torch.ones(2), Pace.STEP)
    >>> with trace.recording():
    ...     y = x.flip(0)[:1].exp()
    >>> (node,) = trace.read(y)
    >>> node.operation, node.arguments[0] is trace.read(x)[1]
    ('exp', True)
    """

    def __init__(self, max_nodes: int = 12_000) -> None:
        self.graph = Graph(max_nodes)
        self.refusal: Exception | None = None
        self._shadows: dict[int, np.ndarray] = {}
        self._held: list[Tensor] = []  # so that no address is used twice

    def stand_in(self, example: Tensor, pace: Pace) -> Tensor:
        """Return a copy of `example` whose every number is a new leaf of the graph."""
        leaves = [self.graph.leaf(is_double(example), pace) for _ in range(example.numel())]
        return self.standing_for(_array(leaves, example.shape), example)

    def standing_for(self, nodes: Any, example: Tensor) -> Tensor:
        """Return a tensor with the values of `example`, and with these nodes beside them."""
        with torch._C.DisableTorchFunction(), _disable_current_modes():
            tensor = example.detach().clone(memory_format=torch.contiguous_format)
            self.write(tensor, nodes)
        return tensor

    def nodes(self, tensor: Tensor) -> list[Node]:
        return self.read(tensor).ravel().tolist()

    @contextmanager
    def recording(self) -> Iterator[None]:
        token = _active.set(self)
        try:
            with _NoLooking(self), _Recorder(self):
                yield
        finally:
            _active.reset(token)
        if self.refusal is not None:  # the traced code has caught it, and gone another way
            raise self.refusal

    def varies(self, value: Any) -> bool:
        if isinstance(value, list | tuple):
            return any(map(self.varies, value))
        return isinstance(value, Tensor) and value.numel() > 0 and _key(value) in self._shadows

    def read(self, tensor: Tensor) -> np.ndarray:
        if not self.varies(tensor):
            numbers, precision = tensor.flatten().tolist(), is_double(tensor)
            return _array([self.graph.cast(x, precision) for x in numbers], tensor.shape)
        return _array(self._shadows[_key(tensor)][_places(tensor)], tensor.shape)

    def write(self, tensor: Tensor, nodes: Any) -> None:
        if not tensor.numel():
            return
        if not self.varies(tensor):
            count = tensor.untyped_storage().nbytes() // tensor.element_size()
            is_part = count > tensor.numel()
            whole = self.read(tensor.as_strided((count,), (1,), 0)) if is_part else None
            self._shadows[_key(tensor)] = np.empty(count, object) if whole is None else whole
            self._held.append(tensor)
        flat = np.broadcast_to(nodes, tensor.shape).ravel().tolist()
        if tensor.dtype != torch.bool:
            precision = is_double(tensor)
            flat = [self.graph.cast(node, precision) for node in flat]
        self._shadows[_key(tensor)][_places(tensor)] = flat


def is_double(tensor: Tensor) -> bool:
    """Return whether its numbers need double precision, as long integers do."""
    return tensor.element_size() > (4 if tensor.is_floating_point() else 2)


def _key(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _array(nodes: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.array(nodes, object).reshape(shape)


def _offsets(shape: tuple[int, ...], strides: tuple[int, ...], first: int) -> np.ndarray:
    offsets = np.array([first])
    for size, stride in zip(shape, strides, strict=True):
        if size != 1:
            offsets = np.add.outer(offsets, np.arange(size) * stride)
    return offsets.ravel()


def _places(tensor: Tensor) -> np.ndarray:
    return _offsets(tensor.shape, tensor.stride(), int(tensor.storage_offset()))


class _NoLooking(TorchFunctionMode):
    """Code that looks at values on the CPU must take the way that it takes on a GPU."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if getattr(function, "__self__", None) is Tensor.is_cpu:
            return False
        if function is Tensor.detach and self.trace.varies(args[0]):
            return self.trace.standing_for(operations.detach(self.trace.read(args[0])), args[0])
        is_read = function in _READ_OUT and self.trace.varies(args[0])
        # A constructor copies the numbers of a list of tensors, unseen by the dispatcher.
        lists = [
            part for part in (*args, *(kwargs or {}).values()) if isinstance(part, list | tuple)
        ]
        if is_read or (function in _CONSTRUCTORS and self.trace.varies(lists)):
            self.trace.refusal = Untraceable("values are taken out of torch")
            raise self.trace.refusal
        return function(*args, **(kwargs or {}))


class DispatchMode(TorchDispatchMode):
    """The base of modes that see each of torch's operations."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would import its compiler, which takes a second


class _Recorder(DispatchMode):
    def __init__(self, trace: Trace) -> None:
        super().__init__()
        self.trace = trace

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        try:
            return self._record(function, args, kwargs or {})
        except Exception as error:
            self.trace.refusal = error
            raise

    def _record(self, function: Any, args: Any, kwargs: Any) -> Any:
        name = function.overloadpacket.__name__
        if function is torch.ops.aten.view.dtype or "out" in kwargs:
            raise Untraceable(f"{function} has no compiled form")
        is_random = torch.Tag.nondeterministic_seeded in function.tags
        if not is_random and (
            name in _SHAPE_ALONE
            or torch.Tag.inplace_view in function.tags
            or not self.trace.varies([*args, *kwargs.values()])
        ):
            return function(*args, **kwargs)
        with self:  # under `inference_mode` torch has not yet split its compound operations
            if (result := function.decompose(*args, **kwargs)) is not NotImplemented:
                return result
        if function.is_view:
            return function(*args, **kwargs)

        if name in operations.REARRANGEMENTS and not self.trace.varies(args[1:]):
            result, nodes = function(*args, **kwargs), self._rearranged(function, args, kwargs)
        else:
            # Read before the operation changes anything in place.
            arrays = [self._as_nodes(part) for part in args]
            named = {key: self._as_nodes(part) for key, part in kwargs.items()}
            result = function(*args, **kwargs)
            nodes = self._rule(name, args, result)(*arrays, **named)
        is_several = isinstance(result, tuple)
        for part, own in zip(result, nodes, strict=True) if is_several else [(result, nodes)]:
            if own is not None:
                self.trace.write(part, own)
        return result

    def _as_nodes(self, part: Any) -> Any:
        return self.trace.read(part) if isinstance(part, Tensor) else part

    def _rule(self, name: str, args: Any, result: Any) -> operations.Rule:
        def draw(dist: str, *arguments: Any) -> np.ndarray:
            one = partial(self.trace.graph.draw, dist, is_double(result))
            nodes = [one(*(part[at] for part in arguments)) for at in np.ndindex(*result.shape)]
            return _array(nodes, result.shape)

        if name in operations.DRAWS:
            return lambda *parts, **named: operations.DRAWS[name](draw, *parts, **named)
        if name in ("_to_copy", "copy_"):
            place = int(name == "copy_")
            types = args[place].dtype, result.dtype
            return lambda *parts, **layout: operations.cast(parts[place], *types)
        name, dtype = name.removesuffix("_"), getattr(result, "dtype", torch.float64)
        if name in operations.COMPARISONS:
            return operations.COMPARISONS[name]
        if name in operations.ON_TRUTHS and dtype == args[0].dtype == torch.bool:
            return operations.ON_TRUTHS[name]
        if name not in operations.ARITHMETIC or dtype.is_complex:
            raise Untraceable(f"torch's {name} has no compiled form")
        rule = operations.ARITHMETIC[name]
        if dtype == torch.bool:
            return lambda *a, **named: operations.cast(rule(*a, **named), torch.float64, dtype)
        return rule

    def _rearranged(self, function: Any, args: Any, kwargs: Any) -> np.ndarray:
        """The same operation on the nodes' numbers shows where each one goes."""
        nodes = [self.trace.graph.cast(0, is_double=False)]

        def numbered(tensor: Tensor) -> Tensor:
            nodes.extend(self.trace.nodes(tensor))
            return torch.arange(len(nodes) - tensor.numel(), len(nodes)).view(tensor.shape)

        first = numbered(args[0]) if isinstance(args[0], Tensor) else list(map(numbered, args[0]))
        return np.array(nodes, object)[function(first, *args[1:], **kwargs).numpy()]
