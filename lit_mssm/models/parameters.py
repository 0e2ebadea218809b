"""Declared parameters, and the map from unconstrained numbers to their natural units."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints, transform_to
from torch.nn.functional import softplus

from lit_mssm.distributions.supports import on_device

SHARPNESS = 5.0  # of the bend that keeps a `nonnegative` parameter above zero


@dataclass(frozen=True)
class Parameter:
    """One parameter of a family. Its unconstrained form, u, has the same shape as its value.

        real             loc + scale u
        nonnegative      lower bound + scale softplus(u)
        simplex          softmax(u)
        lower_cholesky   diag(exp u[i, i]) (I + the part of u below its diagonal)
        any other        torch's `transform_to`, such as exp(u) for positive

    Example:
        >>> parameter(100.0, loc=100.0, scale=10.0).constrain(torch.tensor(-0.5), None)
        tensor(95.)
    """

    default: Tensor
    constraint: constraints.Constraint
    fixed: bool
    shared: bool
    loc: Tensor
    scale: Tensor
    varies: Tensor | None = None
    prior: Any = None

    @property
    def shape(self) -> torch.Size:
        return self.default.shape

    @property
    def start(self) -> Tensor:
        """The default. In a fixed one NaN marks a free entry, which starts at `loc`."""
        default = self.default
        return self.constrain(torch.zeros_like(default), default) if self.fixed else default

    @property
    def lower_bound(self) -> float:
        return getattr(self.constraint, "lower_bound", -math.inf)

    def is_a(self, constraint: constraints.Constraint) -> bool:
        """By type, because a copied or unpickled constraint is another object."""
        return type(self.constraint) is type(constraint)

    def constrain(self, raw: Tensor, held: Tensor | None) -> Tensor:
        """The value. `held` has the fixed entries, and NaN for the others."""

        def hold(value: Tensor) -> Tensor:
            return value if held is None else torch.where(held.isnan(), value, held)

        if self.is_a(constraints.lower_cholesky):
            # Each row is relative to its diagonal entry, which makes `raw` free of units.
            diagonal = hold(raw.exp()).diagonal(dim1=-2, dim2=-1)
            eye = torch.eye(self.shape[-1], dtype=raw.dtype, device=raw.device)
            return hold(diagonal[..., None] * (raw * torch.ones_like(eye).tril(-1) + eye))
        if self.is_a(constraints.simplex):
            if held is None:
                return raw.softmax(-1)
            spare = 1 - held.nansum(-1, keepdim=True)
            return hold(spare * raw.masked_fill(~held.isnan(), -1e30).softmax(-1))
        if self.is_a(constraints.real):
            return hold(self.loc.to(raw) + self.scale.to(raw) * raw)
        bounds = on_device(self.constraint, raw.device)
        if isinstance(bounds, constraints.greater_than_eq):
            return hold(bounds.lower_bound + self.scale.to(raw) * softplus(raw, SHARPNESS))
        return hold(transform_to(bounds)(raw))

    def unconstrain(self, value: Tensor, held: Tensor) -> Tensor:
        if self.is_a(constraints.lower_cholesky):
            diagonal = value.diagonal(dim1=-2, dim2=-1)
            return (value / diagonal[..., None]).tril(-1) + diagonal.log().diag_embed()
        if self.is_a(constraints.simplex):
            reference = (value * _last_open(held)).sum(-1, keepdim=True)
            return (value / reference).log()
        if self.is_a(constraints.real):
            return (value - self.loc.to(value)) / self.scale.to(value)
        bounds = on_device(self.constraint, value.device)
        if isinstance(bounds, constraints.greater_than_eq):
            above = (value - bounds.lower_bound) / self.scale.to(value)
            return above + (-SHARPNESS * above).expm1().neg().log() / SHARPNESS
        return transform_to(bounds).inv(value)

    def own_coordinate(self, value: Tensor) -> Tensor:
        """That in which series differ: a real value itself, or its logarithm or its logit."""
        if self.is_a(constraints.real):
            return value
        if self.is_a(constraints.simplex):
            return value.log()
        if self.is_a(constraints.lower_cholesky):
            return self.unconstrain(value, value)
        return transform_to(on_device(self.constraint, value.device)).inv(value)

    def moved(self, value: Tensor, offset: Tensor) -> Tensor:
        """`value` with `offset` added to its `own_coordinate`."""
        if self.is_a(constraints.real):
            return value + offset
        if self.is_a(constraints.simplex):
            return (value.clamp(min=1e-30).log() + offset).softmax(-1)
        if self.is_a(constraints.lower_cholesky):
            return self.constrain(self.own_coordinate(value) + offset, None)
        bounds = on_device(self.constraint, value.device)
        if isinstance(bounds, constraints.greater_than | constraints.greater_than_eq):
            return bounds.lower_bound + (value - bounds.lower_bound) * offset.exp()
        return transform_to(bounds)(self.own_coordinate(value) + offset)

    def free(self, held: Tensor) -> Tensor:
        """Which unconstrained entries are estimated."""
        if self.is_a(constraints.lower_cholesky):
            return held.isnan().tril()
        if self.is_a(constraints.simplex):
            return held.isnan() & ~_last_open(held)
        return held.isnan()


def _last_open(held: Tensor) -> Tensor:
    """Marks the last entry that is not held: on a simplex, the others determine it."""
    is_open = held.isnan()
    return is_open & (is_open.flip(-1).cumsum(-1).flip(-1) == 1)


def parameter(
    default: Any,
    constraint: constraints.Constraint = constraints.real,
    *,
    fixed: bool = False,
    shared: bool = False,
    loc: Any = 0.0,
    scale: Any = 1.0,
    varies: Any = None,
    prior: Any = None,
) -> Any:
    """Declare a parameter, as a class attribute or in `__init__`.

    Args:
        default: A number or nested lists. It gives the shape, and the value unless the family's
            `guess_parameters` or the config gives another.
        constraint: An elementwise torch constraint, `simplex` or `lower_cholesky`. A `positive`
            parameter moves by factors; a `nonnegative` one by steps of `scale`, like a real one.
        fixed: Hold it at the default.
        shared: Estimate one value for all clusters.
        loc: For a real parameter in the data's units, its typical value.
        scale: For a real parameter, a change that counts as large. Optimisers step in this unit.
        varies: Whether `model.varying: all` covers it: true, false, or one of them per entry.
            True holds for a fixed parameter too, whose value is then the typical one. By default
            `all` covers what is free and acts after the first step; of a matrix, the diagonal.
        prior: A torch distribution in natural units. The estimate is then the posterior mode.
    """
    default, loc, scale = (torch.as_tensor(x, dtype=torch.float64) for x in (default, loc, scale))
    varies = None if varies is None else torch.as_tensor(varies).bool().expand(default.shape)
    return Parameter(default, constraint, fixed, shared, loc, scale, varies, prior)
