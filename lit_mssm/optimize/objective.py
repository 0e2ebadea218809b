"""What refinement climbs: the mixture's log-likelihood, plus the backend's penalty."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lit_mssm.data.batch import Batch
from lit_mssm.inference.protocol import Backend, ExactBackend
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.parallel import map_chunks


class Objective:
    """sum over series of log sum over clusters of p(Y, z), plus the penalty.

    Args:
        mixture: Its `vector()` is the argument, and the step rules move it.
        backend: Gives the likelihood.
        data: All the series; a step may look at a part.
        occupied: (cluster,): those that the penalty applies to.
    """

    def __init__(self, mixture: Mixture, backend: Backend, data: Batch, occupied: Tensor) -> None:
        self.mixture, self.backend, self.data = mixture, backend, data
        self._penalty = backend.penalty(mixture, occupied)

    @torch.enable_grad()
    def penalty(self) -> Tensor:
        """The value, followed by the gradient."""
        return self._with_gradient(self._penalty()).cpu().double()

    def exact(self, sample: Batch, candidates: Tensor, point: Tensor) -> tuple[float, Tensor]:
        """Move to `point`, and give the value and the gradient on the `candidates` of `sample`."""
        mixture, backend, device = self.mixture, self.backend, self.mixture.logits.device
        assert isinstance(backend, ExactBackend)
        mixture.set_vector(point.to(mixture.logits))

        @torch.enable_grad()
        def work(rows: Tensor) -> tuple[Tensor]:
            batch, own = sample[rows].trimmed().to(device), candidates[rows].to(device)
            joint = backend.differentiable_joint(mixture, batch, own)
            return (self._with_gradient(joint.logsumexp(1).sum())[None],)

        chunks = backend.chunks(mixture, sample, candidates)
        total = map_chunks(work, chunks, 0, device)[0].sum(0) + self.penalty()
        return float(total[0]), total[1:]

    @torch.no_grad()
    def n_operations(self) -> int:
        """The torch calls in one likelihood: its cost on few series, without asking a clock."""
        mixture, backend, device = self.mixture, self.backend, self.mixture.logits.device
        assert isinstance(backend, ExactBackend)
        longest = self.data[self.data.lengths.argmax()[None]].to(device)
        everyone = longest.mask.new_ones(1, mixture.n_clusters)
        for _ in range(2):  # the first call may fill a memory that later ones use
            with _Counter() as counter:
                backend.differentiable_joint(mixture, longest, everyone)
        return counter.count

    def _with_gradient(self, value: Tensor) -> Tensor:
        parameters = list(self.mixture.parameters())
        gradients = torch.autograd.grad(value, parameters, materialize_grads=True)
        return torch.cat([value.detach()[None], *(part.flatten() for part in gradients)])


class _Counter(TorchFunctionMode):
    count = 0

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.count += 1
        return function(*args, **(kwargs or {}))
