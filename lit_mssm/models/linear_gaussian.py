"""The base of families whose likelihood the Kalman filter gives exactly."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, Normal, constraints

from lit_mssm.data.batch import Batch
from lit_mssm.models.closed_form import LinearForm
from lit_mssm.models.contract import Autoregression, StateSpaceModel, Step
from lit_mssm.models.densities import at_defaults, steps_of


class System(NamedTuple):
    """With standard normal e and e', and the regressors u:

        x[0] = initial_mean + s initial_scale e
        x[t] = dynamics x[t-1] + drift + state_input u[t] + s state_noise e
        y[t] = loading x[t] + mean + obs_input u[t] + s obs_noise * e'

    Leading axes broadcast, and None stands for zero. s is 1, unless `scale_spread` is given: then
    each series draws its own s, whose logarithm has about that standard deviation.

    Example:
        >>> one = torch.ones(1, 1)
        >>> walk = System(
        ...     dynamics=one, state_noise=0.1 * one, loading=one, obs_noise=one[0],
        ...     initial_mean=0 * one[0], initial_scale=one,
        ... )
        >>> walk.drift is None
        True
    """

    dynamics: Tensor  # (..., state, state)
    state_noise: Tensor  # (..., state, any number of shocks)
    loading: Tensor  # (..., channel, state)
    obs_noise: Tensor  # (..., channel)
    initial_mean: Tensor  # (..., state)
    initial_scale: Tensor  # (..., state, state), lower triangular
    mean: Tensor | None = None  # (..., channel)
    drift: Tensor | None = None  # (..., state)
    state_input: Tensor | None = None  # (..., state, regressor)
    obs_input: Tensor | None = None  # (..., channel, regressor)
    scale_spread: Tensor | None = None  # (...)


SYSTEM_AXES = (
    ("state", "state"),
    ("state", "shock"),
    ("channel", "state"),
    ("channel",),
    ("state",),
    ("state", "state"),
    ("channel",),
    ("state",),
    ("state", "regressor"),
    ("channel", "regressor"),
    (),
)


def scale_shape(scale_spread: Tensor) -> Tensor:
    """1 / s^2 follows Gamma(shape, shape), which leaves the likelihood in closed form."""
    return 0.25 / scale_spread.square()


class LinearGaussian(StateSpaceModel):
    """A subclass declares its parameters and defines `system`, whence the three distributions.

    If the system has a `scale_spread`, the last of the `state_names` is for the series' scale s.

    Example:
        >>> from lit_mssm.models import DataProfile, parameter
        >>> class Decay(LinearGaussian):
        ...     state_names = ("x",)
        ...     rate = parameter([[0.9]])
        ...     def system(self):
        ...         one = torch.ones(1, 1)
        ...         return System(self.rate, one, 3 * one, one[0], 0 * one[0], one)
        >>> model = Decay(DataProfile.standard()).bind({"rate": torch.tensor([[0.5]])})
        >>> model.emission(torch.tensor([2.0]), None).mean
        tensor([6.])
    """

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        """Censored values are not Gaussian. The model is then only simulated."""
        return not self.data.is_censored

    @property
    def has_density(self) -> bool:  # type: ignore[override]
        return self.is_linear

    @abstractmethod
    def system(self) -> System:
        """The matrices, from the parameters."""

    def exogenous(self, step: Step) -> Tensor:
        """u, as (..., regressor): by default the inputs, less their mean in the fitted data."""
        return step.inputs - step.inputs.new_tensor(self.data.input_center)

    @property
    def has_guesses(self) -> bool:
        """It needs none: its exact gradient finds a start."""
        return True

    def autoregression(self, batch: Batch) -> Autoregression:
        """With as many lags as reveal the state."""
        system, regressors = at_defaults(self)[0].system(), self.exogenous(steps_of(batch))
        used = system.state_input is not None or system.obs_input is not None
        order = -(-system.dynamics.shape[-1] // self.data.n_channels)
        scaled = system.scale_spread is not None
        return Autoregression(batch.values, regressors[..., : None if used else 0], order, scaled)

    def initial(self, step: Step) -> Distribution:
        system = self.system_at(None)
        spread = system.scale_spread
        scale = None if spread is None else Gamma(scale_shape(spread), scale_shape(spread))
        return _Shocked(system.initial_mean, system.initial_scale, scale)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        system = self.system_at(step)
        x, scale = _split(state, system)
        mean = self._affine(system.dynamics, x, system.drift, system.state_input, step)
        return _Shocked(mean, system.state_noise, scale)

    def emission(self, state: Tensor, step: Step) -> Distribution:
        system = self.system_at(None)
        x, scale = _split(state, system)
        mean = self._affine(system.loading, x, system.mean, system.obs_input, step)
        return Normal(mean, system.obs_noise * (1.0 if scale is None else scale[..., None]))

    def linear_form(self, step: Step) -> LinearForm:
        system = self.system_at(step)

        def term(constant: Tensor | None, effect: Tensor | None, like: Tensor) -> Tensor:
            total = like.new_zeros(like.shape[-1]) if constant is None else constant
            if effect is None:
                return total
            return total + (effect * self.exogenous(step)[..., None, :]).sum(-1)

        return LinearForm(
            system.dynamics,
            term(system.drift, system.state_input, system.initial_mean),
            system.state_noise @ system.state_noise.mT,
            system.loading,
            term(system.mean, system.obs_input, system.loading[..., 0]),
            system.obs_noise.square(),
            system.initial_mean,
            system.initial_scale @ system.initial_scale.mT,
            system.scale_spread,
        )

    def moments_ahead(
        self, mean: Tensor, covariance: Tensor, future: Step
    ) -> tuple[Tensor, Tensor]:
        """Return the means and variances of future values, as (series, step, channel), for s = 1.

            m <- A m + drift + state_input u,    P <- A P A' + Q

        `mean` is (series, 1, state) and `covariance` (series, 1, state, state), of the last state.
        """
        means, variances = [], []
        constant = None if self.uneven_times else self.system_at(None)
        for step in future.split():
            system = constant or self.system_at(step)
            links, noise, loading = system.dynamics, system.state_noise, system.loading
            mean = self._affine(links, mean, system.drift, system.state_input, step)
            covariance = links @ covariance @ links.mT + noise @ noise.mT
            means.append(self._affine(loading, mean, system.mean, system.obs_input, step))
            variances.append((loading @ covariance * loading).sum(-1) + system.obs_noise.square())
        return torch.cat(means, 1), torch.cat(variances, 1)

    def system_at(self, step: Step | None) -> System:
        """Of the move to `step`. With None, only the first state and the observation matter."""
        return self.placed(self.system())

    def placed(self, system: System) -> System:
        """Like the parameters: a family may make its constant matrices on the CPU."""
        like = next(iter(self.bound_values.values()))
        return System._make(None if part is None else part.to(like) for part in system)

    def _affine(
        self, matrix: Tensor, x: Tensor, constant: Tensor | None, effect: Tensor | None, step: Step
    ) -> Tensor:
        total = _times(matrix, x) + (0.0 if constant is None else constant)
        return total if effect is None else total + _times(effect, self.exogenous(step))


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return torch.einsum("...ij,...j->...i", matrix.to(vector), vector)


def _split(state: Tensor, system: System) -> tuple[Tensor, Tensor | None]:
    return (state, None) if system.scale_spread is None else (state[..., :-1], state[..., -1])


class _Shocked(Distribution):
    """loc + s root e, followed by s if there is one: given, or drawn as 1 / s^2 is distributed.

    It may be singular, so it can be sampled but has no density.
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(self, loc: Tensor, root: Tensor, scale: Tensor | Gamma | None) -> None:
        self.loc, self.root, self.scale = loc, root, scale
        batch_shape = torch.broadcast_tensors(loc[..., 0], root[..., 0, 0])[0].shape
        size = torch.Size([loc.shape[-1] + (scale is not None)])
        super().__init__(batch_shape, size, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_Shocked":
        return _Shocked(self.loc.expand(*batch_shape, -1), self.root, self.scale)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape, scale = torch.Size([*sample_shape, *self.batch_shape]), self.scale
        noise = _times(self.root, self.loc.new_empty(*shape, self.root.shape[-1]).normal_())
        if scale is None:
            return self.loc + noise
        scale = scale.expand(shape).sample().rsqrt() if isinstance(scale, Gamma) else scale
        scale = scale.expand(shape)[..., None]
        return torch.cat([self.loc + scale * noise, scale], -1)
