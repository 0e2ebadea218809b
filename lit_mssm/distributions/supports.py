"""Maps between unconstrained coordinates and the set that a state or an observation lives in."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints
from torch.distributions.transforms import Transform
from torch.nn.functional import logsigmoid


class _LogSimplex(constraints.Constraint):
    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        return value.logsumexp(-1).abs() < 1e-4


log_simplex = _LogSimplex()
"""Logarithms of proportions that sum to one."""


class Levels(constraints.Constraint):
    """A few numbers, such as the points of a rating scale.

    Example:
        >>> Levels([0, 0.5, 2]).check(torch.tensor([0.5, 1.0]))
        tensor([ True, False])
    """

    is_discrete = True

    def __init__(self, levels: Sequence[float]) -> None:
        self.levels, self.lower_bound, self.upper_bound = list(levels), levels[0], levels[-1]

    def check(self, value: Tensor) -> Tensor:
        return torch.isin(value, value.new_tensor(self.levels))


class LogStickBreaking(Transform):
    """From R^(n-1) to the logarithms of n proportions; the Jacobian is that of the proportions.

    The logarithm of a nearly empty share has a long exponential tail that no Gaussian fits, so
    the logits are stretched: logit = u + sinh(u) / STRETCH.

    Each share takes sigmoid(logit) of what the earlier ones have left.

    Example:
        >>> LogStickBreaking()(torch.zeros(2)).exp()
        tensor([0.5000, 0.2500, 0.2500])
    """

    domain = constraints.real_vector
    codomain = log_simplex
    bijective = True
    STRETCH = 100.0

    def _call(self, x: Tensor) -> Tensor:
        logits = x + x.sinh() / self.STRETCH
        taken = logsigmoid(logits)
        left = torch.zeros_like(x[..., 0])
        shares = []
        for take, leave in zip(taken.unbind(-1), (taken - logits).unbind(-1), strict=True):
            shares.append(left + take)
            left = left + leave
        return torch.stack([*shares, left]).movedim(0, -1)

    def _inverse(self, y: Tensor) -> Tensor:
        logits = y[..., :-1] - y.flip(-1).logcumsumexp(-1).flip(-1)[..., 1:]
        # Newton's method converges from this side, where the function is convex.
        x = logits.sign() * torch.minimum(logits.abs(), (logits.abs() * self.STRETCH).asinh())
        for _ in range(5):
            x = x - (x + x.sinh() / self.STRETCH - logits) / (1 + x.cosh() / self.STRETCH)
        return x

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return y.sum(-1) + (x.cosh() / self.STRETCH).log1p().sum(-1)

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size((*shape[:-1], shape[-1] + 1))

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size((*shape[:-1], shape[-1] - 1))


def on_device(constraint: constraints.Constraint, device: torch.device) -> constraints.Constraint:
    """With its bounds on `device`. A family declares them on the CPU, and no module moves them."""
    if device.type == "cpu":
        return constraint
    moved = copy.copy(constraint)
    for name, part in vars(constraint).items():
        if isinstance(part, Tensor):
            setattr(moved, name, part.to(device))
        elif isinstance(part, constraints.Constraint):
            setattr(moved, name, on_device(part, device))
    return moved


def state_bijection(support: constraints.Constraint) -> Transform:
    """A map from unconstrained vectors onto `support`, with one Jacobian for each vector."""
    if isinstance(support, _LogSimplex):
        return LogStickBreaking()
    return biject_to(support if support.event_dim else constraints.independent(support, 1))


def unbounded(values: Tensor, support: constraints.Constraint) -> Tensor:
    """Observations spread over the real line. Values on the boundary stay finite."""
    support = on_device(support, values.device)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    lower, upper = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if lower is None:
        return values
    above = values - lower
    if support.is_discrete:
        return (above + 0.5).log()
    if upper is None:
        return above.clamp(min=1e-30).log()
    return (above / (upper - lower)).logit(1e-5)


def describe_support(support: constraints.Constraint) -> str:
    if isinstance(support, Levels):
        levels = ", ".join(f"{level:g}" for level in support.levels)
        return f"one of {levels} (--model.options.levels names others)"
    bounds = (getattr(support, side, None) for side in ("lower_bound", "upper_bound"))
    lower, upper = (bound.tolist() if isinstance(bound, Tensor) else bound for bound in bounds)
    kind = "whole numbers" if support.is_discrete else "values"
    if (lower, upper) == (0, 1) and not support.is_discrete:
        return "shares between 0 and 1 (divide percentages by 100)"
    if lower is None:
        return f"{kind} in {support}"
    if upper is not None:
        return f"{kind} between {lower} and {upper}"
    return (
        f"{kind} above {lower}"
        if isinstance(support, constraints.greater_than)
        else f"{kind} from {lower} up"
    )
