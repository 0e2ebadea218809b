"""For the checker: whether a distribution has the right shape and support, and whose fault not."""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, constraints

from lit_mssm.distributions.gaussian import log_density
from lit_mssm.distributions.sampling import sample
from lit_mssm.distributions.supports import state_bijection
from lit_mssm.distributions.whole import Whole
from lit_mssm.errors import InputError
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.densities import at_defaults

AXES = (
    "Parameters and states have leading axes that broadcast: take a coordinate as state[..., 0], "
    "join coordinates with vector(a, b), and write a number as self.rate[..., None] where it "
    "meets a vector."
)


class Mistake(Exception):
    pass


@contextmanager
def blaming(family: StateSpaceModel, method: str) -> Iterator[None]:
    where = f"{type(family).__name__}.{method}"
    try:
        yield
    except Mistake as mistake:
        raise InputError(f"{where}: {mistake}") from None
    except Exception as error:
        code = getattr(getattr(family, method), "__code__", None)
        for frame in traceback.extract_tb(error.__traceback__):
            if code and (frame.filename, frame.name) == (code.co_filename, code.co_name):
                where += f" ({Path(frame.filename).name}, line {frame.lineno})"
        hint = f" {AXES}" if re.search("size|shape|dimension|index|scalar", str(error)) else ""
        if "with size 0" in str(error) and not family.data.n_inputs:
            flag = "events" if method == "jump" else "inputs"
            hint = f" The data have no {flag}; name their columns in --data.{flag}."
        cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
        raise InputError(f"{where} failed with {cause}.{hint}") from error


def shape_of(dist: Any) -> torch.Size:
    if not isinstance(dist, Distribution):
        raise Mistake(f"it must return a torch distribution, not {type(dist).__name__}")
    return dist.batch_shape + dist.event_shape


def _support_of(dist: Distribution) -> constraints.Constraint:
    """Everything, if the distribution names no support or one that moves with its parameters."""
    try:
        support = dist.support
    except NotImplementedError:
        return constraints.real
    if support is None or any(isinstance(bound, Tensor) for bound in vars(support).values()):
        return constraints.real
    return support


def fits(shape: torch.Size, wanted: torch.Size) -> bool:
    return len(shape) <= len(wanted) and all(
        size in (1, goal) for size, goal in zip(reversed(shape), reversed(wanted), strict=False)
    )


def wrong_shape(
    shape: torch.Size, wanted: torch.Size, last: str, second: str = "particle"
) -> Mistake:
    return Mistake(
        f"its distribution has shape {tuple(shape)} where {tuple(wanted)} is needed: "
        f"(series, {second}, {last}). {AXES}"
    )


def checked_state(dist: Distribution, family: StateSpaceModel, wanted: torch.Size) -> Tensor:
    shape, support = shape_of(dist), family.state_support
    if not fits(shape, wanted) or shape[-1:] != wanted[-1:] or len(dist.event_shape) > 1:
        raise wrong_shape(shape, wanted, f"one entry for each of {family.state_names}")
    if _support_of(dist).is_discrete and not support.is_discrete:
        raise Mistake(
            f"{type(dist).__name__} is discrete; for states that are whole numbers, set "
            "state_support to nonnegative_integer or integer_interval(a, b)"
        )
    if support.is_discrete:
        return _checked_whole_state(dist, family, wanted)
    bijection = state_bijection(support)
    free = torch.tensor([-3.0, 3.0], dtype=family.dtype).view(2, 1, 1, 1)
    reachable = bijection(free.expand(2, *bijection.inverse_shape(wanted)))
    draws = dist.expand(wanted[: 3 - len(dist.event_shape)]).sample()
    if draws.isnan().any() or dist.log_prob(draws).isnan().any():
        raise Mistake("it gives NaN at the default parameters; is every scale positive?")
    _check_supports(dist, draws, reachable, support, "state_support")
    return draws.to(family.dtype)


def _checked_whole_state(dist: Distribution, family: StateSpaceModel, wanted: torch.Size) -> Tensor:
    """Whether its draws stay within the support is seen along the data, by `check_paths`."""
    whole = Whole(dist, family.dtype)
    draws = sample(whole.expand(wanted[:2]), torch.device("cpu"))
    try:
        whole.log_prob(draws)
    except NotImplementedError:
        raise Mistake("it has no log_prob; for a model without one, subclass Simulator") from None
    return draws.where(family.state_support.check(draws), at_defaults(family)[1].detach())


def check_emission(dist: Distribution, family: StateSpaceModel, leading: torch.Size) -> None:
    shape_of(dist)
    dist = dist.base_dist if isinstance(dist, Independent) else dist
    if dist.event_shape:
        raise Mistake(
            f"channels must be independent given the state, so that any may be missing; use "
            f"Normal or the like, not {type(dist).__name__}"
        )
    wanted, support = torch.Size([*leading, family.data.n_channels]), family.observation_support
    if dist.batch_shape not in (wanted, leading if wanted[-1] == 1 else None):
        raise wrong_shape(dist.batch_shape, wanted, "channel")
    draws = dist.sample().to(family.dtype)
    if draws.isnan().any() or log_density(dist, draws).isnan().any():
        raise Mistake("it gives NaN at the default parameters; is every scale positive?")
    probes = draws.new_tensor([-1.5, -1.0, 0.5, 1.0])
    probes = probes[support.check(probes[:, None]).view(-1)].view(-1, *[1] * draws.ndim)
    _check_supports(dist, draws, probes, support, "observation_support")


def _check_supports(
    dist: Distribution, draws: Tensor, allowed: Tensor, declared: constraints.Constraint, name: str
) -> None:
    """Check that `draws` lie in the `declared` support, and `allowed` values in that of `dist`."""
    if not (declared.check(draws).all() and _support_of(dist).check(allowed).all()):
        raise Mistake(
            f"{type(dist).__name__} has the support {_support_of(dist)}, but {name} is {declared}; "
            f"set {name} to the matching one of torch.distributions.constraints"
        )
