"""The optimisers of the variational stages. Each group's rate is the schedule's times a factor."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import SGD, Adam, Optimizer

from lit_mssm.guides.guide import Guide
from lit_mssm.models.mixture import Mixture

MUON_FACTOR = 2.5


class Muon(Optimizer):
    """Momentum with its singular values pushed to one, for hidden layers of one shape.

    It trains the encoder several times faster than Adam. torch's own version loops over the layers
    in bfloat16, which most processors emulate slowly; this one takes them all in one product.

    >>> weight = nn.Parameter(torch.zeros(2, 2))
    >>> optimizer = Muon([weight])
    >>> optimizer.param_groups[0]["lr"], weight.grad = 0.1, torch.tensor([[9.0, 0], [0, 1]])
    >>> optimizer.step()
    >>> [round(step, 1) for step in weight.diag().tolist()]  # alike, though the gradients are not
    [-0.1, -0.1]
    """

    def __init__(self, weights: list[nn.Parameter]) -> None:
        super().__init__(weights, {"lr": 0.0, "factor": MUON_FACTOR})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        (group,) = self.param_groups
        weights = group["params"]
        if weights[0].grad is None:
            return
        gradient = torch.stack([weight.grad for weight in weights])
        momentum = self.state[weights[0]].setdefault("momentum", torch.zeros_like(gradient))
        direction = _orthogonalised(gradient.lerp(momentum.lerp_(gradient, 0.05), 0.95))
        for weight, update in zip(weights, direction, strict=True):
            weight.sub_(update, alpha=group["lr"])


def _orthogonalised(matrices: Tensor) -> Tensor:
    """Five Newton-Schulz steps, with the coefficients of Jordan et al."""
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-20)
    for _ in range(5):
        gram = matrices @ matrices.mT
        matrices = matrices.baddbmm(
            gram.baddbmm(gram, gram, beta=-4.775, alpha=2.0315), matrices, beta=3.4445
        )
    return matrices


def build_optimizers(mixture: Mixture, guide: Guide | None, kind: str) -> list[Optimizer]:
    """SGD first if it is asked for, then the adaptive ones."""
    everything = [
        p for p in (*mixture.parameters(), *(guide.parameters() if guide else ())) if p.numel()
    ]
    hidden = guide.hidden_weights() if guide and kind == "muon" else []
    rest = [p for p in everything if not any(p is weight for weight in hidden)]
    betas = (0.9, 0.999 if kind == "sgd" else 0.99)
    optimizers: list[Optimizer] = [Adam(rest, betas=betas, fused=True)]
    if hidden:
        optimizers.append(Muon(hidden))
    return [SGD(everything), *optimizers] if kind == "sgd" else optimizers
