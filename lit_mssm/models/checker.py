"""Explain mistakes in a family, by calling it once at its default parameters."""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, constraints

from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.distributions.supports import state_bijection
from lit_mssm.errors import InputError
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.linear_gaussian import SYSTEM_AXES, LinearGaussian, System
from lit_mssm.runtime.randomness import seeded

AXES = (
    "Parameters and states have leading axes that broadcast: take a coordinate as state[..., 0], "
    "join coordinates with vector(a, b), and write a number as self.rate[..., None] where it "
    "meets a vector."
)


class _Mistake(Exception):
    pass


@torch.no_grad()
@unvalidated()
def check_family(family: StateSpaceModel) -> None:
    """Raise an `InputError` that names the method and what is wrong with it."""
    with _blaming(family, "__init__"):
        defaults = _checked_defaults(family)
    # Sizes that no coordinate axis has, so that a mixed-up axis cannot broadcast by luck.
    taken = {family.state_dim, family.data.n_channels, family.data.n_inputs}
    n_series, n_particles, *_ = (size for size in (5, 7, 11, 13, 17) if size not in taken)
    model = family.bind({name: v.expand(n_series, 1, *v.shape) for name, v in defaults.items()})
    time = torch.zeros(n_series, 1, dtype=family.dtype)
    step = Step(time.new_tensor(family.data.input_center).expand(n_series, 1, -1), time)
    shape = torch.Size([n_series, n_particles, family.state_dim])
    if isinstance(model, LinearGaussian):
        with _blaming(family, "system"):
            _check_system(model, step, n_series)
        return
    with seeded(0):
        with _blaming(family, "initial"):
            state = _checked_state(model.initial(step), family, shape)
        with _blaming(family, "transition"):
            law = model.transition(state, step)
            if _shape_of(law)[:1] == shape[1:2]:  # the series axis was indexed away
                raise _wrong_shape(_shape_of(law), shape, "state")
            _checked_state(law, family, shape)
        with _blaming(family, "emission"):
            _check_emission(model.emission(state, step), family, shape[:2])


@contextmanager
def _blaming(family: StateSpaceModel, method: str) -> Iterator[None]:
    where = f"{type(family).__name__}.{method}"
    try:
        yield
    except _Mistake as mistake:
        raise InputError(f"{where}: {mistake}") from None
    except Exception as error:
        code = getattr(getattr(family, method), "__code__", None)
        for frame in traceback.extract_tb(error.__traceback__):
            if code and (frame.filename, frame.name) == (code.co_filename, code.co_name):
                where += f" ({Path(frame.filename).name}, line {frame.lineno})"
        hint = f" {AXES}" if re.search("size|shape|dimension|index|scalar", str(error)) else ""
        cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
        raise InputError(f"{where} failed with {cause}.{hint}") from error


def _checked_defaults(family: StateSpaceModel) -> dict[str, Tensor]:
    if not hasattr(family, "data"):
        raise _Mistake("it must call super().__init__(data)")
    names = getattr(family, "state_names", None)
    if not (isinstance(names, tuple | list) and names and all(isinstance(n, str) for n in names)):
        raise _Mistake(f'state_names must be a tuple of names, such as ("level",); got {names!r}')
    defaults = {}
    for name, declared in family.declared_parameters().items():
        default = declared.default
        if declared.fixed:  # NaN marks its free entries
            default = declared.constrain(torch.zeros_like(default), default)
        if not (default.isfinite().all() and declared.constraint.check(default).all()):
            raise _Mistake(
                f"the default of {name}, {default.tolist()}, is outside {declared.constraint}"
            )
        defaults[name] = default.to(family.dtype)
    if not defaults:
        raise _Mistake("there are no parameters; declare them as rate = parameter(0.5)")
    return defaults


def _shape_of(law: Any) -> torch.Size:
    if not isinstance(law, Distribution):
        raise _Mistake(f"it must return a torch distribution, not {type(law).__name__}")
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


def _fits(shape: torch.Size, wanted: torch.Size) -> bool:
    return len(shape) <= len(wanted) and all(
        size in (1, goal) for size, goal in zip(reversed(shape), reversed(wanted), strict=False)
    )


def _wrong_shape(shape: torch.Size, wanted: torch.Size, last: str) -> _Mistake:
    return _Mistake(
        f"its distribution has shape {tuple(shape)} where {tuple(wanted)} is needed: "
        f"(series, particle, {last}). {AXES}"
    )


def _checked_state(law: Distribution, family: StateSpaceModel, wanted: torch.Size) -> Tensor:
    shape, support = _shape_of(law), family.state_support
    if not _fits(shape, wanted) or shape[-1:] != wanted[-1:] or len(law.event_shape) > 1:
        raise _wrong_shape(shape, wanted, f"one entry for each of {family.state_names}")
    if _support_of(law).is_discrete:
        raise _Mistake(f"states must be continuous, and {type(law).__name__} is discrete")
    bijection = state_bijection(support)
    free = torch.tensor([-3.0, 3.0], dtype=family.dtype).view(2, 1, 1, 1)
    reachable = bijection(free.expand(2, *bijection.inverse_shape(wanted)))
    draws = law.expand(wanted[: 3 - len(law.event_shape)]).sample()
    if draws.isnan().any() or law.log_prob(draws).isnan().any():
        raise _Mistake("it gives NaN at the default parameters; is every scale positive?")
    _check_supports(law, draws, reachable, support, "state_support")
    return draws.to(family.dtype)


def _check_emission(law: Distribution, family: StateSpaceModel, leading: torch.Size) -> None:
    _shape_of(law)
    law = law.base_dist if isinstance(law, Independent) else law
    if law.event_shape:
        raise _Mistake(
            f"channels must be independent given the state, so that any may be missing; use "
            f"Normal or the like, not {type(law).__name__}"
        )
    wanted, support = torch.Size([*leading, family.data.n_channels]), family.observation_support
    if law.batch_shape not in (wanted, leading if wanted[-1] == 1 else None):
        raise _wrong_shape(law.batch_shape, wanted, "channel")
    draws = law.sample().to(family.dtype)
    if draws.isnan().any() or law.log_prob(draws).isnan().any():
        raise _Mistake("it gives NaN at the default parameters; is every scale positive?")
    probes = draws.new_tensor([-1.5, -1.0, 0.5, 1.0])
    probes = probes[support.check(probes[:, None]).view(-1)].view(-1, *[1] * draws.ndim)
    _check_supports(law, draws, probes, support, "observation_support")


def _check_supports(
    law: Distribution, draws: Tensor, allowed: Tensor, declared: constraints.Constraint, name: str
) -> None:
    """`draws` must lie in the `declared` support, and what that has `allowed` in the law's."""
    if not (declared.check(draws).all() and _support_of(law).check(allowed).all()):
        raise _Mistake(
            f"{type(law).__name__} has the support {_support_of(law)}, but {name} is {declared}; "
            f"set {name} to the matching one of torch.distributions.constraints"
        )


def _check_system(model: LinearGaussian, step: Step, n_series: int) -> None:
    system = model.system()
    if not isinstance(system, System):
        raise _Mistake(f"it must return a System, not {type(system).__name__}")
    if model.dtype != torch.float64:
        raise _Mistake("the Kalman filter needs dtype = torch.float64")
    sizes = {
        "state": model.state_dim - (system.scale_spread is not None),
        "channel": model.data.n_channels,
        "regressor": model.exogenous(step).shape[-1],
    }
    for (name, part), axes in zip(system._asdict().items(), SYSTEM_AXES, strict=True):
        if part is None and name in System._field_defaults:
            continue
        if not isinstance(part, Tensor):
            raise _Mistake(f"{name} must be a tensor, not {type(part).__name__}")
        own = tuple(sizes.get(axis) or part.shape[-1] * (axis == "shock") for axis in axes)
        if part.shape not in (own, (n_series, 1, *own)):
            raise _Mistake(
                f"{name} has shape {tuple(part.shape)}, and must be {own}, which is "
                f"({', '.join(axes)}), after the parameters' leading axes ({n_series}, 1)"
            )
