"""The mode and the curvature of each series' random effects, under an exact likelihood."""

import torch
from torch import Tensor

from lit_mssm.inference.likelihood import IMPOSSIBLE
from lit_mssm.inference.protocol import Backend
from lit_mssm.inference.random_effects.posterior import Prior, Site, semidefinite


@torch.no_grad()
def find_sites(
    inner: Backend,
    prior: Prior,
    known: Site,
    trials: Tensor,
    lazy: bool = False,
    tolerance: float = 0.05,
    max_steps: int = 25,
    max_move: float = 2.0,
) -> Site:
    """Newton's method on log p(Y | b) - |b|^2 / 2, for all the series at once.

    Args:
        inner: Gives log p(Y | random effects).
        prior: Of the series, without gradients.
        known: Sites to start from; NaN where there is none.
        trials: (draw, own): values of b, from the best of which such a series starts.
        lazy: Keep a known curvature, unless two steps with it do not reach the mode.
        tolerance: The squared distance from the mode, in posterior deviations, at which to stop.
            The site's slope covers the rest of the way.
        max_steps: Of Newton's method.
        max_move: The longest step, in `Prior.units`.
    """
    b = known.posterior(prior).mean
    if len(cold := (~b.isfinite().all(1)).nonzero()[:, 0]):
        b[cold] = _best_trial(inner, prior.take(cold), trials)
    value, slope = _value_and_slope(inner, prior, b)
    if len(lost := (value <= IMPOSSIBLE).nonzero()[:, 0]):
        b[lost] = 0.0
        value[lost], slope[lost] = _value_and_slope(inner, prior.take(lost), b[lost])
    curvature, rows = known.curvature.clone(), torch.arange(len(b), device=b.device)
    for count in range(max_steps):
        own = prior.take(rows)
        offsets = (own.root @ b[rows, :, None])[..., 0]
        anew = curvature[rows, 0, 0].isnan() | (not lazy or count > 1)
        if len(some := anew.nonzero()[:, 0]):
            new_rows = rows[some]
            curvature[new_rows] = _curvature(inner, own.take(some), offsets[some], slope[new_rows])
        step = (
            Site(own.centre + offsets, slope[rows], curvature[rows]).posterior(own).mean - b[rows]
        )
        gradient = (own.root.mT @ slope[rows, :, None])[..., 0] - b[rows]
        far = (step * gradient).sum(1) > tolerance
        size = ((own.root @ step[..., None])[..., 0] / own.units).abs().amax(1, keepdim=True)
        rows, step = rows[far], (step / (size / max_move).clamp(min=1.0))[far]
        moved, pending = (
            torch.zeros_like(rows, dtype=torch.bool),
            torch.arange(len(rows), device=b.device),
        )
        for _ in range(8):
            if not len(tried := rows[pending]):
                break
            new = b[tried] + step[pending]
            new_value, new_slope = _value_and_slope(inner, prior.take(tried), new)
            rose = new_value > value[tried]
            kept = tried[rose]
            b[kept], value[kept], slope[kept] = new[rose], new_value[rose], new_slope[rose]
            moved[pending[rose]], pending, step = True, pending[~rose], 0.3 * step
        if not len(rows := rows[moved]):
            break
    return Site(prior.centre + (prior.root @ b[..., None])[..., 0], slope, curvature)


def _best_trial(inner: Backend, prior: Prior, trials: Tensor) -> Tensor:
    values = prior.log_likelihoods(inner, trials @ prior.root.mT) - trials.square().sum(1) / 2
    return trials[values.nan_to_num(IMPOSSIBLE, IMPOSSIBLE).argmax(1)]


@torch.enable_grad()
def _slopes(inner: Backend, prior: Prior, offsets: Tensor) -> tuple[Tensor, Tensor]:
    values = prior.log_likelihoods(inner, offsets.requires_grad_())
    if not values.requires_grad:  # the likelihood does not depend on what varies
        return values, torch.zeros_like(offsets)
    return values.detach(), torch.autograd.grad(values.sum(), offsets)[0]


def _value_and_slope(inner: Backend, prior: Prior, b: Tensor) -> tuple[Tensor, Tensor]:
    """The log posterior, and the log-likelihood's gradient by the own coordinates."""
    values, slopes = (part[:, 0] for part in _slopes(inner, prior, b[:, None] @ prior.root.mT))
    sound = values.isfinite() & slopes.isfinite().all(1)
    values = (values - b.square().sum(1) / 2).where(sound, IMPOSSIBLE)
    return values, slopes.where(sound[:, None], 0.0)


def _curvature(inner: Backend, prior: Prior, offsets: Tensor, slope: Tensor) -> Tensor:
    """By differences of gradients, since the Kalman filter's cannot be differentiated again."""
    steps = prior.units * torch.finfo(prior.model.dtype).eps ** 0.4
    beside = _slopes(inner, prior, offsets[:, None] + steps.diag_embed())[1]
    return semidefinite((slope[:, None] - beside) / steps[..., None])
