"""The state of the refinement stage."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

LONGEST_STEP = 0.7  # in unconstrained units


@dataclass
class Progress:
    """All that one step hands to the next. Tensors and plain values only, for checkpoints."""

    behind: Tensor  # (series, cluster): nats below the series' best cluster, when last known
    last_seen: Tensor  # (series,): the log-likelihood, when last known
    doubt: Tensor
    n_particles: int
    n_steps: int = 0
    final: bool = False
    converged: bool = False
    stalled: bool = False  # on a model that misfits, and so slowly that the epochs will not do
    radius: float = LONGEST_STEP
    covariance: Tensor | None = None
    curvature: Tensor | None = None
    step: Tensor | None = None
    slope: float = 0.0  # of the likelihood along `step`, before it was taken
    survey: tuple[Any, ...] | None = None
    memory: dict[str, Any] = field(default_factory=dict)  # of the exact refinement
    replicates: list[Tensor] = field(default_factory=list)  # scores of `survey` near this point
    gains: list[float] = field(default_factory=list)  # expected, of the last steps that crawled

    @property
    def finished(self) -> bool:
        return self.converged or self.stalled
