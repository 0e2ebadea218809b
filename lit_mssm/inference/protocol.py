"""What the rest of the package may ask of an inference method."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, runtime_checkable

from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.likelihood import Likelihood
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture


class FilterRun(Protocol):
    """Series that have been filtered, each under its own parameters."""

    @property
    def log_likelihood(self) -> Tensor:
        """log p(Y), as (series,)."""

    def last_states(self, n_draws: int) -> Tensor:
        """Draws of each series' last state: (series, draw, state)."""

    def paths(self, n_draws: int, n_candidates: int = 0) -> Tensor:
        """Draws from p(X | Y): (draw, series, time, state). Candidates make them less alike."""


class Scores(NamedTuple):
    """Gradients are by `Mixture.vector()`."""

    joint: Tensor  # (series, cluster): log p(Y, z), or -inf where not a candidate
    halves: Tensor  # (2, series, parameter): two independent estimates of each series' score
    complete: Tensor  # (parameter, parameter): the information if all that is sampled were observed
    filter_variance: float  # of a typical series' log-likelihood
    # A spread's scores misjudge its curvature, and vanish at zero. Both are (parameter,).
    floor: Tensor | None = None  # the least information about each
    leap: Tensor | None = None  # a step off a saddle at zero


class Audit(NamedTuple):
    """By how many nats per series a more careful filter beats the reported log-likelihood."""

    bias: float
    error: float
    auditor: "Backend"


class Review(NamedTuple):
    covariance: Tensor  # of the estimates
    uphill: Tensor | None = None  # a direction in which the likelihood bends upwards: a saddle
    shift: float = 0.0  # of the estimates under a finer quadrature, in standard errors


class Backend(Protocol):
    """Likelihoods, scores and paths of a mixture. `candidates` is a mask of (series, cluster)."""

    @property
    def n_particles(self) -> int: ...

    @property
    def proposal(self) -> str | None: ...

    @property
    def effort(self) -> float:
        """How many times its proposal's usual particles it has."""

    def with_particles(self, n_particles: int) -> Self: ...

    def tuned(
        self, mixture: Mixture, batch: Batch, own: Tensor, seed: int, same_count: bool
    ) -> "Backend":
        """With the proposal that does best at the same cost, or else the same count of particles.

        `own` marks the cluster of each series of `batch`.
        """

    def audit(self, mixture: Mixture, batch: Batch, own: Tensor, seed: int) -> Audit: ...

    def run(self, model: StateSpaceModel, batch: Batch, history: bool = True) -> FilterRun:
        """Filter under parameters shaped (series, 1, ...). Paths need the history."""

    def joint(self, mixture: Mixture, data: Batch, candidates: Tensor, seed: int) -> Tensor:
        """log p(Y, z), shaped like `candidates`, and -inf outside them."""

    def likelihood(
        self, mixture: Mixture, data: Batch, bounds: Tensor | None, seed: int, precise: bool = True
    ) -> Likelihood:
        """Of every series. The ELBO's `bounds`, (series, cluster), may rule clusters out."""

    def scores(
        self,
        mixture: Mixture,
        data: Batch,
        candidates: Tensor,
        weights: Tensor,
        precise: bool,
        seed: int,
    ) -> Scores:
        """`weights`, (series,), apply to `Scores.complete`."""

    def penalty(self, mixture: Mixture, occupied: Tensor) -> Callable[[], Tensor]:
        """A term that keeps the likelihood of the `occupied` clusters bounded."""


@runtime_checkable
class ExactBackend(Backend, Protocol):
    """One without Monte Carlo noise. It needs no guide, and allows a line search."""

    def differentiable_joint(self, mixture: Mixture, batch: Batch, candidates: Tensor) -> Tensor:
        """`joint` of one batch on the mixture's device."""

    def widths(self, mixture: Mixture, data: Batch, candidates: Tensor) -> Tensor:
        """How many numbers a step of each series takes: (series,)."""

    def chunks(self, mixture: Mixture, data: Batch, candidates: Tensor) -> list[Tensor]:
        """Rows of `data`, in batches that fit in memory."""

    def information(self, mixture: Mixture, data: Batch, weights: Tensor, seed: int) -> Tensor:
        """The Fisher information if the clusters were known; `weights` are (series, cluster)."""

    def review(self, mixture: Mixture, data: Batch, memberships: Tensor, seed: int) -> Review:
        """Of a point where the climb has come to rest."""
