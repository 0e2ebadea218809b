"""On a GPU, replay the objective and its gradient as one CUDA graph.

Called from Python, their thousand small kernels leave the GPU idle for nine tenths of the time. The
graph works on copies of the networks, so DDP, callbacks and optimisers see an ordinary step.
"""

import copy
import logging
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

# From the networks and the inputs, to the loss and further results that need no gradient.
Objective = Callable[[nn.ModuleList, Sequence[Tensor | None]], Sequence[Tensor]]


class Graphs:
    """An objective that is captured for each shape of input that keeps coming.

    What cannot be captured is run from Python, and `refusal` says why.
    """

    PATIENCE = 3  # calls with one shape, before that shape is captured
    MAX_GRAPHS = 8  # each keeps the memory of a step

    def __init__(self, networks: nn.ModuleList, shared: Sequence[Any]) -> None:
        """The networks' copies refer to the `shared` objects themselves."""
        self.networks, self.shared, self.refusal = networks, shared, ""
        self.n_replays, self._calls, self._graphs = 0, Counter[Hashable](), dict[Hashable, _Graph]()

    def __call__(
        self, objective: Objective, inputs: Sequence[Tensor | None], variant: Hashable
    ) -> Sequence[Tensor]:
        """Return `objective(networks, inputs)`. All else that it depends on is in `variant`."""
        key = variant, *(None if part is None else part.shape for part in inputs)
        self._calls[key] += 1
        is_due = self._calls[key] == self.PATIENCE and len(self._graphs) < self.MAX_GRAPHS
        if is_due and not self.refusal:
            twins = copy.deepcopy(self.networks, {id(part): part for part in self.shared})
            try:
                self._graphs[key] = _Graph(objective, twins, inputs)
            except RuntimeError as error:  # if the fault is the family's, Python will raise it too
                self.refusal = str(error).partition("\n")[0]
                logging.getLogger(__name__).debug("The step is not captured.", exc_info=True)
        if key not in self._graphs:
            return objective(self.networks, inputs)
        self.n_replays += 1
        return self._graphs[key].replay(self.networks, inputs)


class _Graph:
    def __init__(
        self, objective: Objective, twins: nn.ModuleList, inputs: Sequence[Tensor | None]
    ) -> None:
        self.twins, self.constants = twins, KeptConstants()
        self.inputs = [None if part is None else part.clone() for part in inputs]
        for part in twins.modules():
            if isinstance(part, nn.RNNBase):  # a copy's weights are not laid out for cuDNN
                part.flatten_parameters()

        def step() -> tuple[list[Tensor], Sequence[Tensor | None]]:
            with self.constants:
                results = objective(twins, self.inputs)
            gradients = torch.autograd.grad(results[0], _trained(twins), allow_unused=True)
            return [part.detach() for part in results], gradients

        device = _trained(twins)[0].device
        expected = step()[0][0].clone()
        # A capture that fails leaves CUDA in disorder, so its usual cause is looked for first.
        with refusing_to_wait(device):
            step()
        self.run, (self.results, self.gradients) = captured(step, device)
        self.run()
        if not torch.allclose(self.results[0], expected, rtol=1e-3, atol=1e-3, equal_nan=True):
            raise RuntimeError("the graph's loss differs from Python's")

    def replay(self, networks: nn.ModuleList, inputs: Sequence[Tensor | None]) -> Sequence[Tensor]:
        _copy([*self.twins.parameters()], [*networks.parameters()])
        _copy([*self.twins.buffers(), *self.inputs], [*networks.buffers(), *inputs])
        self.run()
        _copy(_statistics(networks), _statistics(self.twins))
        pairs = zip(self.gradients, _trained(networks), strict=True)
        gradients, parameters = zip(*(pair for pair in pairs if pair[0] is not None), strict=True)
        loss = _WithGradients.apply(self.results[0], gradients, *parameters)
        return [loss, *(part.clone() for part in self.results[1:])]


def _trained(networks: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in networks.parameters() if parameter.requires_grad]


def _statistics(networks: nn.Module) -> list[Tensor]:
    """Return the buffers that a step changes."""
    norms = (part for part in networks.modules() if isinstance(part, nn.BatchNorm1d))
    return [buffer for norm in norms for buffer in norm.buffers()]


@torch.no_grad()
def _copy(targets: Sequence[Tensor | None], sources: Sequence[Tensor | None]) -> None:
    if pairs := [pair for pair in zip(targets, sources, strict=True) if pair[0] is not None]:
        targets, sources = zip(*pairs, strict=True)
        torch._foreach_copy_(targets, sources)  # type: ignore[arg-type]


class _WithGradients(torch.autograd.Function):
    """A loss whose gradients by the parameters are known already."""

    @staticmethod
    def forward(context: Any, loss: Tensor, gradients: Sequence[Tensor], *_: Tensor) -> Tensor:
        context.gradients = gradients
        return loss.clone()

    @staticmethod
    def backward(context: Any, by_loss: Tensor) -> Any:  # type: ignore[override]
        return None, None, *torch._foreach_mul(context.gradients, by_loss)


def can_capture(device: torch.device) -> bool:
    return device.type == "cuda"


@contextmanager
def refusing_to_wait(device: torch.device) -> Iterator[None]:
    """Raise `RuntimeError` where the host would wait for the GPU, which no graph can do."""
    before = torch.cuda.get_sync_debug_mode()
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode(before)


def captured(step: Callable[[], Any], device: torch.device) -> tuple[Callable[[], None], Any]:
    """Return a function that repeats the step's kernels, and the results that they overwrite."""
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream(device)
    stream.wait_stream(torch.cuda.current_stream(device))
    with torch.cuda.stream(stream):
        step()  # cuBLAS and cuDNN set themselves up for each stream
    # NCCL's watchdog thread goes on calling CUDA meanwhile.
    with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
        results = step()
    return graph.replay, results


class KeptConstants(TorchFunctionMode):
    """Copy each constant from the host once, as in `Normal(mean, 0.5)`. A graph cannot do that."""

    def __init__(self) -> None:
        super().__init__()
        self.kept: dict[str, Tensor] = {}

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function is Tensor.__getitem__ and not args[0].is_cpu:
            where = args[1] if isinstance(args[1], tuple) else (args[1],)
            return function(args[0], tuple(self._index(part, args[0]) for part in where))
        position = _CONSTANT_AT.get(function)
        if position is None or position >= len(args) or not _is_on_host(args[position]):
            return function(*args, **kwargs)
        others = (*args[:position], *args[position + 1 :], *kwargs.items())
        key = repr((function, _content(args[position]), *map(_kind, others)))
        if key not in self.kept:
            if (made := function(*args, **kwargs)).is_cpu:
                return made
            self.kept[key] = made
        return self.kept[key].clone()  # the caller may change it

    def _index(self, index: Any, like: Tensor) -> Any:
        if not isinstance(index, list | Tensor) or not _is_on_host(index):
            return index
        if not (index := torch.as_tensor(index)).numel():
            index = index.long()
        return self.__torch_function__(Tensor.to, (), (index, like.device))


_CONSTANT_AT = {torch.tensor: 0, torch.as_tensor: 0, Tensor.to: 0, Tensor.new_tensor: 1}


def _is_on_host(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_on_host, value))
    return not isinstance(value, Tensor) or (value.is_cpu and not value.requires_grad)


def _content(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_content, value))
    return (value.tolist(), value.shape, value.dtype) if hasattr(value, "tolist") else value


def _kind(value: Any) -> Any:
    return (value.device, value.dtype) if isinstance(value, Tensor) else value
