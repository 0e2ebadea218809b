"""What refinement climbs: the mixture's log-likelihood, plus the backend's penalty."""

import torch
from torch import Tensor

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

    def _with_gradient(self, value: Tensor) -> Tensor:
        parameters = list(self.mixture.parameters())
        gradients = torch.autograd.grad(value, parameters, materialize_grads=True)
        return torch.cat([value.detach()[None], *gradients])
