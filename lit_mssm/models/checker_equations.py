"""For the checker: the parts of a differential equation."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from lit_mssm.models.checker_distributions import AXES, Mistake, blaming, checked_state, fits
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.diffusion import Diffusion
from lit_mssm.models.sub_steps import SubSteps


def checked_equation(model: Diffusion, step: Step, shape: torch.Size) -> Tensor:
    """Returns some states."""
    with blaming(model, "diffusion"):
        noise_shape = model.noise_shape
    with blaming(model, "start"):
        state = _checked_start(model, step, shape)
    with blaming(model, "drift"):
        _check_tensor(model.drift(state, step), shape, model)
    if noise_shape is None:
        return state
    with blaming(model, "diffusion"):
        noise = model.diffusion(state, step)
        if isinstance(noise, Tensor) and len(noise_shape) == 1 == noise.shape[-1:].numel():
            noise = noise.expand(*noise.shape[:-1], shape[-1])  # one size for all coordinates
        _check_tensor(noise, shape + noise_shape[1:], model)
        steps = SubSteps(model)
        brief = step._replace(dt=step.dt / 100)
        free = steps.bijection(state).inv(state)
        dist = steps.transition(free, brief)
        rounding = 1e-12 * (dist.loc - free).abs() + 1e-90
        silent = (dist.scale_tril.norm(dim=-1) < rounding).all(0).all(0)
        for name, is_silent in zip(model.state_names, silent, strict=True):
            if is_silent:
                raise Mistake(
                    f"no noise reaches {name}, by itself or through the drift, so the filter has "
                    "no density for it; give it a small noise, or give none to any state"
                )
    return state


def _checked_start(model: Diffusion, step: Step, shape: torch.Size) -> Tensor:
    start = model.start(step)
    if model.noise_shape is None:
        if isinstance(start, Distribution):
            raise Mistake(
                "without diffusion it must return the state itself, as a tensor; for series that "
                "start differently, make it a parameter and name that in model.varying"
            )
        _check_tensor(start, shape, model)
        return start.to(model.dtype).expand(shape)
    if model.state_support.event_dim or not isinstance(start, Distribution):
        raise Mistake(
            "with diffusion it must return a distribution, such as Normal(value, 0.01), of states "
            "that are real, positive or in an interval"
        )
    if model.start_time is not None:
        raise Mistake(
            "start_time is for equations without noise; begin each series with a row at that "
            "time, whose value is missing"
        )
    return checked_state(start, model, shape)


def _check_tensor(value: Any, wanted: torch.Size, model: StateSpaceModel) -> None:
    """`wanted` is (series, particle, state, ...), of which the first two may broadcast."""
    if not isinstance(value, Tensor):
        raise Mistake(f"it must return a tensor, not {type(value).__name__}")
    own = wanted[2:]
    if value.shape != own and not (value.shape[2:] == own and fits(value.shape, wanted)):
        raise Mistake(
            f"it has shape {tuple(value.shape)} where {tuple(wanted)} is needed: (series, "
            f"particle, one entry for each of {model.state_names}). {AXES}"
        )
    if not value.isfinite().all():
        raise Mistake("it is NaN or infinite at the default parameters")
