"""The exact log-likelihood of a set of series, as a function of `Mixture.vector()`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lit_mssm.data.batch import Batch
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.pulls import pull
from lit_mssm.runtime.parallel import map_chunks, on_first_rank


class Total:
    """The sum over series of log sum over their `candidates` of p(Y, z), plus penalty and pull."""

    def __init__(
        self, mixture: Mixture, backend: ExactBackend, data: Batch, candidates: Tensor
    ) -> None:
        self.mixture, self.backend, self.data, self.candidates = mixture, backend, data, candidates
        self.widths = backend.widths(mixture, data, candidates)
        self.penalty = backend.penalty(mixture, candidates.any(0))

    @property
    def cost(self) -> float:
        """The numbers that one evaluation filters."""
        return float((self.widths * self.data.lengths).sum())

    @torch.enable_grad()
    def __call__(self, point: Tensor) -> tuple[float, Tensor]:
        """Move the mixture to `point`, and return the value and the gradient."""
        mixture, device = self.mixture, self.mixture.logits.device
        mixture.set_vector(point.to(mixture.logits))

        def work(rows: Tensor) -> tuple[Tensor]:
            batch, own = self.data[rows].trimmed().to(device), self.candidates[rows].to(device)
            joint = self.backend.differentiable_joint(mixture, batch, own)
            return (self._with_gradient(joint.logsumexp(1).sum())[None],)

        total = map_chunks(work, self.backend.chunks(self.data, self.widths), 0, device)[0].sum(0)
        total = total + self._with_gradient(self.penalty()).cpu().double()
        value, gradient = pull(mixture, point)
        return float(total[0]) + value, total[1:] + gradient

    def overhead(self, operation_cost: float = 150.0) -> float:
        """Return the numbers that could be filtered in the time of one evaluation's torch calls."""
        return operation_cost * on_first_rank(self._n_operations)

    @torch.no_grad()
    def _n_operations(self) -> int:
        longest = self.data[self.data.lengths.argmax()[None]].to(self.mixture.logits.device)
        everyone = longest.mask.new_ones(1, self.mixture.n_clusters)
        for _ in range(2):  # the first call may fill a memory that later ones use
            with _Counter() as counter:
                self.backend.differentiable_joint(self.mixture, longest, everyone)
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
