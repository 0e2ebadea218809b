"""What a family provides if its likelihood is a formula, which autograd can differentiate."""

from typing import NamedTuple, Protocol

from torch import Tensor

from lit_mssm.data.batch import Batch


class Quadratic(NamedTuple):
    """A log-likelihood in a series' random effects d: value + slope'd - d'curvature d / 2.

    The offsets are in the order of `Variation.names`.
    """

    value: Tensor  # (series,)
    slope: Tensor  # (series, own)
    curvature: Tensor  # (series, own, own)


class Predictive(NamedTuple):
    """Future values: mean + sqrt(variance) t, where t has 1 / `heaviness` degrees of freedom.

    Each is (series, step, channel). A heaviness of 0 makes them Gaussian.
    """

    mean: Tensor
    variance: Tensor
    heaviness: Tensor

    @classmethod
    def gaussian(cls, mean: Tensor, variance: Tensor) -> "Predictive":
        return cls(mean, variance.expand_as(mean), 0 * mean)


class LinearForm(NamedTuple):
    """One step: x' = dynamics x + push + noise, and y = loading x' + level + noise."""

    dynamics: Tensor
    push: Tensor
    state_covariance: Tensor
    loading: Tensor
    level: Tensor
    obs_variance: Tensor
    initial_mean: Tensor
    initial_covariance: Tensor
    scale_spread: Tensor | None = None  # as in `linear_gaussian.System`


class ClosedForm(Protocol):
    """Of a `StateSpaceModel` whose `closed_form` is true. Parameters are (series, 1, ...).

    It may have a `step_width`: the numbers that it holds for a step of a series, by which memory
    and work are reckoned. The default is that of a Kalman filter. If its states are random, it may
    give the `Predictive` of future steps as `exact_forecast(batch, future)`. And it needs no
    quadrature if `exact_quadratic(batch)` gives the `Quadratic` of all that varies.
    With `is_linear`, its `linear_form(step)` makes its one-step predictions exact.
    """

    def exact_log_likelihood(self, batch: Batch) -> Tensor:
        """log p(Y), as (series,)."""

    def exact_paths(self, batch: Batch, n_draws: int) -> Tensor:
        """Draws from p(X | Y): (draw, series, time, state)."""
