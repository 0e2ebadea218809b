"""Before refinement leaves a cluster empty or redundant, it tries that cluster on a split."""

import copy
import math

import torch
from torch import Tensor

from lit_mssm.inference.likelihood import IMPOSSIBLE, NEGLIGIBLE
from lit_mssm.inference.subsample import draw_subsample
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.reseeding import apply_move, best_move, loss_without
from lit_mssm.optimize.starts import own_slots
from lit_mssm.optimize.state import RefinementState

MIN_CERTAINTY = 0.8  # below this mean membership of its series, a cluster overlaps another
MIN_SIZE = 3  # a cluster that fits an odd series or two is a common local maximum, and quite sure


def has_spare_cluster(state: RefinementState) -> bool:
    """Whether some cluster is empty, overlaps another, or is tiny although none need be."""
    certainty, clusters = state.log_ratios.neg().softmax(1).max(1)
    means = torch.zeros_like(state.log_ratios[0])
    means.scatter_reduce_(0, clusters, certainty, "mean", include_self=False)
    sizes = clusters.bincount(minlength=len(means))
    is_tiny = sizes.min() < MIN_SIZE <= len(clusters) / len(means)
    return bool(means.min() < MIN_CERTAINTY or is_tiny)


def needless_clusters(mixture: Mixture, state: RefinementState) -> list[int]:
    """Those without which the BIC would be lower, even with the others left as they are.

    The parameters of such a cluster, and of its twin, are barely identified at any effort.
    """
    n_series, n_clusters = state.log_ratios.shape
    joint, weights = -state.log_ratios, torch.ones(n_series, dtype=torch.float64)
    shares = joint.softmax(1).mean(0)
    return [
        cluster
        for cluster in range(n_clusters if n_clusters > 1 else 0)
        if 2 * loss_without(joint, weights, shares, cluster)
        < (1 + len(own_slots(mixture, cluster))) * math.log(n_series)
    ]


def begin_split(objective: Objective, state: RefinementState, seed: int) -> bool:
    """Make the most promising move, and keep in `state` how to take it back."""
    mixture, data = objective.mixture, objective.data
    sample = draw_subsample(mixture, data, state.log_ratios.argmin(1), 128, 0, seed)
    scores = sample.scores(objective.backend, mixture, data, state.log_ratios, False, seed)
    possible = scores.joint.amax(1).isfinite()
    scores = scores._replace(
        joint=scores.joint[possible].clamp(min=IMPOSSIBLE), halves=scores.halves[:, possible]
    )
    batch, weights = sample.batch(data)[possible], sample.gradient_weights[possible]
    state.split_tried, (move, _) = True, best_move(mixture, batch, weights, scores, seed)
    if move is None:
        return False
    pair, vector = [move.donor, move.spare], mixture.vector().detach().cpu()
    state.fallback = copy.deepcopy(vars(state)) | {"vector": vector, "pair": pair}
    apply_move(mixture, move, data, seed)
    state.log_ratios[:, pair] = state.log_ratios[:, pair].amin(1, keepdim=True)
    state.log_ratios[move.members, torch.tensor(pair)[1 - move.split.parts]] += 1.0
    state.log_likelihoods = state.log_likelihoods * math.nan
    state.mc_covariance = state.mc_covariance + 0.1 * torch.eye(len(state.mc_covariance))
    state.step = state.curvature = state.joint = state.bias = None
    state.replicates, state.decrements, state.phase = [], [], "split"
    return True


def end_split(objective: Objective, state: RefinementState, seed: int) -> None:
    """Keep the split if it gains more than a cluster's parameters would by chance."""
    mixture, before = objective.mixture, state.fallback
    assert before is not None
    vector, pair = before.pop("vector"), before.pop("pair", [])  # older checkpoints have none
    candidates = state.log_ratios.minimum(before["log_ratios"]) < NEGLIGIBLE
    gain = gain_over(objective, vector, candidates, seed)
    if gain > mixture.n_parameters / mixture.n_clusters:
        state.phase, state.fallback = "approach", None
        state.split_kept, state.guide_screens = True, False
        # If one of the two parts is needless, the gain was the other clusters', or noise.
        in_vain = not set(pair).isdisjoint(needless_clusters(mixture, state))
        state.split_tried = in_vain and mixture.family.has_guesses
    else:
        mixture.set_vector(vector.to(mixture.logits))
        vars(state).update(before, n_steps=state.n_steps)
        # Without guesses the approach can end so far off that a split follows the wrong scores.
        state.split_tried = mixture.family.has_guesses or state.finished


def gain_over(
    objective: Objective, vector: Tensor, candidates: Tensor, seed: int, max_series: int = 300
) -> float:
    """By how many nats over all the series the mixture beats itself at `vector`."""
    other, data = copy.deepcopy(objective.mixture), objective.data
    other.set_vector(vector.to(other.logits))
    rows = torch.arange(len(data))[:: -(-len(data) // max_series)]
    now, then = (
        objective.backend.joint(m, data[rows], candidates[rows], seed).logsumexp(1)
        for m in (objective.mixture, other)
    )
    return float((now.clamp(min=IMPOSSIBLE) - then.clamp(min=IMPOSSIBLE)).mean()) * len(data)
