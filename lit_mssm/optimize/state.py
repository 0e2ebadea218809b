"""The state of the refinement stage, and what a step reports."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

from torch import Tensor

Phase = Literal["approach", "split", "final", "converged", "stalled", "failed"]


class Outcome(NamedTuple):
    """Of one step. The phase moves on by these alone; see `refinement.next_phase`."""

    log_likelihood: float  # mean per series
    near: bool = False  # a subsample has little more to say
    settled: bool = False  # at the maximum of all the series, to within the tolerance
    stalled: bool = False  # so slow that the remaining epochs cannot get there
    failure: str | None = None  # why the maximum cannot be trusted, with the budget spent


@dataclass
class RefinementState:
    """All that one step hands to the next. Tensors and plain values only, for checkpoints."""

    log_ratios: Tensor  # (series, cluster): nats below the series' best cluster, when last known
    log_likelihoods: Tensor  # (series,): when last known
    mc_covariance: Tensor  # of the estimates about the maximum, from Monte Carlo noise
    n_particles: int
    proposal: str | None = None
    n_steps: int = 0
    phase: Phase = "approach"
    covariance: Tensor | None = None  # of the estimates about the truth
    joint: Tensor | None = None  # log p(Y, z) at this point, if it is known exactly
    radius: float = math.inf  # of the trust region
    curvature: Tensor | None = None
    step: Tensor | None = None
    subsample: tuple[Any, ...] | None = None
    replicates: list[Tensor] = field(default_factory=list)  # scores of `subsample` near this point
    decrements: list[float] = field(default_factory=list)  # of the last steps that were slow
    bias: tuple[float, float] | None = None  # of the log-likelihood per series, and its error
    failure: str | None = None
    guide_screens: bool = True  # the ELBO tells which clusters a series could belong to
    split_tried: bool = False
    split_kept: bool = False
    starts: tuple[int, int] | None = None  # how many reached the best maximum, and were tried
    sites: dict[str, Tensor] = field(default_factory=dict)  # see `hierarchical.memory.SiteMemory`
    fallback: dict[str, Any] | None = None  # the state and the parameters before the split

    @classmethod
    def from_checkpoint(cls, saved: dict[str, Any]) -> Self:
        if "behind" in saved:  # format version 1
            renamed = {
                "behind": "log_ratios",
                "last_seen": "log_likelihoods",
                "doubt": "mc_covariance",
                "survey": "subsample",
                "gains": "decrements",
            }
            saved = {renamed.get(name, name): value for name, value in saved.items()}
            reached = [phase for phase in ("converged", "stalled", "final") if saved.pop(phase, 0)]
            del saved["slope"]
            saved |= {"phase": [*reached, "approach"][0], "joint": saved.pop("memory").get("joint")}
        return cls(**saved)

    def start_over(self) -> None:
        """Forget the scores so far, which were biased by perhaps a standard error."""
        assert self.covariance is not None
        self.mc_covariance, self.replicates, self.step = self.covariance.clone(), [], None

    @property
    def converged(self) -> bool:
        return self.phase == "converged"

    @property
    def stalled(self) -> bool:
        return self.phase == "stalled"

    @property
    def finished(self) -> bool:
        return self.phase in ("converged", "stalled", "failed")
