"""What the rest of the package may ask of an inference method."""

from typing import NamedTuple, Protocol, Self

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
    saddle_step: Tensor | None = None  # a step off a saddle at zero
    typical: Tensor | None = None  # like `complete`: about the typical values of what varies


class Audit(NamedTuple):
    """By how many nats per series a finer filter beats the reported log-likelihood."""

    bias: float
    error: float
    auditor: "NoisyBackend"


class Review(NamedTuple):
    """What the curvature says of a point where the climb has come to rest."""

    covariance: Tensor  # of the estimates
    uphill: Tensor | None = None  # a direction in which the likelihood bends upwards: a saddle
    shift: float = 0.0  # of the estimates under a finer quadrature, in standard errors


class Backend(Protocol):
    """A way to compute with a mixture. `candidates` is a mask of (series, cluster).

    It answers three questions: the likelihood with its scores and information (`joint`,
    `likelihood`, `scores`), the next fidelity (`finer`), and the posterior of the states (`run`).
    """

    @property
    def n_particles(self) -> int:
        """The particles of a filter, the nodes of a quadrature, or else 0."""

    @property
    def proposal(self) -> str | None: ...

    @property
    def effort(self) -> float:
        """How many times its usual particles or nodes it has."""

    def finer(self, factor: float) -> Self:
        """Return it with `factor` times the particles or nodes."""

    def run(self, model: StateSpaceModel, batch: Batch, history: bool = True) -> FilterRun:
        """Filter under parameters shaped (series, 1, ...). Paths need the history."""

    def joint(self, mixture: Mixture, data: Batch, candidates: Tensor, seed: int) -> Tensor:
        """Return log p(Y, z), shaped like `candidates`, and -inf outside them."""

    def likelihood(
        self, mixture: Mixture, data: Batch, bounds: Tensor | None, seed: int, precise: bool = True
    ) -> Likelihood:
        """Score every series. The ELBO's `bounds`, (series, cluster), may rule clusters out."""

    def scores(
        self,
        mixture: Mixture,
        data: Batch,
        candidates: Tensor,
        weights: Tensor,
        precise: bool,
        seed: int,
    ) -> Scores:
        """Return each series' score. `weights`, (series,), apply to `Scores.complete`."""


class NoisyBackend(Backend, Protocol):
    """A particle filter. `own` marks the cluster of each series of `batch`."""

    def tuned(
        self, mixture: Mixture, batch: Batch, own: Tensor, seed: int, same_count: bool
    ) -> "NoisyBackend":
        """Return it with the best proposal at the same cost, or the same count of particles."""

    def audit(self, mixture: Mixture, batch: Batch, own: Tensor, seed: int) -> Audit:
        """Compare its likelihood with that of finer filters whose weights are bounded."""
