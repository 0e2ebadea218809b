"""A noisy differential equation as short Gaussian steps, in coordinates without bounds."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, Transform, TransformedDistribution

from lit_mssm import linalg
from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import Gaussian
from lit_mssm.distributions.supports import on_device, state_bijection
from lit_mssm.errors import InputError
from lit_mssm.models.contract import Step
from lit_mssm.models.densities import state_distribution
from lit_mssm.models.integrators import moment_step
from lit_mssm.models.process import Stepped

LONGEST_GAP = 32  # in typical ones: a filter gives a longer gap no more sub-steps than this


_is_fitting = ContextVar("is_fitting", default=False)


@contextmanager
def fitted_sub_steps() -> Iterator[None]:
    """Draw paths with the filter's own sub-steps, to be compared with what that filter finds."""
    token = _is_fitting.set(True)
    try:
        yield
    finally:
        _is_fitting.reset(token)


def count_pieces(gaps: Tensor, typical_gap: float, substeps: float) -> Tensor:
    return (
        (substeps * (gaps / typical_gap).clamp(max=LONGEST_GAP) - 0.01).ceil().clamp(min=1).long()
    )


class SubSteps(Stepped):
    """A `Diffusion` whose every row is one Gaussian sub-step.

    Its state z is the logarithm of a positive x, or the logit of one in an interval. With
    x = T(z), Itô's lemma gives

        dz = (drift / T' - T'' diffusion^2 / (2 T'^3)) dt + diffusion / T' dW
    """

    def bijection(self, like: Tensor) -> Transform:
        return state_bijection(on_device(self.model.state_support, like.device))

    def natural_states(self, state: Tensor) -> Tensor:
        return self._mapped(state)[0]

    def guess_states(self, batch: Batch) -> Tensor | None:
        guess = self.model.guess_states(batch)
        return None if guess is None else self.bijection(guess).inv(guess)

    def initial(self, step: Step) -> Distribution:
        dist, (lower, upper) = (
            state_distribution(self.model, None, self.own(step)),
            self._bounds(step.time),
        )
        if lower is None:
            return dist
        own = getattr(dist, "base_dist", None)
        if type(own) is LogNormal and upper is None and _is_zero(lower):
            return own.base_dist
        return _Mapped(dist, self.bijection(step.time).inv)

    def transition(self, state: Tensor, step: Step) -> Gaussian:
        return self.moments(state, step, 1)

    def moments(self, state: Tensor, step: Step, n_pieces: int, least: float = 1e-5) -> Gaussian:
        """Rows at one time are taken as `least` of a typical gap apart, and so have a density."""
        if self.acts_at(step):
            state = self.bijection(state).inv(self.entered(self.natural_states(state), step))
        step = self.own(step)
        leading = torch.broadcast_tensors(state[..., 0], step.time, self.model.substeps)[0].shape
        mean, root = linalg.leading(state.expand(*leading, -1), 1, len(leading)), None
        length = step.dt.clamp(min=least * self.data.typical_gap) / n_pieces
        length = length[(None,) * (len(leading) - length.ndim)]
        for n_left in range(n_pieces, 0, -1):

            def field(free: Tensor, fraction: float, n_left: int = n_left) -> tuple[Tensor, Tensor]:
                time = torch.add(step.time, step.dt, alpha=(fraction - n_left) / n_pieces)
                return self._field(free.movedim(0, -1), Step(step.inputs, time, step.dt))

            mean, root = moment_step(field, mean, root, length, self.model.noise_shape[-1])
        assert root is not None
        return Gaussian(mean.movedim(0, -1), root.movedim((0, 1), (-2, -1)))

    def _field(self, free: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """The noise is the mean over the points, which are the first axis."""
        (state, slope, bend), is_matrix = self._mapped(free), len(self.model.noise_shape) == 2
        drift, noise = self.model.drift(state, step), self.model.diffusion(state, step).to(free)
        if slope is not None:
            noise = noise / (slope[..., None] if is_matrix else slope)
            variance = noise.square().sum(-1) if is_matrix else noise.square()
            drift = torch.addcdiv(variance * (bend / -2), drift, slope)
        if noise.ndim == free.ndim + is_matrix:
            noise = noise.mean(0)
        if not is_matrix and self.state_dim > 1:
            noise = noise.expand(*noise.shape[:-1], self.state_dim).diag_embed()
        elif not is_matrix:
            noise = noise[..., None]
        return drift.expand_as(free).movedim(-1, 0), linalg.leading(noise, 2, free.ndim - 2)

    def _mapped(self, free: Tensor) -> tuple[Tensor, Tensor | None, Any]:
        """T, T' and T'' / T'. It is `bijection`, which would cost several times as much."""
        lower, upper = self._bounds(free)
        if lower is None:
            return free, None, 0.0
        if upper is None:
            above = free.exp()
            return above if _is_zero(lower) else above + lower, above, 1.0
        share = free.sigmoid()
        above = (upper - lower) * share
        return above + lower, above * (1 - share), 1 - 2 * share

    def _bounds(self, like: Tensor) -> tuple[Any, Any]:
        support = on_device(self.model.state_support, like.device)
        return getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)


def _is_zero(bound: Any) -> bool:
    return not isinstance(bound, Tensor) and bound == 0


class _Mapped(TransformedDistribution):
    """Its moments are by the delta method, which is enough for a proposal."""

    def __init__(self, dist: Distribution, transform: Transform) -> None:
        super().__init__(dist, [transform], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_Mapped":
        return _Mapped(self.base_dist.expand(batch_shape), self.transforms[0])

    @property
    def mean(self) -> Tensor:
        return self.transforms[0](self.base_dist.mean)

    @property
    def variance(self) -> Tensor:
        dist, nudge = self.base_dist, 1e-3
        spread = dist.scale_tril.norm(dim=-1) if isinstance(dist, Gaussian) else dist.stddev
        return ((self.transforms[0](dist.mean + nudge * spread) - self.mean) / nudge).square()


class Passage(Distribution):
    """The distribution of a `Diffusion`'s state after a whole gap.

    A draw takes the sub-steps. The density, which serves the guide, is that of a Gaussian in z
    whose moments have taken them.
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(self, steps: SubSteps, state: Tensor, step: Step, substeps: float) -> None:
        parts = torch.broadcast_tensors(state[..., 0], step.time, steps.model.substeps)
        self.steps, self.step, self.substeps = steps, step, substeps
        self.free = steps.bijection(state).inv(state).expand(*parts[0].shape, -1)
        # The mixture learns from what is read here which parameters act after the first step.
        steps.model.drift(state, step), steps.model.diffusion(state, step)
        super().__init__(parts[0].shape, state.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Passage":
        expanded = copy.copy(self)
        vars(expanded).pop("_gaussian", None)
        expanded.free, expanded._batch_shape = self.free.expand(*batch_shape, -1), batch_shape
        return expanded

    @property
    def mean(self) -> Tensor:
        return self._gaussian.mean

    @property
    def variance(self) -> Tensor:
        return self._gaussian.variance

    def log_prob(self, value: Tensor) -> Tensor:
        return self._gaussian.log_prob(value)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        free, step = self.free.expand(*sample_shape, *self.free.shape), self.step
        if (
            n_legs := math.ceil(float(step.dt.max()) / self.steps.data.typical_gap / LONGEST_GAP)
        ) > 1:
            return self._sample_by_legs(self.steps.natural_states(free), n_legs)
        count = self._count if _is_fitting.get() else self._count_to_draw()
        for n_left in reversed(range(count)):
            piece = Step(step.inputs, step.time - n_left * step.dt / count, step.dt / count)
            free = self.steps.transition(free, piece).sample()
        return self.steps.natural_states(free)

    def _sample_by_legs(self, state: Tensor, n_legs: int, most: int = 300) -> Tensor:
        """Cross a long gap as several, whose sub-steps are then as short as any others."""
        if n_legs > most:
            raise InputError(
                f"a gap is over {most * LONGEST_GAP:,} times the usual one, which is the limit "
                "for an equation with noise"
            )
        step, length = self.step, self.step.dt / (n_legs + 1)
        for n_left in reversed(range(n_legs + 1)):
            leg = Step(step.inputs, step.time - n_left * length, length)
            state = Passage(self.steps, state, leg, self.substeps).sample()
        return state

    @property
    def _count(self) -> int:
        return int(count_pieces(self.step.dt.max(), self.steps.data.typical_gap, self.substeps))

    def _count_to_draw(self, tolerance: float = 0.02, most: int = 256) -> int:
        """Doubled until that moves the moments by under `tolerance` of a standard deviation.

        No fit may have checked `substeps` at these values. One draw of each series is tried.
        """
        free, count = self.free[..., :1, :] if self.free.ndim > 1 else self.free, self._count
        coarse = self.steps.moments(free, self.step, count)
        while count < most:
            fine, count = self.steps.moments(free, self.step, 2 * count), 2 * count
            spreads = [dist.scale_tril.norm(dim=-1) for dist in (coarse, fine)]
            error = ((fine.loc - coarse.loc).abs() + (spreads[1] - spreads[0]).abs()) / spreads[1]
            error = error.nan_to_num(math.inf).clamp(max=1.0) * free.isfinite()
            if error.mean() < tolerance:
                break
            coarse = fine
        return count

    @cached_property
    def _gaussian(self) -> Distribution:
        dist = self.steps.moments(self.free, self.step, self._count)
        return _Mapped(dist, self.steps.bijection(self.free))
