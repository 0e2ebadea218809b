"""What one step of refinement hands to the next, and what it reports."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

from torch import Tensor

Status = Literal["climbing", "near", "converged", "stalled", "failed"]
MAX_EXTENSION = 3  # times `refine.max_epochs`: the most steps, if checks and moves ask for more


class Fidelity(NamedTuple):
    """How carefully the likelihood is computed."""

    n_particles: int  # or the nodes of a quadrature
    proposal: str | None = None
    substeps: float | None = None  # of a `Diffusion`, in a typical gap
    all_series: bool = False  # or else a subsample


class Info(NamedTuple):
    """What a step found. "near" says that a subsample has little more to tell."""

    log_likelihood: float  # mean per series
    status: Status = "climbing"
    failure: str | None = None  # why the estimates cannot be trusted


class Memory(NamedTuple):
    """What a step rule has learned of the neighbourhood; a jump elsewhere makes it void."""

    mc_covariance: Tensor  # of the estimates about the maximum, from Monte Carlo noise
    radius: float = math.inf  # of the trust region
    curvature: Tensor | None = None
    noise: Tensor | None = None  # the Monte Carlo covariance of the last gradient
    step: Tensor | None = None
    subsample: tuple[Any, ...] = ()  # the fields of a `Subsample`
    replicates: tuple[Tensor, ...] = ()  # scores of `subsample` near this point
    decrements: tuple[float, ...] = ()  # of the last steps that were slow
    is_final: bool = False  # the steps have begun to look at all series
    is_masked: bool = False  # Monte Carlo noise may be all that leaves a parameter unidentified


@dataclass(frozen=True)
class State:
    """A point of the climb, with all that is known there."""

    vector: Tensor  # `Mixture.vector()`, on the CPU
    fidelity: Fidelity
    memory: Memory
    log_ratios: Tensor  # (series, cluster): nats below the series' best cluster, when last known
    log_likelihoods: Tensor  # (series,): when last known, and NaN if that was somewhere else
    max_steps: int
    sites: dict[str, Tensor]  # a cache that the backend fills; see `SiteMemory`
    n_steps: int = 0
    status: Status = "climbing"
    failure: str | None = None
    covariance: Tensor | None = None  # of the estimates about the truth
    bias: tuple[float, float] = (0.0, 0.0)  # of the log-likelihood per series, and its error
    guide_screens: bool = True  # the ELBO tells which clusters a series could belong to
    starts: tuple[int, int] | None = None  # how many reached the best maximum, and were tried
    moves_tried: tuple[str, ...] = ()
    split_kept: bool = False
    before_move: "State | None" = None  # to go back to, while a move is on trial

    def but(self, **changes: Any) -> Self:
        """Return the state with other values for some of its fields, or those of its parts."""
        for part in "fidelity", "memory":
            own = changes.get(part, getattr(self, part))
            changes[part] = own._replace(**{n: changes.pop(n) for n in own._fields if n in changes})
        return replace(self, **changes)

    def granted(self, n_steps: int, max_epochs: int) -> Self:
        """Return the state, climbing, with at least `n_steps` left if the budget allows."""
        wanted = min(max(self.max_steps, self.n_steps + n_steps), MAX_EXTENSION * max_epochs)
        return self.but(max_steps=max(wanted, self.max_steps), status="climbing", failure=None)

    def finer(self, max_epochs: int, **fidelity: Any) -> Self:
        """Return the state at a finer fidelity. Its scores so far may be biased by an error."""
        vague = self.memory.mc_covariance if self.covariance is None else self.covariance
        fresh = self.but(mc_covariance=vague, replicates=(), decrements=(), step=None, **fidelity)
        return fresh.granted(max_epochs // 2, max_epochs).moved(self.vector)

    def moved(self, vector: Tensor) -> Self:
        """Return the state at another point, where no likelihood is known yet."""
        unknown = self.log_likelihoods * math.nan
        return self.but(vector=vector.detach().cpu(), log_likelihoods=unknown)

    @property
    def clusters(self) -> Tensor:
        return self.log_ratios.argmin(1)

    @property
    def memberships(self) -> Tensor:
        return self.log_ratios.neg().softmax(1)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def finished(self) -> bool:
        return self.status != "climbing" or self.n_steps >= self.max_steps

    def plain(self) -> dict[str, Any]:
        """Return it as tensors and plain values, for a checkpoint."""
        parts = {"fidelity": self.fidelity._asdict(), "memory": self.memory._asdict()}
        return vars(self) | parts | {"before_move": self.before_move and self.before_move.plain()}

    @classmethod
    def from_plain(cls, saved: dict[str, Any]) -> Self:
        parts = {"fidelity": Fidelity(**saved["fidelity"]), "memory": Memory(**saved["memory"])}
        before = saved.get("before_move") and cls.from_plain(saved["before_move"])
        fields: dict[str, Any] = saved | parts | {"before_move": before}
        return cls(**fields)
