"""Jumps out of a local maximum. Each is climbed for as long as it rises, and then kept or not."""

import copy

import torch

from lit_mssm.inference.subsample import draw_subsample
from lit_mssm.inference.uncertainty import UNIDENTIFIED_ABOVE
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.search import at_higher_peaks, members_of
from lit_mssm.optimize.splitting import (
    apply_split,
    best_split,
    has_weak_cluster,
    redundant_clusters,
)
from lit_mssm.optimize.state import Info, Memory, State
from lit_mssm.runtime.randomness import seeded

MOVES = "scan", "restart", "split", "split again"
TRIAL_STEPS = 4, 12  # a move that is still climbing is judged after every 4 steps, up to 12


def next_move(objective: Objective, state: State) -> State:
    """Return the start of the first move that is untried and has a point, or else `state`."""
    has_guesses, max_epochs = objective.mixture.family.has_guesses, objective.settings.max_epochs
    # Without guesses a subsample's climb can end so far off that a split follows the wrong scores.
    again = "" if has_guesses or state.status == "climbing" else " again"
    moves = {} if has_guesses else {"scan": _scan, "restart": _restart}
    granted = state.granted(2 * TRIAL_STEPS[1], max_epochs)
    for name, propose in (moves | {f"split{again}": _split}).items():
        if name in state.moves_tried or granted.max_steps < state.n_steps + 2 * TRIAL_STEPS[0]:
            continue
        state = state.but(moves_tried=(*state.moves_tried, name))
        if moved := propose(objective, state):
            vague = state.memory.mc_covariance + 0.1 * torch.eye(len(state.vector))
            trial = moved.but(memory=Memory(vague), all_series=False, before_move=state)
            return trial.granted(2 * TRIAL_STEPS[1], max_epochs)
    return state


def judged(objective: Objective, state: State, info: Info, min_gain: float = 0.5) -> State:
    """Keep the move that is on trial, take it back, or let it climb on.

    A split must gain more than a cluster's parameters would by chance, and others `min_gain` nats.
    """
    mixture, before = objective.mixture, state.before_move
    assert before is not None
    n_steps, name = state.n_steps - before.n_steps, before.moves_tried[-1]
    is_rising = info.status == "climbing" or (info.status == "near" and n_steps == 1)
    may_go_on = is_rising and n_steps < TRIAL_STEPS[1] and state.n_steps < state.max_steps - 1
    if may_go_on and n_steps % TRIAL_STEPS[0]:
        return state
    is_split = name.startswith("split")
    needed = mixture.n_parameters / mixture.n_clusters if is_split else min_gain
    if objective.gain(state, before) > needed:
        # If a cluster is still redundant, the gain was the other clusters', or noise.
        is_done = not is_split or (
            mixture.family.has_guesses and redundant_clusters(mixture, state)
        )
        tried = state.moves_tried if is_done else ()
        kept = state.but(moves_tried=tried, split_kept=state.split_kept or is_split)
        return kept.but(before_move=None, guide_screens=False)
    if may_go_on:
        return state
    return next_move(objective, before.but(n_steps=state.n_steps, max_steps=state.max_steps))


def _split(objective: Objective, state: State, n_series: int = 128) -> State | None:
    """Put a cluster that is empty, tiny or another's twin to work on a part of another."""
    if not has_weak_cluster(state):
        return None
    mixture, data, seed = objective.mixture, objective.data, objective.seed_for(state, "split")
    backend = objective.at(state)
    sample = draw_subsample(mixture, data, state.clusters, n_series, 0, seed)
    scores = sample.scores(backend, mixture, data, state.log_ratios, False, seed)
    split = best_split(mixture, sample.batch(data), sample.gradient_weights, scores, seed)
    if split is None:
        return None
    apply_split(mixture, split, data, seed)
    ratios, pair = state.log_ratios.clone(), torch.tensor([split.donor, split.redundant])
    ratios[:, pair] = ratios[:, pair].amin(1, keepdim=True)
    ratios[split.members, pair[1 - split.parts]] += 1.0
    return state.moved(mixture.vector()).but(log_ratios=ratios)


def _scan(objective: Objective, state: State) -> State | None:
    """Take a parameter with many peaks, such as a frequency, to a higher one."""
    mixture = objective.mixture
    objective.at(state)
    own = copy.deepcopy(mixture).cpu()
    with seeded(objective.seed_for(state, "scan")):
        found = at_higher_peaks(
            own, objective.data, members_of(state.clusters), own.rows(), own.rows()
        )
    mixture.set_rows(found.to(mixture.held))
    return None if torch.equal(found, own.rows()) else state.moved(mixture.vector())


def _restart(objective: Objective, state: State, min_distance: float = 1.0) -> State | None:
    """Take back to their defaults the undetermined parameters, if one has run far from its own.

    Out of the data's range, or near a bound, a parameter has no gradient that leads back.
    """
    if state.covariance is None:
        return None
    (defaults := objective.mixture).set_defaults()
    usual, is_lost = defaults.vector().cpu(), state.covariance.diagonal() > UNIDENTIFIED_ABOVE**2
    is_lost[len(defaults.dynamics) :] = False
    is_far = (state.vector - usual).abs() > min_distance
    return state.moved(usual.where(is_lost, state.vector)) if (is_lost & is_far).any() else None
