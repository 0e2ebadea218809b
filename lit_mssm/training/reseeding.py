"""The callback that moves a dead or redundant cluster, during the variational stages."""

from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.likelihood import NEGLIGIBLE, log_ratios
from lit_mssm.inference.subsample import draw_subsample
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.splitting import Split, apply_split, best_split
from lit_mssm.runtime.parallel import across_ranks
from lit_mssm.runtime.randomness import derive_seed, seeded
from lit_mssm.training.state import MixtureState

MAX_INSPECTED = 1500  # series
LONGEST_INSPECTED = 500  # steps
NUDGE = 1000.0  # nats
PROMISING = 3.0  # nats


class Reseeding(Callback):
    """Moves a dead or redundant cluster to where the mixture needs one.

    It looks when annealing has ended, a little after each move, and when a cluster runs empty.

    >>> Reseeding().moves  # a sentence for each; the summary's `reseeds`
    []
    """

    def __init__(self) -> None:
        self.moves: list[str] = []
        self.next_look: int | None = 0
        self.last_look = -1

    def on_train_epoch_end(self, trainer: Trainer, module: MixtureState) -> None:
        schedule, epoch = module.schedule, trainer.current_epoch
        if (
            module.mixture.n_clusters == 1
            or len(self.moves) >= schedule.training.max_reseeds
            or module.stage != "cyclical"
            or module.alpha > 0
            or epoch + 1 < schedule.lengths[0] / 3
        ):
            return
        pause = max(1, schedule.lengths[0] // 6)
        starved = bool(module.means.compute()[1:].min() * len(module.data) < 0.5)
        due = self.next_look is not None and epoch >= self.next_look
        if not (due or (starved and epoch >= self.last_look + pause)):
            return
        move, rows, clusters = self._look(module, epoch)
        _pin(module, rows, clusters)
        # A dead cluster gets one blind try; after that, only if some split promises a gain. Close
        # clusters show that promise only once the noises are learned, so one late look remains.
        if move is not None and self.moves and move.gain < PROMISING:
            late = schedule.lengths[0] - 1 - pause
            move, epoch = None, late - pause if epoch < late else schedule.n_epochs
        self.last_look, self.next_look = epoch, move and epoch + pause
        if move is not None:
            _apply(module, move)
            self.moves.append(
                f"epoch {epoch}: a {'dead' if move.is_dead else 'redundant'} cluster was re-seeded"
            )

    def _look(self, module: MixtureState, epoch: int) -> tuple[Split | None, Tensor, Tensor]:
        with seeded(module.seed, "inspected", epoch):
            data = module.data[torch.randperm(len(module.data))[:MAX_INSPECTED]]
        data = data.first_steps(LONGEST_INSPECTED)
        bounds = module.bounds_of(data, "inspect", epoch).joint
        with across_ranks(module.trainer.world_size > 1):
            return _inspect(module.mixture, data, bounds, derive_seed(module.seed, "reseed", epoch))

    def state_dict(self) -> dict[str, Any]:
        return {"moves": self.moves, "next_look": self.next_look, "last_look": self.last_look}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)


def _pin(module: MixtureState, rows: Tensor, clusters: Tensor) -> None:
    """Hold q(z) until refinement, which decides by the likelihood alone.

    A cluster that loses its series to the blunter ELBO stops training its guide, and so never
    wins them back.
    """
    module.nudge[rows] = 0.0
    module.nudge[rows, clusters] = NUDGE


@torch.no_grad()
def _apply(module: MixtureState, move: Split) -> None:
    mixture, pair = module.mixture, [move.donor, move.redundant]
    apply_split(mixture, move, module.data, derive_seed(module.seed, "move", module.current_epoch))
    module.nudge[:, move.redundant] = 0.0
    _pin(module, move.members, torch.tensor(pair)[move.parts])
    sources = torch.arange(mixture.n_clusters, device=mixture.logits.device)
    sources[move.redundant] = move.donor
    if module.guide is not None:
        module.guide.take_clusters(sources)


def _inspect(
    mixture: Mixture, data: Batch, bounds: Tensor, seed: int, n_series: int = 72, n_steps: int = 32
) -> tuple[Split | None, Tensor, Tensor]:
    """Score `n_series` of each cluster by the likelihood, which is sharper than the ELBO.

    Returns:
        A split, if a cluster is dead or dropping it loses less than the split gains. Then the
        series, by `Batch.index`, that surely belong to a cluster which is small or which the ELBO
        denies them; and those clusters.
    """
    backend = choose_backend(mixture.family)
    n_series //= 2 if mixture.family.variation else 1  # a filter must first find random effects
    sample = draw_subsample(mixture, data, bounds.argmax(1), n_series, 0, seed)
    batch, ratios = sample.batch(data), log_ratios(bounds)[sample.rows]
    weights, candidates = sample.gradient_weights, ratios < 3 * NEGLIGIBLE
    # A poor guide can make a sound cluster look dead, so small ones get a glance at every series.
    sizes = bounds.argmax(1).bincount(minlength=mixture.n_clusters)
    if (is_small := sizes < len(data) / (2 * mixture.n_clusters)).any():
        first = backend.joint(
            mixture, batch.first_steps(n_steps), torch.ones_like(candidates), seed
        )
        first = first - mixture.log_weights_of(batch).detach()
        candidates |= is_small & (log_ratios(first) < NEGLIGIBLE)
    scores = backend.scores(mixture, batch, candidates, weights, False, derive_seed(seed))
    joint = scores.joint.where(candidates, scores.joint.amax(1, keepdim=True) - ratios)
    split = best_split(mixture, batch, weights, scores._replace(joint=joint), seed)
    if split and not (split.is_dead or 3 * split.gain > max(split.loss, 0.0) + 10):
        split = None
    certainty, clusters = joint.softmax(1).max(1)
    at_risk = (certainty > 0.99) & (is_small[clusters] | (clusters != sample.strata))
    return split, batch.index[at_risk], clusters[at_risk]
