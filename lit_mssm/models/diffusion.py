"""The base of families that are given by a differential equation, with noise or without."""

from abc import abstractmethod
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.models.contract import Step
from lit_mssm.models.densities import at_defaults, emission_log_density, steps_of
from lit_mssm.models.integrators import Solver
from lit_mssm.models.parameters import parameter
from lit_mssm.models.process import Process
from lit_mssm.models.stateless import Point
from lit_mssm.models.sub_steps import Passage, SubSteps, count_pieces

# The solver's budget grows with a gap's length, up to this many typical ones.
TRIAL_GAPS = 8.0  # in a fit, so that stiff trials end soon
PATIENT_GAPS = 200.0  # at the estimates


class Diffusion(Process):
    """A subclass defines `start`, `drift`, `diffusion` and `emission`. In Itô's sense,

        dx = drift(x, step) dt + diffusion(x, step) dW

    `step.time` is the time within the gap, and `step.inputs` are those of the row that ends it.
    Without `diffusion`, or where it is always zero, this is an ordinary differential equation,
    whose likelihood needs no particles; `start` is then a value, and else a distribution.

    Example:
        >>> from torch.distributions import Normal
        >>> from lit_mssm.models import DataProfile
        >>> class Decay(Diffusion):
        ...     state_names = ("x",)
        ...     rate = parameter(1.0, constraints.positive)
        ...     def start(self, step):
        ...         return torch.ones(1)
        ...     def drift(self, state, step):
        ...         return -self.rate[..., None] * state
        ...     def emission(self, state, step):
        ...         return Normal(state, 0.1)
        >>> model, state, step = at_defaults(Decay(DataProfile.standard()))
        >>> round(model.transition(state + 1, step).mean.item(), 4)  # 1 / e
        0.3679
    """

    substeps = parameter(2.0, constraints.positive, fixed=True)
    """In a typical gap. The fit doubles it until that changes nothing, and keeps it.

    Without noise the solver chooses its own steps, and doubling this halves them.
    """

    @abstractmethod
    def drift(self, state: Tensor, step: Step) -> Tensor:
        """(..., state_dim), per unit of the data's time."""

    def diffusion(self, state: Tensor, step: Step) -> Tensor:
        """(..., state_dim) for independent noises, or a matrix (..., state_dim, any number)."""
        return torch.zeros_like(state)

    @property
    def closed_form(self) -> bool:  # type: ignore[override]
        return self.noise_shape is None

    @property
    def noise_shape(self) -> tuple[int, ...] | None:
        """That of `diffusion` after its leading axes, or None if it is zero."""
        known = vars(vars(self).get("unbound", self))
        if "_noise_shape" not in known:
            known["_noise_shape"] = _noise_shape(self)
        return known["_noise_shape"]

    @property
    def fineness(self) -> float:
        return float(self.substeps.detach().max())

    def count_pieces(self, gaps: Tensor) -> Tensor:
        return count_pieces(gaps, self.data.typical_gap, self.fineness)

    def in_sub_steps(self) -> SubSteps:
        return SubSteps(self)

    def initial(self, step: Step) -> Distribution:
        if not self.closed_form:
            return self.start(step)  # type: ignore[return-value]
        return Point(self._begun(step).state)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        if not self.closed_form:
            return Passage(SubSteps(self), state, step, self.fineness)
        return Point(self._advanced(self._solver(state, step), step, PATIENT_GAPS))

    @unvalidated()
    def exact_log_likelihood(self, batch: Batch) -> Tensor:
        """A series whose solution is lost is impossible, and adds nothing to the gradient."""
        lost = torch.zeros_like(batch.lengths, dtype=torch.bool)
        model = self.bind({name: _unless(lost, value) for name, value in self.bound_values.items()})
        path = model.solution(batch)
        terms = emission_log_density(model, path, steps_of(batch), batch.values, batch.mask).sum(1)
        lost |= ~terms.isfinite()
        return terms.masked_fill(lost, -torch.inf)

    def exact_paths(self, batch: Batch, n_draws: int) -> Tensor:
        return self.solution(batch, PATIENT_GAPS).expand(n_draws, -1, -1, -1)

    def solution(self, batch: Batch, longest: float = TRIAL_GAPS) -> Tensor:
        """Return the solution of the equation without noise, as (series, time, state)."""
        steps = steps_of(batch)._replace(dt=batch.dt * batch.valid).split()
        solver = self._begun(steps[0], longest)
        states = [solver.state]
        for before, step in pairwise(steps):
            solver.state = self.after_row(solver.state, before).expand_as(solver.state)
            states.append(self._advanced(solver, step, longest))
        return torch.cat(states, 1)

    def _begun(self, step: Step, longest: float = PATIENT_GAPS) -> Solver:
        if self.start_time is None:
            return self._solver(self.start(step), step)
        first_step = step._replace(time=torch.full_like(step.time, self.start_time))
        solver = self._solver(self.start(first_step), step)
        self._advanced(solver, step._replace(dt=step.time - self.start_time), longest)
        return solver

    def _solver(self, state: Any, step: Step, tolerance: float = 1e-5) -> Solver:
        """`tolerance` is that at two `substeps`. A step's error goes by its fifth power."""
        numbers = (step.time, self.substeps)
        state = torch.broadcast_tensors(state.to(step.time), *(n[..., None] for n in numbers))[0]
        return Solver(state, max(tolerance * (2 / self.fineness) ** 5, 1e-13))

    def _advanced(
        self, solver: Solver, step: Step, longest: float, patience: float = 50.0
    ) -> Tensor:
        """The solver may take `patience` times the `substeps` in each of `longest` typical gaps."""
        if self.start_time is not None:  # a row without values may come before it
            step = step._replace(dt=step.dt.minimum(step.time - self.start_time).clamp(min=0.0))
        budget = patience * self.substeps * (step.dt / self.data.typical_gap).clamp(1.0, longest)

        def rate(state: Tensor, time: Tensor) -> Tensor:
            return self.drift(state, Step(step.inputs, time, step.dt))

        return solver.advance(rate, step.time, step.dt, budget.detach())


def _unless(lost: Tensor, value: Tensor) -> Tensor:
    """`value`, (series, ...), without a gradient for the series that are `lost` by then."""
    if not value.requires_grad:
        return value
    value = value.expand(len(lost), *value.shape[1:])
    rows = lost[(..., *[None] * (value.ndim - 1))]
    value.register_hook(partial(torch.masked_fill, mask=rows, value=0.0))
    return value


@torch.no_grad()
@unvalidated()
def _noise_shape(family: Diffusion, nudge: float = 0.37) -> tuple[int, ...] | None:
    """It is tried beside the defaults too, where no factor vanishes by chance."""
    model, state, step = at_defaults(family)
    nudged = model.bind({name: value + nudge for name, value in model.bound_values.items()})
    elsewhere = step._replace(inputs=step.inputs + nudge, time=step.time + nudge)
    found = [
        torch.as_tensor(own.diffusion(state + place, when))
        for own, place, when in ((model, 1.0, step), (nudged, nudge, elsewhere))
    ]
    if not any(noise.any() for noise in found):
        return None
    is_matrix = found[0].ndim in (2, 4)  # constant, or after the axes of series and particle
    return (family.state_dim, found[0].shape[-1]) if is_matrix else (family.state_dim,)
