"""Priors on parameters, in natural units. With them the estimates are the posterior's mode."""

import ast
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

from lit_mssm.distributions.cumulative import is_discrete
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.errors import InputError
from lit_mssm.models.parameters import Parameter
from lit_mssm.runtime.randomness import seeded

WEIGHT = "weight"
MARGIN = 1e-4  # of a prior's width: how far inside its support a wall stands


class Prior(NamedTuple):
    """Of the entries of one parameter, or of the clusters' weights, that `mask` marks."""

    label: str  # as the user named it
    text: str  # the distribution, as a config holds it
    name: str
    mask: Tensor
    dist: Distribution
    median: Tensor
    width: Tensor  # between its quartiles

    @unvalidated()
    def log_densities(self, value: Tensor) -> Tensor:
        """Return each entry's term. Beyond the support, a steep parabola leads back to it."""
        if self.dist.event_shape:
            return self.dist.log_prob(value)[..., None] / value.shape[-1] + 0 * value
        inside = self.inside(value)
        return self.dist.log_prob(inside) - ((value - inside) / (10 * MARGIN * self.width)).square()

    def inside(self, value: Tensor) -> Tensor:
        support = self.dist.support
        lower = getattr(support, "lower_bound", -torch.inf) + MARGIN * self.width
        upper = getattr(support, "upper_bound", torch.inf) - MARGIN * self.width
        return value.maximum(lower).minimum(upper)


def prior_text(given: Any) -> Any:
    """Return a torch distribution as the text that a config holds; anything else as it is.

    Example:
        >>> prior_text(distributions.LogNormal(0.0, 0.5))
        'LogNormal(loc=0.0, scale=0.5)'
    """
    if not isinstance(given, Distribution):
        return given
    arguments = (f"{name}={getattr(given, name).tolist()}" for name in given.arg_constraints)
    return f"{type(given).__name__}({', '.join(arguments)})"


def prior_of(label: str, name: str, mask: Tensor, declared: Parameter, given: Any) -> Prior:
    """Return the prior, or raise an `InputError` if it does not suit the parameter."""
    where, text = f"the prior of {label}", prior_text(given)
    dist = parsed(text, where)
    with seeded(0):
        draws = dist.sample(torch.Size([1000])).double()
    shape = dist.batch_shape + dist.event_shape
    is_joint = bool(dist.event_shape)
    if shape != declared.shape[len(declared.shape) - len(shape) :] or len(dist.event_shape) > 1:
        raise InputError(f"{where} has shape {tuple(shape)}, and it has {tuple(declared.shape)}")
    if is_discrete(dist):
        raise InputError(f"{where} must be continuous, and {type(dist).__name__} is not")
    allowed = declared.constraint
    if declared.is_a(constraints.simplex) and not is_joint:
        allowed = constraints.unit_interval
    if not declared.is_a(constraints.lower_cholesky):
        each = draws.view(-1, *[1] * (len(declared.shape) - len(shape)), *shape)
        if (share := float(allowed.check(each).double().mean())) < 0.1:
            raise InputError(
                f"{where}, {text}, lies outside its support, {allowed}: "
                f"{1 - share:.0%} of it does. Priors are in natural units."
            )
    lower, median, upper = draws.quantile(draws.new_tensor([0.25, 0.5, 0.75]), 0)
    return Prior(label, text, name, mask, dist, median, upper - lower)


def parsed(text: Any, where: str) -> Distribution:
    """Return the torch distribution that a call with plain numbers names. It runs no other code."""
    try:
        call: Any = ast.parse(str(text).strip(), mode="eval").body
        kind = getattr(distributions, call.func.id)
        if not issubclass(kind, Distribution):
            raise TypeError(f"{call.func.id} is no distribution")
        named = {one.arg: one.value for one in call.keywords}
        return kind(
            *_tensors(call.args),
            **dict(zip(named, _tensors(named.values()), strict=True)),
            validate_args=True,
        )
    except (AttributeError, RuntimeError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(
            f"{where} must be one of torch's distributions with valid numbers, such as "
            f"'LogNormal(0, 0.5)'; got {text!r} ({str(error).splitlines()[0][:120]})"
        ) from None


def _tensors(nodes: Any) -> Iterator[Tensor]:
    return (torch.tensor(ast.literal_eval(node), dtype=torch.float64) for node in nodes)
