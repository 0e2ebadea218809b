"""When a series moved from one cluster to another."""

from typing import Any

import numpy as np
import torch

from lit_mssm.data.clock import time_labels
from lit_mssm.data.series import Values, by_length, unpadded
from lit_mssm.inference.online.switching import smoothed
from lit_mssm.watching.monitor import Judged


def memberships_given_all(judged: Judged) -> Values:
    """Return each row's memberships, (row, cluster), given the later rows too."""
    series, found = judged.series, np.empty_like(judged.memberships)
    for group in by_length(series.lengths):
        some, rows = series.take(group), np.isin(series.owners, group)
        valid = torch.from_numpy(some.padded(np.ones(rows.sum(), bool), False))
        recent = torch.from_numpy(some.padded(judged.memberships[rows], 1.0))
        found[rows] = unpadded(smoothed(recent, valid).numpy(), some.lengths)
    return found


def change_columns(judged: Judged, least: float = 0.5) -> dict[str, Any]:
    """Return a row for each change whose probability is at least `least`.

    Its time is the first at which the new cluster is the likeliest. With p and q the highest
    memberships in the stays before and after it, both hold with a chance of at least p + q - 1.
    A stay in which most rows raise an alarm, as a frozen sensor's do, is in no cluster.
    """
    series, memberships = judged.series, memberships_given_all(judged)
    clusters = memberships.argmax(1)
    begins = np.flatnonzero((series.steps == 0) | (clusters != np.roll(clusters, 1)))
    surest = np.maximum.reduceat(memberships.max(1), begins)
    is_sound = np.add.reduceat(0.5 - judged.reasons.any(1), begins) > 0
    begins, surest = begins[is_sound], surest[is_sound]
    owners, after = series.owners[begins], clusters[begins]
    before, probability = np.roll(after, 1), surest + np.roll(surest, 1) - 1
    is_change = (np.diff(owners, prepend=-1) == 0) & (before != after) & (probability >= least)
    rows = begins[is_change]
    return {
        "series": np.array(series.ids, dtype=object)[series.owners[rows]],
        "time": time_labels(series, series.owners[rows], series.steps[rows]),
        "before": before[is_change],
        "after": after[is_change],
        "probability": probability[is_change].clip(max=1.0),
    }
