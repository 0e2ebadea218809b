"""Record what torch code does with tiny tensors, number by number.

The code really runs. Beside the memory of each tensor that depends on an input stands an array of
nodes, so views and changes in place need no rules of their own.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from lit_mssm.native import operations
from lit_mssm.native.graph import Graph, Node, Pace, Untraceable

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


class Source(NamedTuple):
    """Where the machine finds a number. Strides are in bytes."""

    address: int
    series_stride: int
    time_stride: int
    is_double: int


class Trace:
    """Make the inputs with `load` and `port`, run the code in `recording`, and ask for `nodes`.

    >>> trace = Trace()
    >>> x = trace.port(0, torch.ones(2))
    >>> with trace.recording():
    ...     y = x.flip(0)[:1].exp()
    >>> (node,) = trace.nodes(y)
    >>> node.operation, node.arguments[0].detail
    ('exp', 1)
    """

    def __init__(self) -> None:
        self.graph = Graph()
        self.refusal: Exception | None = None
        self._shadows: dict[int, np.ndarray] = {}
        self.held: list[Tensor] = []  # so that no address is used twice, and the sources stay

    def load(self, tensor: Tensor, series_axis: int, time_axis: int | None = None) -> Tensor:
        """One series and step of `tensor`, which stands for all. Its axes are kept."""
        source = tensor.detach() if tensor.dtype == torch.float32 else tensor.detach().double()
        if time_axis is not None and source.stride(time_axis) > source.stride(series_axis) > 0:
            # The machine goes along time, and would touch a new page of memory at every step.
            source = source.movedim(time_axis, -1).contiguous().movedim(-1, time_axis)
        self.held.append(source)
        example, size, strides = tensor.detach(), source.element_size(), [0, 0]
        for place, axis in enumerate((series_axis, time_axis)):
            if axis is not None:
                example = example.narrow(axis, 0, 1)
                strides[place] = source.stride(axis) * size * (source.shape[axis] > 1)
        pace = Pace.STEP if strides[1] else Pace.SERIES
        addresses = source.data_ptr() + size * _offsets(example.shape, source.stride(), 0)
        sources = [
            Source(at, strides[0], strides[1], size == 8) for at in addresses.ravel().tolist()
        ]
        return self._standing_for([self.graph.leaf("load", at, pace) for at in sources], example)

    def port(self, first: int, example: Tensor) -> Tensor:
        """Numbers of each particle's own, which the machine's caller puts into ports."""
        ports = range(first, first + example.numel())
        return self._standing_for([self.graph.leaf("port", port) for port in ports], example)

    def nodes(self, tensor: Tensor) -> list[Node]:
        return self.read(tensor).ravel().tolist()

    @contextmanager
    def recording(self) -> Iterator[None]:
        with _NoLooking(self), _Recorder(self):
            yield
        if self.refusal is not None:  # the traced code has caught it, and gone another way
            raise self.refusal

    def varies(self, value: Any) -> bool:
        if isinstance(value, list | tuple):
            return any(map(self.varies, value))
        return isinstance(value, Tensor) and value.numel() > 0 and _key(value) in self._shadows

    def read(self, tensor: Tensor) -> np.ndarray:
        if not self.varies(tensor):
            constants = map(self.graph.node, tensor.detach().flatten().tolist())
            return _array(list(constants), tensor.shape)
        return _array(self._shadows[_key(tensor)][_places(tensor)], tensor.shape)

    def write(self, tensor: Tensor, nodes: Any) -> None:
        if not tensor.numel():
            return
        if not self.varies(tensor):
            count = tensor.untyped_storage().nbytes() // tensor.element_size()
            is_part = count > tensor.numel()
            whole = self.read(tensor.as_strided((count,), (1,), 0)) if is_part else None
            self._shadows[_key(tensor)] = np.empty(count, object) if whole is None else whole
            self.held.append(tensor)
        self._shadows[_key(tensor)][_places(tensor)] = np.broadcast_to(nodes, tensor.shape).ravel()

    def _standing_for(self, nodes: list[Node], example: Tensor) -> Tensor:
        tensor = example.clone(memory_format=torch.contiguous_format)
        self.write(tensor, _array(nodes, tensor.shape))
        return tensor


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
        is_read = function in _READ_OUT and self.trace.varies(args[0])
        # A constructor copies the numbers of a list of tensors, unseen by the dispatcher.
        lists = [
            part for part in (*args, *(kwargs or {}).values()) if isinstance(part, list | tuple)
        ]
        if is_read or (function in _CONSTRUCTORS and self.trace.varies(lists)):
            self.trace.refusal = Untraceable("values are taken out of torch")
            raise self.trace.refusal
        return function(*args, **(kwargs or {}))


class _Recorder(TorchDispatchMode):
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
            raise Untraceable(str(function))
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
        def draw(dist: str, *arguments: np.ndarray) -> np.ndarray:
            places = np.ndindex(*result.shape)
            graph, shape = self.trace.graph, result.shape
            return _array([graph.draw(dist, *(a[at] for a in arguments)) for at in places], shape)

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
            raise Untraceable(name)
        rule = operations.ARITHMETIC[name]
        if dtype == torch.bool:
            return lambda *a, **named: operations.cast(rule(*a, **named), torch.float64, dtype)
        return rule

    def _rearranged(self, function: Any, args: Any, kwargs: Any) -> np.ndarray:
        """The same operation on the nodes' numbers shows where each one goes."""
        nodes = [self.trace.graph.node(0)]

        def numbered(tensor: Tensor) -> Tensor:
            nodes.extend(self.trace.nodes(tensor))
            return torch.arange(len(nodes) - tensor.numel(), len(nodes)).view(tensor.shape)

        first = numbered(args[0]) if isinstance(args[0], Tensor) else list(map(numbered, args[0]))
        return np.array(nodes, object)[function(first, *args[1:], **kwargs).numpy()]
