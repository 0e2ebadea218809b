"""Which parameters differ between the series of a cluster, after a fit that takes them as alike.

A parameter that varies makes the series' scores for it more dispersed than the model allows
(Chesher 1984). What it allows is seen in series simulated from the fit, so Monte Carlo noise and
short series do not upset the test. The two are compared by Fligner and Killeen's (1976) ranks.
"""

import json

import numpy as np
import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.protocol import Backend
from lit_mssm.inference.subsample import draw_subsample
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.randomness import seeded

MIN_SERIES = 8  # with fewer, no ranking can be significant


def heterogeneity_warnings(
    mixture: Mixture, backend: Backend, data: Batch, memberships: Tensor, seed: int
) -> list[str]:
    family = mixture.family
    draws_own = type(family).with_own_values is not StateSpaceModel.with_own_values
    if family.variation is not None or draws_own or len(data) < MIN_SERIES:
        return []
    if not (names := overdispersed(mixture, backend, data, memberships, seed)):
        return []
    has_entries = any("[" in name for name in names)
    flag = f"'{json.dumps(names)}'" if has_entries else f'"[{",".join(names)}]"'
    listed = " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
    return [
        f"The series of a cluster differ in {listed} more than the model allows, so "
        f"clusters may be spent on that, and the errors are too small. Add --model.varying {flag}."
    ]


def overdispersed(
    mixture: Mixture,
    backend: Backend,
    data: Batch,
    memberships: Tensor,
    seed: int,
    n_series: int = 120,
    n_steps: int = 200,
    level: float = 0.02,
    max_names: int = 3,
) -> list[str]:
    """The clearest first. Each one found is regressed out of the others, which it may inflate.

    Args:
        mixture: Fitted without own values.
        backend: Gives the scores.
        data: The series.
        memberships: (series, cluster).
        seed: Of the draws.
        n_series: The most real ones to score; as many are simulated.
        n_steps: Of each.
        level: The chance of naming any where none varies, by Bonferroni's bound.
        max_names: To return.
    """
    entries = ((mixture.slots >= 0) & (mixture.slots < len(mixture.dynamics))).all(0).cpu()
    entries, data = entries.nonzero()[:, 0], data.first_steps(n_steps)
    with seeded(seed, "clusters"):  # the likeliest cluster would cut off each one's tails
        clusters = torch.multinomial(memberships.nan_to_num(0.0) + 1e-12, 1)[:, 0]
    most = -(-n_series // mixture.n_clusters)
    sample = draw_subsample(mixture, data, clusters, most, 2 * most, seed)
    own = torch.nn.functional.one_hot(sample.strata, mixture.n_clusters).bool()
    weights = torch.ones(len(own), dtype=torch.float64)
    scores = backend.scores(mixture, sample.batch(data), own, weights, False, seed).halves.mean(0)
    scores = scores.gather(1, mixture.slots.cpu()[sample.strata][:, entries]).nan_to_num(0, 0, 0)
    is_real, strata = torch.arange(len(own)) < sample.n_real, own.T[own.any(0)]

    found: list[int] = []
    limit = -torch.special.ndtri(torch.tensor(level / max(len(entries), 1)))
    while len(found) < min(max_names, len(entries)):
        excess, ratio = _compare(scores, is_real, strata)
        excess[found] = 0.0
        if not (excess > limit).any():
            break
        # Ranks saturate, so among the significant the size of the excess decides.
        found.append(int(ratio.masked_fill(~(excess > limit), -torch.inf).argmax()))
        for rows in strata:
            column = scores[rows, found[-1]]
            slopes = column @ scores[rows] / column.square().sum().clamp(min=1e-300)
            scores[rows] -= column.outer(slopes)
    names = _names(mixture)
    return list(dict.fromkeys(names[int(entries[place])] for place in found))


def _compare(scores: Tensor, is_real: Tensor, strata: Tensor) -> tuple[Tensor, Tensor]:
    """For each column: by how many deviations the real ones rank larger, and their log ratio."""
    total, variance, ratio = scores.new_zeros(3, scores.shape[1])
    for rows in strata:
        sizes, real = scores[rows].abs(), is_real[rows]
        if real.all():  # every simulation diverged
            continue
        ranks = (sizes[:, None] > sizes).sum(1) + ((sizes[:, None] == sizes).sum(1) + 1) / 2
        normal = torch.special.ndtri(0.5 + ranks / (2 * len(sizes) + 2))
        total += (normal[real] - normal.mean(0)).sum(0)
        variance += normal.var(0) * real.sum() * (~real).sum() / len(sizes)
        ratio += real.sum() * (sizes[real].mean(0) / sizes[~real].mean(0)).log().nan_to_num(0.0)
    return (total / variance.sqrt()).nan_to_num(0.0), ratio


def _names(mixture: Mixture, max_entries: int = 3) -> list[str]:
    """For each entry of a row, as `model.varying` takes it: a small parameter varies whole."""
    free = mixture.unflatten((mixture.slots >= 0).all(0))
    return [
        name if free[name].sum() <= max_entries else f"{name}[{','.join(map(str, place))}]"
        for name, declared in mixture.declared.items()
        for place in np.ndindex(*declared.shape)
    ]
