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

from lit_mssm.distributions.supports import state_bijection
from lit_mssm.errors import InputError
from lit_mssm.models.contract import StateSpaceModel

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
            hint = " The data have no inputs; name their columns in --data.inputs."
        cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
        raise InputError(f"{where} failed with {cause}.{hint}") from error


def shape_of(law: Any) -> torch.Size:
    if not isinstance(law, Distribution):
        raise Mistake(f"it must return a torch distribution, not {type(law).__name__}")
    return law.batch_shape + law.event_shape


def _support_of(law: Distribution) -> constraints.Constraint:
    """Everything, if the law names no support or one that moves with its parameters."""
    try:
        support = law.support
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


def checked_state(law: Distribution, family: StateSpaceModel, wanted: torch.Size) -> Tensor:
    shape, support = shape_of(law), family.state_support
    if not fits(shape, wanted) or shape[-1:] != wanted[-1:] or len(law.event_shape) > 1:
        raise wrong_shape(shape, wanted, f"one entry for each of {family.state_names}")
    if _support_of(law).is_discrete:
        raise Mistake(f"states must be continuous, and {type(law).__name__} is discrete")
    bijection = state_bijection(support)
    free = torch.tensor([-3.0, 3.0], dtype=family.dtype).view(2, 1, 1, 1)
    reachable = bijection(free.expand(2, *bijection.inverse_shape(wanted)))
    draws = law.expand(wanted[: 3 - len(law.event_shape)]).sample()
    if draws.isnan().any() or law.log_prob(draws).isnan().any():
        raise Mistake("it gives NaN at the default parameters; is every scale positive?")
    _check_supports(law, draws, reachable, support, "state_support")
    return draws.to(family.dtype)


def check_emission(law: Distribution, family: StateSpaceModel, leading: torch.Size) -> None:
    shape_of(law)
    law = law.base_dist if isinstance(law, Independent) else law
    if law.event_shape:
        raise Mistake(
            f"channels must be independent given the state, so that any may be missing; use "
            f"Normal or the like, not {type(law).__name__}"
        )
    wanted, support = torch.Size([*leading, family.data.n_channels]), family.observation_support
    if law.batch_shape not in (wanted, leading if wanted[-1] == 1 else None):
        raise wrong_shape(law.batch_shape, wanted, "channel")
    draws = law.sample().to(family.dtype)
    if draws.isnan().any() or law.log_prob(draws).isnan().any():
        raise Mistake("it gives NaN at the default parameters; is every scale positive?")
    probes = draws.new_tensor([-1.5, -1.0, 0.5, 1.0])
    probes = probes[support.check(probes[:, None]).view(-1)].view(-1, *[1] * draws.ndim)
    _check_supports(law, draws, probes, support, "observation_support")


def _check_supports(
    law: Distribution, draws: Tensor, allowed: Tensor, declared: constraints.Constraint, name: str
) -> None:
    """`draws` must lie in the `declared` support, and what that has `allowed` in the law's."""
    if not (declared.check(draws).all() and _support_of(law).check(allowed).all()):
        raise Mistake(
            f"{type(law).__name__} has the support {_support_of(law)}, but {name} is {declared}; "
            f"set {name} to the matching one of torch.distributions.constraints"
        )
