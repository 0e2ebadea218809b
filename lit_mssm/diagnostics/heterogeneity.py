"""Which parameters differ between the series of a cluster, after a fit that takes them as alike.

A parameter that varies makes the series' scores for it more dispersed than the model allows
(Chesher 1984).
"""

import json
import math

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.diagnostics.dispersion import Dispersion
from lit_mssm.diagnostics.problem import Problem
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.protocol import Backend
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture


def score_dispersion(
    mixture: Mixture,
    backend: Backend,
    data: Batch,
    joint: Tensor,
    covariance: Tensor,
    seed: int,
    n_series: tuple[int, int] = (120, 600),
    n_steps: tuple[int, int] = (200, 150_000),
    z: float = 2.5,
) -> Dispersion | None:
    """Return the dispersion of the series' scores; None if a short look finds nothing amiss.

    Args:
        mixture: At the estimates.
        backend: Gives the scores.
        data: The series.
        joint: Their log p(Y, z).
        covariance: Of the estimates, under the model.
        seed: Of the draws.
        n_series: With a particle filter, those of a short look and the most in a long one.
        n_steps: Of each series in the short look, and of all in the long one.
        z: The excess of some parameter, in sampling errors, that calls for the long look.
    """
    if len(data) < 2:
        return None
    if isinstance(backend, ExactBackend):
        return Dispersion.exact(mixture, backend, data, joint, covariance)
    if mixture.family.variation is not None:  # finding simulated series' random effects is dear
        return None
    count = -(-n_series[0] // mixture.n_clusters)
    short = Dispersion.simulated(mixture, backend, data.first_steps(n_steps[0]), joint, count, seed)
    if not (_pooled(mixture, short)[1] > z).any():
        return None
    room = min(n_series[1], n_steps[1] / float(data.lengths.double().mean())) / mixture.n_clusters
    return Dispersion.simulated(mixture, backend, data, joint, max(count, int(room)), seed + 1)


def heterogeneity_problems(mixture: Mixture, dispersion: Dispersion) -> list[Problem]:
    family = mixture.family
    draws_own = type(family).with_own_values is not StateSpaceModel.with_own_values
    if (
        family.variation is not None
        or draws_own
        or not (names := overdispersed(mixture, dispersion))
    ):
        return []
    has_entries = any("[" in name for name in names)
    flag = f"'{json.dumps(names)}'" if has_entries else f'"[{",".join(names)}]"'
    listed = " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
    facts = (
        f"The series of a cluster differ in {listed} more than the model allows, so clusters may "
        "be spent on that. The errors have been widened for it."
    )
    return [Problem("series_differ", facts, f"Add --model.varying {flag}.")]


def overdispersed(
    mixture: Mixture,
    dispersion: Dispersion,
    min_ratio: float = 2.0,
    level: float = 0.005,
    max_names: int = 3,
) -> list[str]:
    """Return the parameters that vary, the clearest first.

    Each one found is regressed out of the others, which it may inflate.

    Args:
        mixture: Fitted without random effects.
        dispersion: Of its scores.
        min_ratio: Of the scores' variance to the model's: less does not matter, however sure.
        level: The chance of naming any where none varies, by Bonferroni's bound.
        max_names: To return.
    """
    found, names = [], _names(mixture)
    for _ in range(max_names):
        excess, z = _pooled(mixture, dispersion)
        limit = -float(ndtri(level / max(int((z != 0).sum()), 1)))
        if not (is_clear := (z > limit) & (excess > math.log(min_ratio))).any():
            break
        entry = int(excess.masked_fill(~is_clear, -torch.inf).argmax())
        found.append(names[entry])
        slots, expected = mixture.slots[:, entry].cpu().unique(), dispersion.expected.mean(0)
        kept = torch.eye(expected.shape[1], dtype=expected.dtype)
        kept[slots] -= torch.linalg.lstsq(expected[:, slots], expected).solution
        kept[:, slots] = 0.0
        dispersion = dispersion.along(kept)
    return list(dict.fromkeys(found))


def _pooled(mixture: Mixture, dispersion: Dispersion) -> tuple[Tensor, Tensor]:
    """Return each entry's log(J / H), pooled over the clusters; and that in sampling errors.

    Both are 0 for entries that are fixed or belong to the initial state.
    """
    slots, (excess, variance) = mixture.slots.cpu(), dispersion.log_ratios()
    n_copies = (slots[:, None] == slots).sum(1)  # a shared entry counts once
    precision = (excess[slots] != 0) / variance[slots] / n_copies
    mean = (precision * excess[slots]).sum(0) / precision.sum(0)
    is_dynamic = ((slots >= 0) & (slots < len(mixture.dynamics))).all(0)
    mean = mean.nan_to_num(0.0) * is_dynamic
    return mean, mean * precision.sum(0).sqrt()


def _names(mixture: Mixture, max_entries: int = 3) -> list[str]:
    """Name each entry of a row as `model.varying` takes it: a small parameter varies whole."""
    free = mixture.unflatten((mixture.slots >= 0).all(0))
    return [
        name if free[name].sum() <= max_entries else f"{name}[{','.join(map(str, place))}]"
        for name, declared in mixture.declared.items()
        for place in np.ndindex(*declared.shape)
    ]
