"""For the checker: the parts of a differential equation or of a simulator."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from lit_mssm.distributions.sampling import SafeSamplers
from lit_mssm.kernels.tracing import DispatchMode
from lit_mssm.models.checker_distributions import AXES, Mistake, blaming, checked_state, fits
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.diffusion import Diffusion
from lit_mssm.models.process import Process
from lit_mssm.models.simulator import Simulator
from lit_mssm.models.sub_steps import SubSteps


def checked_process(model: Process, step: Step, shape: torch.Size) -> Tensor:
    """Return some states."""
    with blaming(model, "accumulators"):
        names = model.accumulators
        if isinstance(names, str) or not set(names) <= set(model.state_names):
            raise Mistake(f"it must be a tuple of names among {model.state_names}; got {names!r}")
    check: Any = _checked_simulator if isinstance(model, Simulator) else _checked_equation
    state = check(model, step, shape)
    with blaming(model, "jump"):
        _check_tensor(model.jump(state, step), shape, model)
    return state


def _checked_simulator(model: Simulator, step: Step, shape: torch.Size) -> Tensor:
    with blaming(model, "substeps"):
        if not (isinstance(model.substeps, int | float) and 0 < model.substeps < math.inf):
            raise Mistake("it must be a positive number: the calls of advance in a unit of time")
    model, step = model.for_each_particle(
        step._replace(dt=0 * step.dt + 1 / model.substeps), shape[:2]
    )
    with blaming(model, "start"), SafeSamplers(), _OwnDraws(shape[:2].numel()):
        if not isinstance(start := model.start(step), Distribution):
            _check_tensor(start, shape, model)
        state = model.started(step, shape[:2])
    with blaming(model, "advance"), SafeSamplers(), _OwnDraws(shape[:2].numel()):
        after = model.advance(state.clone(), step)
        if isinstance(after, Distribution):
            raise Mistake("it must return a draw and not its distribution; add .sample()")
        # `check_paths` looks for NaN along the data, and so can name the step.
        _check_tensor(after.nan_to_num() if torch.is_tensor(after) else after, shape, model)
    return state


class _OwnDraws(DispatchMode):
    """Refuses a random number that `count` particles would have to share."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        if torch.Tag.nondeterministic_seeded in function.tags and result.numel() % self.count:
            raise Mistake(
                f"a draw of shape {tuple(result.shape)} would be the same for many particles; "
                "draw in the shape of a state or a parameter, as in torch.randn_like(state)"
            )
        return result


def _checked_equation(model: Diffusion, step: Step, shape: torch.Size) -> Tensor:
    """Returns some states."""
    with blaming(model, "diffusion"):
        noise_shape = model.noise_shape
    with blaming(model, "start"):
        state = _checked_start(model, step, shape)
    with blaming(model, "drift"):
        _check_tensor(model.drift(state, step), shape, model)
    if noise_shape is None:
        return state
    with blaming(model, "accumulators"):
        if model.accumulators and hasattr(model.state_support, "lower_bound"):
            raise Mistake("with noise they need real states, since a bounded one cannot be zero")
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
