"""Explain mistakes in a family, by calling it once at its default parameters."""

import torch
from torch import Tensor
from torch.distributions import Independent

from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.models.checker_distributions import (
    Mistake,
    blaming,
    check_emission,
    checked_state,
    fits,
    shape_of,
    wrong_shape,
)
from lit_mssm.models.checker_equations import checked_process
from lit_mssm.models.continuous_linear import ContinuousLinear
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.linear_gaussian import SYSTEM_AXES, LinearGaussian, System
from lit_mssm.models.process import Process
from lit_mssm.models.stateless import Stateless
from lit_mssm.runtime.randomness import seeded


@torch.no_grad()
@unvalidated()
def check_family(family: StateSpaceModel) -> None:
    """Raise an `InputError` that names the method and what is wrong with it."""
    with blaming(family, "__init__"):
        defaults = _checked_defaults(family)
    # Sizes that no coordinate axis has, so that a mixed-up axis cannot broadcast by luck.
    taken = {family.state_dim, family.data.n_channels, family.data.n_inputs}
    n_series, n_particles, *_ = (size for size in (5, 7, 11, 13, 17) if size not in taken)
    model = family.bind({name: v.expand(n_series, 1, *v.shape) for name, v in defaults.items()})
    time = torch.zeros(n_series, 1, dtype=family.dtype)
    if family.uneven_times:  # the logarithm of a dose, say, has no value at zero
        time = time + sum(family.data.time_range) / 2
    inputs = time.new_tensor(family.data.input_center).expand(n_series, 1, -1)
    step = Step(inputs, time, torch.full_like(time, family.data.typical_gap))
    shape = torch.Size([n_series, n_particles, family.state_dim])
    if isinstance(model, LinearGaussian):
        method = "rates" if isinstance(model, ContinuousLinear) else "system"
        with blaming(family, method):
            _check_system(getattr(model, method)(), model, step, n_series)
        return
    with seeded(0):
        if isinstance(model, Stateless):
            with blaming(family, "response"):
                _check_response(model, step, shape[:2])
            return
        if isinstance(model, Process):
            state = checked_process(model, step, shape)
        else:
            state = _checked_dynamics(model, step, shape)
        with blaming(family, "emission"):
            check_emission(model.emission(state, step), family, shape[:2])


def _checked_dynamics(model: StateSpaceModel, step: Step, shape: torch.Size) -> Tensor:
    """Returns some states."""
    with blaming(model, "initial"):
        state = checked_state(model.initial(step), model, shape)
    with blaming(model, "transition"):
        dist = model.transition(state, step)
        if shape_of(dist)[:1] == shape[1:2]:  # the series axis was indexed away
            raise wrong_shape(shape_of(dist), shape, "state")
        checked_state(dist, model, shape)
    return state


def _checked_defaults(family: StateSpaceModel) -> dict[str, Tensor]:
    if not hasattr(family, "data"):
        raise Mistake("it must call super().__init__(data)")
    names = getattr(family, "state_names", None)
    if names is not None and len(names) == 0:
        raise Mistake("for a family without a state, subclass Stateless and define response(step)")
    if not (isinstance(names, tuple | list) and names and all(isinstance(n, str) for n in names)):
        raise Mistake(f'state_names must be a tuple of names, such as ("level",); got {names!r}')
    defaults = {}
    for name, declared in family.declared_parameters().items():
        default = declared.start
        if not (default.isfinite().all() and declared.constraint.check(default).all()):
            raise Mistake(
                f"the default of {name}, {default.tolist()}, is outside {declared.constraint}"
            )
        defaults[name] = default.to(family.dtype)
    if not defaults.keys() - {"substeps"}:
        raise Mistake("there are no parameters; declare them as rate = parameter(0.5)")
    return defaults


def _check_response(model: Stateless, step: Step, leading: torch.Size) -> None:
    """The likelihood gives it all of a series' times at once."""
    time, dt = (part.expand(leading) for part in (step.time, step.dt))
    steps = Step(step.inputs.expand(*leading, -1), time, dt)
    shape, wanted = shape_of(model.response(steps)), torch.Size([*leading, model.data.n_channels])
    if not fits(shape, wanted if len(shape) > 2 or wanted[-1] > 1 else leading):
        raise wrong_shape(shape, wanted, "channel", "time")
    dist = model.response(steps)
    if not dist.event_shape or isinstance(dist, Independent):
        dist = model.emission(time[..., None], steps)
    check_emission(dist, model, leading)


def _check_system(system: System, model: LinearGaussian, step: Step, n_series: int) -> None:
    if not isinstance(system, System):
        raise Mistake(f"it must return a System, not {type(system).__name__}")
    if model.dtype != torch.float64:
        raise Mistake("the Kalman filter needs dtype = torch.float64")
    sizes = {
        "state": model.state_dim - (system.scale_spread is not None),
        "channel": model.data.n_channels,
        "regressor": model.exogenous(step).shape[-1],
    }
    for (name, part), axes in zip(system._asdict().items(), SYSTEM_AXES, strict=True):
        if part is None and name in System._field_defaults:
            continue
        if not isinstance(part, Tensor):
            raise Mistake(f"{name} must be a tensor, not {type(part).__name__}")
        own = tuple(sizes.get(axis) or part.shape[-1] * (axis == "shock") for axis in axes)
        if part.shape not in (own, (n_series, 1, *own)):
            raise Mistake(
                f"{name} has shape {tuple(part.shape)}, and must be {own}, which is "
                f"({', '.join(axes)}), after the parameters' leading axes ({n_series}, 1)"
            )
