"""Callbacks that keep a fit from failing quietly."""

from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from lit_mssm.errors import FitError
from lit_mssm.optimize.reseeding import Move, Verdict, apply_move, inspect_clusters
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
        if move is not None and self.moves and move.split.gain < PROMISING:
            late = schedule.lengths[0] - 1 - pause
            move, epoch = None, late - pause if epoch < late else schedule.n_epochs
        self.last_look, self.next_look = epoch, move and epoch + pause
        if move is not None:
            _apply(module, move)
            self.moves.append(
                f"epoch {epoch}: a {'dead' if move.dead else 'redundant'} cluster was re-seeded"
            )

    def _look(self, module: MixtureState, epoch: int) -> Verdict:
        with seeded(module.seed, "inspected", epoch):
            data = module.data[torch.randperm(len(module.data))[:MAX_INSPECTED]]
        data = data.first_steps(LONGEST_INSPECTED)
        bounds = module.bounds_of(data, "inspect", epoch).joint
        with across_ranks(module.trainer.world_size > 1):
            return inspect_clusters(
                module.mixture, data, bounds, derive_seed(module.seed, "reseed", epoch)
            )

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
def _apply(module: MixtureState, move: Move) -> None:
    mixture, pair = module.mixture, [move.donor, move.spare]
    apply_move(mixture, move, module.data, derive_seed(module.seed, "move", module.current_epoch))
    module.nudge[:, move.spare] = 0.0
    _pin(module, move.members, torch.tensor(pair)[move.split.parts])
    sources = torch.arange(mixture.n_clusters, device=mixture.logits.device)
    sources[move.spare] = move.donor
    if module.guide is not None:
        module.guide.take_clusters(sources)


class NonFiniteGuard(Callback):
    """The module skips a step whose gradient is not finite. This handles a run of such steps.

    It goes back to where the last sound epoch began, and ends the fit if that does not help and no
    refinement follows, which needs no guide.

    >>> NonFiniteGuard(ids=["a", "b"]).n_skipped  # the summary's `skipped_steps`
    0
    """

    GO_BACK_EVERY = 4
    GIVE_UP_AT = 40

    def __init__(self, ids: list[str]) -> None:
        self.ids = ids
        self.n_skipped, self.in_a_row = 0, 0
        self.sound: list[Tensor] = []

    def on_train_epoch_start(self, trainer: Trainer, module: MixtureState) -> None:
        if not (self.in_a_row and self.sound):
            self.sound = [parameter.detach().clone() for parameter in module.parameters()]

    @torch.no_grad()
    def on_train_batch_end(
        self, trainer: Trainer, module: MixtureState, outputs: Any, batch: Any, step: int
    ) -> None:
        if outputs.get("finite", True):
            self.in_a_row = 0
            return
        self.n_skipped, self.in_a_row = self.n_skipped + 1, self.in_a_row + 1
        variational_steps = module.schedule.first_epoch("refine") * module.schedule.steps_per_epoch
        is_stuck = self.in_a_row >= min(self.GIVE_UP_AT, variational_steps)
        if is_stuck and not module.schedule.lengths[-1]:
            raise FitError(self._cause(module, outputs["failed_rows"].unique().tolist()))
        if self.in_a_row % self.GO_BACK_EVERY == 0:
            for parameter, value in zip(module.parameters(), self.sound, strict=True):
                parameter.copy_(value)

    def _cause(self, module: MixtureState, rows: list[int]) -> str:
        if rows:
            named = ", ".join(repr(self.ids[row]) for row in rows[:5])
            cause = f"the log density of series {named} is not finite under some cluster"
        else:
            cause = "the log density is finite but its gradient is not"
        return (
            f"training cannot recover in epoch {module.current_epoch}: for {self.in_a_row} steps "
            f"in a row {cause}. Check those series for values that the family cannot produce, "
            "check the family's distributions, or lower training.max_rate."
        )

    def state_dict(self) -> dict[str, Any]:
        return {"n_skipped": self.n_skipped, "in_a_row": self.in_a_row, "sound": self.sound}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)
