"""What a filter provides that follows series row by row, under every cluster at once."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import torch
from scipy import special
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.online.switching import updated
from lit_mssm.models.contract import Step
from lit_mssm.models.densities import steps_of
from lit_mssm.models.mixture import Mixture

Belief = dict[str, Tensor]  # all that the past says of each series, which is their first axis


class Predictions(NamedTuple):
    """Of each row, given those before. Each is (series, cluster, time, channel).

    The `score` is Φ^-1(P(Y < y) + u P(Y = y)) for a uniform u, which under the right model is
    standard normal and independent of all earlier ones (Rosenblatt 1952; Dunn and Smyth 1996).
    """

    mean: Tensor
    score: Tensor
    log_marginal: Tensor  # the density of each channel by itself
    mass: Tensor  # P(Y = y), which is 0 where Y is continuous
    log_density: Tensor  # of all channels together, and so without that axis


class Rows(NamedTuple):
    """A `Batch` whose `start` counts the earlier steps, with an axis for the cluster.

    Each is (series, 1, time, ...).
    """

    step: Step
    values: Tensor
    seen: Tensor
    levels: Tensor  # the uniform numbers u
    is_first: Tensor
    valid: Tensor
    covariates: Tensor | None  # (series, 1, 1, covariate)

    @classmethod
    def of(cls, batch: Batch, levels: Tensor) -> "Rows":
        valid, steps = batch.valid, torch.arange(batch.n_steps, device=levels.device)
        is_first = batch.start[:, None] + steps == 0
        parts = batch.values, batch.mask & valid[..., None], levels, is_first, valid
        step = Step(*(part[:, None] for part in steps_of(batch).parts))
        covariates = None if batch.covariates is None else batch.covariates[:, None, None]
        return cls(step, *(part[:, None] for part in parts), covariates)  # type: ignore[call-arg, arg-type]

    def one_by_one(self) -> Iterator["Rows"]:
        steps = map(Step, *(part.split(1, 2) for part in self.step.parts))
        for step, *parts in zip(steps, *(x.split(1, 2) for x in self[1:6]), strict=True):
            yield Rows(step, *parts, self.covariates)  # type: ignore[call-arg, arg-type]


class Tracker(Protocol):
    @property
    def width(self) -> int:
        """About how many numbers it works on for one series at a time."""

    def blank(self, n_series: int) -> Belief:
        """Return room for the belief. A series' first row sets it."""

    def follow(self, belief: Belief, recent: Tensor, rows: Rows) -> tuple[Belief, Predictions]:
        """Return the belief after the rows. `recent` are the memberships before them."""


def row_by_row(
    advance: Callable[[Belief, Tensor, Rows], tuple[Belief, Predictions]],
    belief: Belief,
    recent: Tensor,
    rows: Rows,
) -> tuple[Belief, Predictions]:
    """`Tracker.follow`, for one that needs the memberships at each row."""
    found = []
    for row in rows.one_by_one():
        after, predictions = advance(belief, recent, row)
        if not (running := row.valid[:, 0, 0]).all():
            for name, part in belief.items():
                after[name] = after[name].where(running.view(-1, *[1] * (part.ndim - 1)), part)
        belief, recent = after, updated(recent, predictions.log_density[..., 0].double())
        found.append(predictions)
    return belief, Predictions(*(torch.cat(parts, 2) for parts in zip(*found, strict=True)))


def typical_values(mixture: Mixture, covariates: Tensor | None) -> dict[str, Tensor]:
    """Return the parameters as (1 or series, cluster, 1, ...), before any random effects."""
    values = {name: value[None, :, None] for name, value in mixture.values().items()}
    variation = mixture.family.variation
    return values if variation is None else variation.given(values, covariates)


def student(standard: Tensor, degrees: Tensor) -> tuple[Tensor, Tensor]:
    """Return the normal score and the log density of Student's t."""
    degrees = degrees.clamp(max=1e7)
    tail = special.stdtr(degrees.cpu().numpy(), -standard.abs().cpu().numpy())
    score = -torch.special.ndtri(torch.from_numpy(tail).to(standard).clamp(min=1e-300))
    half = (degrees + 1) / 2
    constant = half.lgamma() - (degrees / 2).lgamma() - (torch.pi * degrees).log() / 2
    return score * standard.sign(), constant - half * (standard.square() / degrees).log1p()


def mixture_score(scores: Tensor, shares: Tensor) -> Tensor:
    """Return Φ^-1 of the weighted mean of Φ(scores), by logarithms to keep the tails exact."""
    top = shares.argmax(-1, keepdim=True)
    found = scores.take_along_dim(top, -1)[..., 0]
    if (is_mixed := (shares.amax(-1) < 1).expand_as(found)).any():
        scores, logs = scores[is_mixed].nan_to_num(0.0), shares.expand_as(scores)[is_mixed].log()
        lower, upper = ((logs + torch.special.log_ndtr(x)).logsumexp(-1) for x in (scores, -scores))
        size = torch.from_numpy(special.ndtri_exp(lower.minimum(upper).cpu().numpy())).to(found)
        found[is_mixed] = size.where(lower < upper, -size)
    return found
